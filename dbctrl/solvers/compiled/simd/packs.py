"""SIMD types for Numba, so that a kernel reads like scalar code and runs many trajectories.

A *pack* is one number for each of 16 (float32) or 8 (float64) trajectories, held in registers; a
complex pack keeps its real and imaginary parts apart. `Packs` is a pointer to packs in memory,
with `p[i]`, `p[i] = x` and `p + offset`, and no bounds checks. LLVM lowers the vectors to whatever
the processor has. The arithmetic is in `arithmetic`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

PACK_BYTES = 64
intrinsic: Any = extending.intrinsic  # its annotation forgets that callers omit the first argument


class Pack(types.Type):
    def __init__(self, real: Any, is_complex: bool) -> None:
        self.real, self.is_complex = real, is_complex
        self.width = PACK_BYTES * 8 // real.bitwidth
        super().__init__(f"Pack({real}, {is_complex})")

    @property
    def vector(self) -> Any:
        element = ir.FloatType() if self.real.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, self.width)


class Packs(types.Type):
    """Packs side by side, or if `strided` a block of columns of a [row, trajectory] array."""

    def __init__(self, pack: Pack, strided: bool = False) -> None:
        self.pack, self.strided = pack, strided
        super().__init__(f"Packs({pack}, {strided})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        parts = ir.LiteralStructType([pack.vector] * 2) if pack.is_complex else pack.vector
        super().__init__(manager, pack, parts)


@register_model(Packs)
class _PacksModel(models.StructModel):
    def __init__(self, manager: Any, packs: Packs) -> None:
        members = [("data", types.CPointer(packs.pack.real))]
        super().__init__(manager, packs, members + [("stride", types.intp)] * packs.strided)


def _pointer(context: Any, builder: Any, packs: Packs, data: Any, stride: Any = None) -> Any:
    members = [data] + [stride] * packs.strided
    return cgutils.make_anonymous_struct(builder, members, context.get_value_type(packs))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of `pointer[index]`, and the pointer's stride."""
    packs, index = (
        signature.args[0],
        context.cast(builder, arguments[1], signature.args[1], types.intp),
    )
    stride = index.type(packs.pack.width * (1 + packs.pack.is_complex))
    if packs.strided:
        stride = builder.extract_value(arguments[0], 1)
    data = builder.extract_value(arguments[0], 0)
    return builder.gep(data, [builder.mul(index, stride)]), stride


def _slots(builder: Any, pack: Pack, address: Any) -> list[Any]:
    first = builder.bitcast(address, pack.vector.as_pointer())
    return [builder.gep(first, [ir.IntType(32)(part)]) for part in range(1 + pack.is_complex)]


def _is_indexed(pointer: Any, index: Any) -> bool:
    return isinstance(pointer, Packs) and isinstance(index, types.Integer)


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda pointer, index: pointer.pack if _is_indexed(pointer, index) else None


@lower_builtin(operator.getitem, Packs, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pack, (address, _) = signature.return_type, _address(context, builder, signature, arguments)
    parts = [builder.load(slot, align=4) for slot in _slots(builder, pack, address)]
    return cgutils.make_anonymous_struct(builder, parts) if pack.is_complex else parts[0]


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    def typer(pointer: Any, index: Any, value: Any) -> Any:
        return types.none if _is_indexed(pointer, index) and value == pointer.pack else None

    return typer


@lower_builtin(operator.setitem, Packs, types.Integer, Pack)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pack, value = signature.args[2], arguments[2]
    address, _ = _address(context, builder, signature, arguments)
    for part, slot in enumerate(_slots(builder, pack, address)):
        builder.store(builder.extract_value(value, part) if pack.is_complex else value, slot, 4)
    return context.get_dummy_value()


@type_callable(operator.add)
def _type_offset(context: Any) -> Any:
    return lambda pointer, index: pointer if _is_indexed(pointer, index) else None


@lower_builtin(operator.add, Packs, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, stride = _address(context, builder, signature, arguments)
    return _pointer(context, builder, signature.return_type, address, stride)


@intrinsic
def row_packs(typing: Any, array: Any, row: Any) -> Any:
    """One row of a real two-dimensional array, as real packs side by side."""
    result = Packs(Pack(array.dtype, False))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        start = builder.mul(arguments[1], builder.extract_value(given.shape, 1))
        return _pointer(context, builder, result, builder.gep(given.data, [start]))

    return result(array, types.intp), generate


@intrinsic
def block_packs(typing: Any, array: Any, block: Any) -> Any:
    """One block of trajectories of a contiguous array [..., trajectory]: a pack for each row."""
    result = Packs(Pack(array.dtype, False), strided=True)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        start = builder.mul(arguments[1], arguments[1].type(result.pack.width))
        stride = builder.extract_value(given.shape, array.ndim - 1)
        return _pointer(context, builder, result, builder.gep(given.data, [start]), stride)

    return (result(array, types.intp), generate) if array.layout == "C" else None


def _reinterpretation(is_complex: bool) -> Any:
    def reinterpret(typing: Any, pointer: Any) -> Any:
        result = Packs(Pack(pointer.pack.real, is_complex))
        return result(pointer), lambda context, builder, signature, arguments: arguments[0]

    reinterpret.__name__ = "as_complex" if is_complex else "as_real"
    return intrinsic(reinterpret)


as_complex, as_real = _reinterpretation(True), _reinterpretation(False)


@intrinsic
def zero(typing: Any, pointer: Any) -> Any:
    """A pack of zeros of the kind that `pointer` holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(pointer.pack)

    return pointer.pack(pointer), generate


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Start loading a pack into the cache. The address need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(builder.extract_value(arguments[0], 0), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
        return context.get_dummy_value()

    return types.none(pointer), generate


@intrinsic
def width(typing: Any, array: Any) -> Any:
    """How many trajectories a pack of the array's precision holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, Pack(array.dtype, False).width)

    return types.intp(array), generate
