"""The integer step as pipelined Verilog, which da4ml generates and Verilator checks.

da4ml (Sun et al., arXiv:2507.04535) turns products with constant weights into shifts and adders.
"""

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from dbctrl import progress
from dbctrl.deploy.graph import Activation, Affine, Lookup, Memory, Part, Record, Sum
from dbctrl.deploy.integers import Format, IntegerGraph, IntegerNode, function_table
from dbctrl.deploy.twin import IntegerPolicy
from dbctrl.deploy.verilator import Bus, check_in_verilator
from dbctrl.errors import InputError, import_extra

if TYPE_CHECKING:
    from da4ml.trace import FixedVariable
    from da4ml.types import CombLogic

CLOCK_NS = 5.0  # da4ml's default, for its timing constraints
_STAGE_DEPTH = 5  # adders between registers


class Hardware(NamedTuple):
    """A Verilog project. Its sizes are da4ml's estimates, from before synthesis.

    Attributes:
        cycles: from an input to its output and the next memory.
        checked_steps: the closed-loop steps on which Verilator gave the twin's bits; 0 without it.
    """

    folder: Path
    cycles: int
    adders: int
    multipliers: int
    tables: int
    luts: int
    flip_flops: int
    checked_steps: int


def require_da4ml() -> None:
    import_extra("da4ml", "fpga")


def write_project(twin: IntegerPolicy, folder: Path, module: str) -> Hardware:
    """Nothing is written if Verilator is installed and disagrees with the twin."""
    require_da4ml()
    from da4ml.codegen import RTLModel
    from da4ml.trace import to_pipeline

    with tempfile.TemporaryDirectory() as scratch:  # Verilator cannot build in a path with a space
        project = Path(scratch, "project")
        with progress.stage("da4ml is generating Verilog"):
            logic = traced(twin.integers)
            pipeline = to_pipeline(logic, _STAGE_DEPTH, retiming=False)
            RTLModel(pipeline, module, project, clock_period=CLOCK_NS).write()
        for table in project.glob("src/memfiles/*.mem"):
            table.write_text(table.read_text() + "\n")  # or Verilator 5.006 drops the last entry
        buses = _buses(logic)
        (project / "buses.txt").write_text(_layout(twin.integers, buses, module))
        checked = check_in_verilator(project, f"{module}_wrapper", buses, twin)
        for old in (*folder.glob(f"src/{module}_stage*.v"), *folder.glob("src/memfiles/*.mem")):
            old.unlink()  # of an earlier export
        shutil.copytree(project, folder, dirs_exist_ok=True)
    codes = [operation.opcode for operation in logic.ops]
    return Hardware(
        folder,
        cycles=len(pipeline.solutions),
        adders=sum(code in (0, 1, 4) for code in codes),
        multipliers=codes.count(7),
        tables=codes.count(8),
        luts=round(pipeline.cost),
        flip_flops=int(pipeline.reg_bits),
        checked_steps=checked,
    )


