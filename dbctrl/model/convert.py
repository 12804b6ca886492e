"""Turning what users pass (torch, NumPy, SciPy, QuTiP, lists) into checked complex128 tensors."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.types import ArrayLike

MAX_DIMENSION = 2**20
TOLERANCE = 1e-5  # relative; leaves room for input that was computed in float32


def from_qutip(value: Any, name: str) -> Any:
    """A `Qobj` as a NumPy or SciPy array, and a bra as its ket. Anything else is left as it is."""
    if not hasattr(value, "data_as"):  # QuTiP is not imported
        return value
    if value.type not in ("oper", "ket", "bra", "scalar"):
        raise InputError(
            f"{name} is a QuTiP object of type {value.type!r}; pass an operator or a state, and "
            "give each dissipator as a Channel"
        )
    array = value.data_as()  # in its own format, since a change of format drops small entries
    return array.conj().T if value.isbra else array


def holds_tensors(value: Any) -> bool:
    """Whether a nested list holds tensors or other libraries' matrices, which NumPy would spoil."""
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == "O":
        return any(
            isinstance(item, Tensor)
            or hasattr(item, "data_as")
            or hasattr(item, "tocoo")
            or holds_tensors(item)
            for item in value
            if not isinstance(item, int | float | complex)
        )
    return False


def _stacked(items: Sequence[ArrayLike], name: str) -> Tensor:
    parts = [as_tensor(item, f"{name}[{index}]") for index, item in enumerate(items)]
    if len({part.shape for part in parts}) > 1:  # kets as columns and rows, or among matrices
        parts = [part.squeeze() for part in parts]
        if any(part.ndim == 2 for part in parts):
            parts = [to_density(part) for part in parts]
    shapes = sorted({tuple(part.shape) for part in parts})
    if len(shapes) > 1:
        raise InputError(
            f"{name} holds arrays of shapes {list(shapes[0])} and {list(shapes[1])}; "
            "give them one shape"
        )
    return torch.stack(parts)


def as_tensor(value: Any, name: str, keep_sparse: bool = False) -> Tensor:
    """Any array of finite numbers as complex128. Gradients and the device are kept."""
    value = _stacked(value, name) if holds_tensors(value) else from_qutip(value, name)
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        where = np.stack([entries.row, entries.col])
        value = torch.sparse_coo_tensor(
            torch.tensor(where), torch.tensor(entries.data), entries.shape, check_invariants=True
        )
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked values, which are no data; remove them")
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, dtype=np.complex128, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} is a {type(value).__name__} that is no array of numbers; "
                "pass a torch tensor, a NumPy array or a QuTiP object"
            ) from error
    if value.layout != torch.strided:
        value = value.to_sparse_coo().coalesce() if keep_sparse else value.to_dense()
    result: Tensor = value.to(torch.complex128).resolve_conj()
    if not _entries(result).isfinite().all():
        raise InputError(f"{name} holds a NaN or an infinity; make every entry finite")
    return result


def to_numpy(tensor: Tensor) -> np.ndarray:
    """The values of a dense tensor, also from inside `torch.func.grad`."""
    plain = torch.func.debug_unwrap(tensor)
    with torch._C._DisableFuncTorch():
        return plain.numpy(force=True)


def _entries(matrix: Tensor) -> Tensor:
    return (matrix.coalesce().values() if matrix.is_sparse else matrix).detach().flatten()


def largest_entry(matrix: Tensor) -> float:
    entries = _entries(matrix)
    return float(entries.abs().max()) if len(entries) else 0.0


def hermitian_part(matrix: Tensor) -> Tensor:
    part = (matrix + matrix.transpose(-1, -2).conj()) / 2
    return part.coalesce() if part.is_sparse else part


def is_hermitian(matrix: Tensor, tolerance: float = TOLERANCE) -> bool:
    return largest_entry(matrix - hermitian_part(matrix)) <= tolerance * largest_entry(matrix)


def as_operator(
    value: ArrayLike,
    name: str,
    dimension: int | None = None,
    hermitian: bool = False,
    keep_sparse: bool = False,
) -> Tensor:
    """A square matrix [d, d]."""
    matrix = as_tensor(value, name, keep_sparse=True)
    shape = list(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name} has shape {shape}; pass a square matrix")
    if shape[0] > MAX_DIMENSION:
        raise InputError(f"{name} has dimension {shape[0]}; use at most {MAX_DIMENSION}")
    if dimension is not None and shape[0] != dimension:
        raise InputError(
            f"{name} has shape {shape}, but the system has dimension {dimension}; "
            f"pass a {dimension}×{dimension} matrix"
        )
    if hermitian:
        if not is_hermitian(matrix):
            gap = 2 * largest_entry(matrix - hermitian_part(matrix))
            raise InputError(
                f"{name} is not Hermitian (it differs from its adjoint by up to {gap:.3g}); "
                "add the missing conjugate terms, or pass (H + H†)/2"
            )
        matrix = hermitian_part(matrix)
    return matrix if keep_sparse else matrix.to_dense()


