"""Writing a model as the tables and constants that the kernels read."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.counting import CountingMap
from dbctrl.detection.homodyne import DiagonalMap, RouchonMap
from dbctrl.detection.splitting import Splitting
from dbctrl.model.operators import norm_bound
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.simd.layout import Problem
from dbctrl.solvers.compiled.simd.tensors import array, as_packs, lanes, needs_gradient
from dbctrl.solvers.compiled.step import entries, tables
from dbctrl.solvers.compiled.step.clicks import Clicks
from dbctrl.solvers.compiled.step.entries import Entries, entries_of
from dbctrl.solvers.compiled.step.measurement import series_degree
from dbctrl.solvers.compiled.step.tables import entry_dtype

_ENTRY = {torch.complex64: entry_dtype(np.float32), torch.complex128: entry_dtype(np.float64)}
_LARGEST_FORMED = 64  # up to this dimension, a constant U on kets may be formed
_MANY_LEVELS, _LARGE_TOLERANCE = 32, 1e-12  # of a series above so many, where each order is dear
_SPARSER = 4  # by this factor H must have fewer entries, to pay for two changes of basis a step


def learns(model: Model) -> bool:
    """Whether any of the model's own numbers needs a gradient."""
    numbers = (model.rates, model.efficiencies, model.dark_rates)
    return needs_gradient(model.hamiltonian, model.generators, model.operators, *numbers)


def _splitting(model: Model) -> Splitting:
    """Exact channels have eigenvalues here even if they need gradients, which the kernel takes."""
    values = model.eigenvalues
    if model.exact and values is None:
        values = model.operators.detach().diagonal(0, 1, 2)[: model.exact].real
    decay = model.fixed_decay()
    return Splitting(model.channels, model.columns, model.exact, values, model.lossy, decay)


class _Packer:
    """Collects tables, and the differentiable numbers that their slots point to."""

    def __init__(self, dtype: torch.dtype, reals: list[Tensor]) -> None:
        self.dtype, self.values = dtype, reals
        count = sum(part.shape[1] for part in reals)
        self.values.append(torch.zeros(1, 2 - count % 2, dtype=dtype.to_real()))
        self.slots = count // 2 + 1
        self.tables = dict.fromkeys(tables.TABLES, np.zeros(0, _ENTRY[dtype]))
        self.nonzero = dict.fromkeys(tables.TABLES, 0)
        self.plain = dict.fromkeys(tables.TABLES, True)  # whether all share its values, and real

    def store(self, values: Tensor) -> int:
        """Give complex numbers [batch or 1, n] their slots, and return the first."""
        self.values.append(torch.view_as_real(values.resolve_conj()).flatten(1))
        self.slots += values.shape[1]
        return self.slots - values.shape[1]

    def add(self, which: int, found: Entries | None, slotted: bool = False) -> None:
        """Write a table. One with no gradient may be written in several parts."""
        if found is None or not len(found.row):
            return
        numbers = array(found.values)
        zero = (numbers == 0).all(0)
        order = np.lexsort((found.column, found.row, zero))
        count = len(order) - int(zero.sum())
        if not found.values.requires_grad:
            order = order[:count]
        table = np.zeros(len(order), _ENTRY[self.dtype])
        for name in ("row", "column", "term"):
            table[name] = getattr(found, name)[order]
        table["value"] = numbers[0, order]
        if slotted:
            table["slot"] = self.store(found.values[:, order]) + np.arange(len(order))
        self.tables[which] = np.concatenate([self.tables[which], table], dtype=table.dtype)
        self.nonzero[which] += count
        self.plain[which] &= len(numbers) == 1 and not numbers.imag.any()

    def split(self, which: int, chosen: np.ndarray, first: int, second: int) -> None:
        """Sort a table's nonzero entries into two more tables."""
        for name, kept in ((first, chosen), (second, ~chosen)):
            self.tables[name] = self.used(which)[kept]
            self.nonzero[name] = int(kept.sum())

    def used(self, which: int) -> np.ndarray:
        return self.tables[which][: self.nonzero[which]]

    def bounds(self) -> tuple[int, ...]:
        edges = [0]
        for which, table in self.tables.items():
            edges += [edges[-1] + self.nonzero[which], edges[-1] + len(table)]
        return tuple(edges)


def _patterns(d: int, packer: _Packer, jumps: Tensor | None) -> np.ndarray:
    """In the order of `density`."""
    present = np.zeros((5, d, d), bool)
    kraus = packer.used(tables.KRAUS)
    for at, table in enumerate((packer.used(tables.HAMILTONIAN), kraus), 1):
        present[at, table["row"], table["column"]] = True
    present[4, packer.tables[tables.KRAUS]["row"], packer.tables[tables.KRAUS]["column"]] = True
    present[0] = True
    present[2] |= d == 2  # a qubit's products read every entry
    present[3] = present[2].T
    if jumps is not None:
        own = (array(jumps) != 0).any(0)
        present = np.concatenate(
            [present, np.stack([own, own.transpose(0, 2, 1)], 1).reshape(-1, d, d)]
        )
    return _as_patterns(present)