def traced(integers: IntegerGraph) -> "CombLogic":
    """(input, memory) → (output, next memory), by running the step on da4ml's symbolic numbers."""
    from da4ml.trace import FixedVariable, FixedVariableArray, HWConfig, comb_trace

    hardware, graph = HWConfig(1, -1, -1), integers.graph
    values: list[list[FixedVariable]] = []
    wires: list[FixedVariable] = []

    def gathered(*parts: Part) -> list[FixedVariable]:
        return [x for part in parts for x in values[part.node][part.start : part.stop]]

    def constant(value: float) -> FixedVariable:
        return FixedVariable.from_const(value, hardware)

    for node in integers.nodes:
        own, size = node.format, len(node.format.low)
        match node.operation:
            case Record() | Memory():
                widths = own.reach.add(1).log2().ceil().clamp(min=1).int().tolist()
                signs = (own.low < 0).tolist()
                value = [
                    FixedVariable.from_kif(sign, width, 0, hwconf=hardware)
                    for sign, width in zip(signs, widths, strict=True)
                ]
                wires += value
                value = _saturated(value, own) if not values else value
            case Affine(x, weight, bias):
                totals = [constant(b) for b in bias.tolist()]
                if weight.any():
                    # Trying every decomposition takes many times longer, to save a few adders.
                    options = {"hard_dc": 2, "decompose_dc": -1, "search_all_decompose_dc": False}
                    vector = FixedVariableArray(np.array(gathered(*x)), options, hardware)
                    products = vector @ weight.T.numpy()
                    totals = [products[i] + total for i, total in enumerate(totals)]
                value = _rounded(totals, node)
            case Sum(terms):
                totals = [constant(0)] * size
                for term, alignment in zip(terms, node.alignments, strict=True):
                    factors = [gathered(part) * (size // part.size) for part in term.factors]
                    for i, (first, *others) in enumerate(zip(*factors, strict=True)):
                        aligned = _shifted(first * others[0] if others else first, -alignment[i])
                        totals[i] = totals[i] + aligned if term.sign > 0 else totals[i] - aligned
                value = _rounded(totals, node)
            case Activation(function, x):
                table = function_table(function, integers.bits)
                value = [_interpolated(entry, table.values, table.spacing) for entry in gathered(x)]
            case Lookup(index, rows):
                row = gathered(index)[0].max_of(0).min_of(len(rows) - 1)
                value = [_looked_up(row, column, 0) for column in rows.T]
        values.append(value)
    kept = gathered(*(part for stored in graph.stored.values() for part in stored))
    if not wires:
        raise InputError("the policy reads nothing and remembers nothing; it needs no FPGA")
    return comb_trace(wires, [*values[-1], *kept], keep_dead_inputs=True)


def _shifted(x: "FixedVariable", bits: float | Tensor) -> "FixedVariable":
    """⌊x / 2^bits⌋."""
    x = x >> int(bits)
    if x.low == x.high:
        return x.from_const(np.floor(float(x.low)), x.hwconf)
    signed, whole, _ = x.kif
    return x.quantize(signed, max(whole, 1), 0)


def _saturated(values: list["FixedVariable"], own: Format) -> list["FixedVariable"]:
    bounds = zip(values, own.low.tolist(), own.high.tolist(), strict=True)
    return [x.max_of(low).min_of(high) for x, low, high in bounds]


def _rounded(totals: list["FixedVariable"], node: IntegerNode) -> list["FixedVariable"]:
    assert node.shift is not None
    pairs = zip(totals, node.shift.int().tolist(), strict=True)
    return _saturated([_shifted(x + 2**bits // 2, bits) for x, bits in pairs], node.format)


def _looked_up(index: "FixedVariable", values: Tensor, first: int) -> "FixedVariable":
    """values[index − first]."""
    reached = values[int(index.low) - first : int(index.high) - first + 1 : max(int(index.step), 1)]
    if len(reached.unique()) == 1:
        return index.from_const(float(reached[0]), index.hwconf)
    return index.lookup(reached.numpy())


def _interpolated(x: "FixedVariable", values: Tensor, spacing: int) -> "FixedVariable":
    knot, first = _shifted(x, spacing), -(len(values) // 2)
    value = _looked_up(knot, values, first)
    if not spacing:
        return value
    rise = _looked_up(knot, values.diff(), first) * x.quantize(False, spacing, 0)
    return value + _shifted(rise + 2 ** (spacing - 1), spacing)


def _buses(logic: "CombLogic") -> tuple[Bus, Bus]:
    """da4ml's wrapper module gives all numbers on a bus the format that holds each of them."""
    from da4ml.types import minimal_kif

    buses = []
    for intervals in (logic.inp_qint, logic.out_qint):
        signed, whole, fraction = (max(x) for x in zip(*map(minimal_kif, intervals), strict=True))
        buses.append(Bus(len(intervals), int(signed + whole + fraction), bool(signed), fraction))
    return buses[0], buses[1]


def _layout(integers: IntegerGraph, buses: tuple[Bus, Bus], module: str) -> str:
    lines = [
        f"The buses of {module}_wrapper. The memory on model_out is the next step's memory on",
        "model_inp, and zeros before a run. The C header gives the units of inputs and outputs.",
    ]
    memory = [f"memory[{i}]" for i in range(integers.graph.memory_size)]
    for bus, name, port in zip(buses, ("model_inp", "model_out"), ("input", "output"), strict=True):
        form = "two's complement" if bus.signed else "unsigned"
        lines += ["", f"{name}: {form}" + (f", times 2^{-bus.fraction}" if bus.fraction else "")]
        names = [*(f"{port}[{i}]" for i in range(bus.numbers - len(memory))), *memory]
        lines += [f"  [{(i + 1) * bus.width - 1}:{i * bus.width}] {n}" for i, n in enumerate(names)]
    return "\n".join(lines) + "\n"