def as_list(operators: Any) -> list[Any]:
    """Several operators as a list: a sequence, a stack [n, d, d], a mapping's values, or one."""
    if operators is None:
        return []
    if isinstance(operators, Mapping):
        return list(operators.values())
    holds_objects = getattr(operators, "dtype", None) == "O"
    if len(getattr(operators, "shape", ())) in (1, 2) and not holds_objects:
        return [operators]
    return list(operators)


def as_states(value: ArrayLike, name: str, dimension: int) -> Tensor:
    """One state or one for each trajectory, as kets [n, d] or density matrices [n, d, d]."""
    state, d = as_tensor(value, name), dimension
    shape = tuple(state.shape)
    if shape in ((d,), (d, 1), (1, d)):
        return _checked_kets(state.reshape(1, d), name)
    # d unit kets also make a square array, but its squared entries sum to d, not to at most 1.
    if shape == (d, d) and not _is_unit(state.norm(dim=-1)):
        return _checked_matrices(state[None], name)
    if shape == (d, d) and is_hermitian(state) and largest_entry(state - state.diag().diag()) == 0:
        return _checked_matrices(state[None], name)  # an identity that lacks its 1/d
    if shape[1:] in ((d,), (d, 1)) and shape[0]:
        return _checked_kets(state.reshape(-1, d), name)
    if shape[1:] == (d, d) and shape[0]:
        return _checked_matrices(state, name)
    raise InputError(
        f"{name} has shape {list(shape)}, but the system has dimension {d}; "
        f"pass a ket [{d}] or a density matrix [{d}, {d}]"
    )


def as_state(value: ArrayLike, name: str, dimension: int | None = None) -> Tensor:
    """One ket [d] or one density matrix [d, d]."""
    state = as_tensor(value, name)
    states = as_states(state, name, dimension or max(state.shape, default=1))
    if len(states) != 1:
        raise InputError(f"{name} holds {len(states)} states; pass one ket or density matrix")
    return states[0]


def as_ket(value: ArrayLike, name: str, dimension: int | None = None) -> Tensor:
    """A pure state as a ket [d], whether it was given as a ket or as its projector."""
    state = as_state(value, name, dimension)
    if state.ndim == 1:
        return state
    purity = float(state.detach().abs().square().sum())
    if purity < 1 - TOLERANCE:
        raise InputError(f"{name} is mixed (purity {purity:.6g}); pass a pure state")
    column = state[:, state.diagonal().real.argmax()]
    return column / column.norm()


def to_density(state: Tensor) -> Tensor:
    """One ket or density matrix as a density matrix."""
    return torch.outer(state, state.conj()) if state.ndim == 1 else state


def _is_unit(sizes: Tensor) -> bool:
    return bool(((sizes.detach() - 1).abs() <= TOLERANCE).all())


def _require_unit(sizes: Tensor, name: str, measure: str) -> None:
    if not _is_unit(sizes):
        worst = float(sizes.detach()[(sizes - 1).abs().argmax()])
        raise InputError(f"{name} has {measure} {worst:.6g}, not 1; divide it by its {measure}")


def _checked_kets(kets: Tensor, name: str) -> Tensor:
    norms: Tensor = kets.norm(dim=-1)
    _require_unit(norms, name, "norm")
    return kets / norms[:, None]


def _checked_matrices(matrices: Tensor, name: str) -> Tensor:
    if not is_hermitian(matrices):
        raise InputError(f"{name} is not Hermitian; pass a density matrix or a ket")
    matrices = hermitian_part(matrices)
    traces = matrices.diagonal(dim1=-2, dim2=-1).sum(-1).real
    _require_unit(traces, name, "trace")
    lowest = float(torch.linalg.eigvalsh(matrices.detach()).min())
    if lowest < -TOLERANCE:
        raise InputError(
            f"{name} is not positive (it has the eigenvalue {lowest:.3g}); pass a density matrix"
        )
    return matrices / traces[:, None, None]


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`; 1e4 counts as one."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name}={value!r} is not allowed; use a whole number of at least {least}")
    return int(value)


def as_number(value: Any, name: str, allow_zero: bool = False) -> float:
    """A finite positive number. A float32 is read as the decimal that it stands for."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.detach().cpu().numpy().reshape(())[()]
    if isinstance(value, np.float32):
        value = float(str(value))
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        wanted = "a number of at least 0" if allow_zero else "a positive number"
        raise InputError(f"{name}={value!r} is not allowed; use {wanted}")
    return float(value)


def as_time(value: float, name: str) -> float:
    """A finite number of either sign."""
    try:
        negative = bool(value < 0)
        size = as_number(-value if negative else value, name, allow_zero=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}={value!r} is not allowed; use a finite number") from error
    return -size if negative else size