def _as_patterns(present: np.ndarray) -> np.ndarray:
    columns = np.argsort(~present, 2, kind="stable")
    return np.concatenate([present.sum(2, keepdims=True), columns], 2).astype(np.uint32)


def pack(model: Model) -> tuple[Problem, Float[Tensor, "#batch number"]]:
    """The model's tables, and all numbers that may have a gradient, in the order of their slots."""
    return _pack(model, _splitting(model))[:2]


@torch.no_grad()
def pack_counted(model: Model) -> tuple[Problem, Float[Tensor, "#batch number"], Clicks]:
    """`pack`, for a model with counted channels."""
    problem, values, clicks = _pack(model, _splitting(model))
    assert clicks is not None
    return problem, values, clicks


def _add_clicks(packer: _Packer, maps: list[CountingMap], ket: bool) -> Clicks:
    dtype, edges, matrices = packer.dtype, [0], []
    first_dark = packer.slots
    for counted in maps:
        dark = counted.dark[:, None]
        packer.store(torch.complex(dark, (-dark).exp()))
    first_matrix = packer.slots
    for counted in maps:
        jump = entries_of(counted.operator)
        jump = jump._replace(values=jump.values * counted.detected.sqrt())
        for found in (entries.matrix_entries(counted.damping, dtype), jump):
            if ket:
                packer.add(tables.CLICKS, found, True)
                edges.append(packer.nonzero[tables.CLICKS])
            else:
                matrix = found.values.new_zeros(len(found.values), *counted.operator.shape[-2:])
                matrix[:, found.row, found.column] = found.values
                packer.store(matrix.flatten(1))
                matrices.append((array(matrix) != 0).any(0))
    patterns = _as_patterns(np.stack(matrices) if matrices else np.zeros((0, 0, 0), bool))
    levels, used = np.arange(maps[0].operator.shape[-1]), packer.used(tables.CLICKS)
    dampings = [used[begin:end] for begin, end in zip(edges[::2], edges[1::2], strict=False)]
    diagonal = [all(np.array_equal(e[at], levels) for at in ("row", "column")) for e in dampings]
    return Clicks(first_dark, first_matrix, patterns, np.array(edges), np.array(diagonal, bool))


def _merge_terms(packer: _Packer, first: int, d: int) -> None:
    """Where many terms share their places, each place is summed once for all products of a slot.

    The sums follow the weights of H's terms, from number `first` on.
    """
    sums = packer.used(tables.OTHER_PART).copy()
    keys, sums["slot"] = np.unique(sums["row"].astype(int) * d + sums["column"], False, True)
    if 2 * len(keys) > len(sums):
        return
    merged = np.zeros(len(keys), sums.dtype)
    merged["row"], merged["column"] = np.divmod(keys, d)
    merged["term"], merged["slot"] = first + 2 * np.arange(len(keys)), tables.SUMMED
    for which, table in ((tables.MERGED, sums), (tables.OTHER_PART, merged)):
        packer.tables[which], packer.nonzero[which] = table, len(table)


def _add_propagators(packer: _Packer, model: Model, tolerance: float) -> None:
    """H in the forms that kets use, and U itself if that is cheaper than its series."""
    used, d = packer.used(tables.HAMILTONIAN), model.dimension
    real = (used["term"] == 0) & (used["value"].imag == 0)
    packer.split(tables.HAMILTONIAN, real, tables.REAL_PART, tables.OTHER_PART)
    if not needs_gradient(model.hamiltonian, model.generators):
        _merge_terms(packer, 1 + len(model.generators), d)
    if len(model.generators) or not len(used) or d > _LARGEST_FORMED:
        return
    norm = norm_bound(model.hamiltonian[0]) * model.step
    if not math.isfinite(norm):
        return
    half = entries.propagator(model.hamiltonian[0], model.step / 2)
    first, second = (
        entries.matrix_entries(torch.from_numpy(u)[None], model.dtype) for u in (half, half @ half)
    )
    products = math.ceil(norm) * series_degree.py_func(min(norm, 1), tolerance)  # type: ignore[attr-defined]
    if len(second.row) <= products * (len(used) + 2 * d):
        packer.add(tables.HALF_STEP, first)
        packer.add(tables.WHOLE_STEP, second)


def _in_sparser_basis(model: Model) -> Model | None:
    """The model in the user's basis, if H is banded there but not in that of the exact form."""
    if not model.ket or model.basis is None or model.dimension <= _MANY_LEVELS:
        return None
    if model.operators.requires_grad or model.hamiltonian.requires_grad:
        return None
    outside = model.in_users_basis()
    sizes = [len(entries_of(m.hamiltonian, m.generators).row) for m in (model, outside)]
    return outside if sizes[0] > _SPARSER * sizes[1] else None


def _frames(model: Model) -> np.ndarray:
    """The basis and its adjoint, each as its real part and any imaginary one."""
    assert model.basis is not None
    both = np.stack([basis := array(model.basis), basis.conj().T])
    return np.ascontiguousarray(np.stack([both.real, both.imag][: 1 + both.imag.any()], 1))


def _pack(model: Model, splitting: Splitting) -> tuple[Problem, Tensor, Clicks | None]:
    homodyne, reals = splitting.homodyne, []
    records, d = len(splitting.diffusive), model.dimension
    least = _LARGE_TOLERANCE * (d > _MANY_LEVELS)
    if homodyne is not None:
        reals = [homodyne.gains, homodyne.spreads, homodyne.roots, homodyne.detected[:, :records]]
    if isinstance(homodyne, DiagonalMap):
        reals.append(homodyne.values[:records].reshape(1, -1))
    packer, jumps, first_jump = _Packer(model.dtype, reals), None, 0
    monitored = entries_of(model.operators if homodyne is None else homodyne.channels.operators)
    monitored = monitored.where(monitored.term < records)

    if isinstance(homodyne, DiagonalMap):
        if model.operators.requires_grad:
            packer.add(tables.KRAUS, entries.exponent_terms(model.operators[:records]), True)
        losing = model.efficiencies[:, : model.exact] < 1
        if not model.ket and (losing.any() or model.efficiencies.requires_grad):
            packer.add(tables.DEPHASING, entries.dephasing_terms(homodyne), True)
    elif isinstance(homodyne, RouchonMap):
        terms, decay = entries.polynomial_terms(homodyne, model.ket)
        packer.add(tables.KRAUS, terms, True)
        packer.add(tables.DECAY, decay)
    else:
        packer.add(tables.KRAUS, entries.identity(d, model.dtype), True)
    if splitting.unmonitored is not None:
        superoperator, jumps = entries.unmonitored_terms(splitting.unmonitored, least)
        packer.add(tables.UNMONITORED, superoperator, True)
        first_jump = 0 if jumps is None else packer.store(jumps.flatten(1))

    frames = np.zeros((0, 0, 0, 0), f"f{model.real.itemsize}")
    if (outside := _in_sparser_basis(model)) is not None:
        model, frames = outside, _frames(model).astype(frames.dtype)
        monitored = entries_of(model.operators[:records])
    clicks = _add_clicks(packer, splitting.counting, model.ket) if splitting.counting else None
    learns_channels = any(part.requires_grad for part in packer.values)
    hamiltonian = entries_of(model.hamiltonian, model.generators)
    packer.add(tables.OPERATORS, monitored, learns_channels)
    packer.add(tables.HAMILTONIAN, hamiltonian, hamiltonian.values.requires_grad)
    packer.add(tables.OBSERVABLES, entries_of(model.observables.detach()))
    if model.basis is not None:
        packer.add(tables.BASIS, entries_of(model.basis[None].to(model.dtype)))
    tolerance = max(torch.finfo(model.real).eps / 4, least)
    if model.ket:
        _add_propagators(packer, model, tolerance)
    maps = [tables.KRAUS] if model.ket else [tables.DEPHASING, tables.UNMONITORED]
    problem = Problem(
        dimension=d,
        substeps=model.substeps,
        records=records,
        step=float(model.step),
        tolerance=tolerance,
        exact=isinstance(homodyne, DiagonalMap),
        plain_maps=all(packer.plain[which] for which in maps),
        jumps=0 if jumps is None else jumps.shape[1],
        first_jump=first_jump,
        slots=packer.slots,
        learns_hamiltonian=hamiltonian.values.requires_grad,
        learns_channels=learns_channels,
        bounds=packer.bounds(),
        entries=np.concatenate(list(packer.tables.values()), dtype=_ENTRY[model.dtype]),
        patterns=np.zeros((0, 0, 0), np.uint32) if model.ket else _patterns(d, packer, jumps),
        found=None,
        frames=frames,
        constants=None,
    )
    batch = max(len(part) for part in packer.values)
    return problem, torch.cat([part.expand(batch, -1) for part in packer.values], 1), clicks


def for_batch(problem: Problem, values: Float[Tensor, "#batch number"], batch: int) -> Problem:
    """The tables with what each block of trajectories has of its own."""
    blocks = -(-batch // lanes(values.dtype))
    found = np.empty((blocks, *problem.patterns.shape[1:]), np.uint32)
    return problem._replace(found=found, constants=as_packs(values, batch))
