"""Writing a model as the tables and constants that the kernels read."""

import copy

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.homodyne import DiagonalMap, RouchonMap
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled import entries, tables
from dbctrl.solvers.compiled.entries import Entries, entries_of
from dbctrl.solvers.compiled.layout import Problem
from dbctrl.solvers.compiled.tables import entry_dtype
from dbctrl.solvers.compiled.tensors import array, empty, lanes, padded
from dbctrl.solvers.splitting import Splitting

_ENTRY = {torch.complex64: entry_dtype(np.float32), torch.complex128: entry_dtype(np.float64)}


def _splitting(model: Model) -> Splitting:
    """Exact channels have eigenvalues here even if they need gradients, which the kernel takes."""
    if model.exact and model.eigenvalues is None:
        model = copy.copy(model)
        model.eigenvalues = model.operators.detach().diagonal(0, 1, 2)[: model.exact].real
    return Splitting(model, model.channels)


class _Packer:
    """Collects tables, and the differentiable numbers that their slots point to."""

    def __init__(self, dtype: torch.dtype, reals: list[Tensor]) -> None:
        self.dtype, self.values = dtype, reals
        count = sum(part.shape[1] for part in reals)
        self.values.append(torch.zeros(1, 2 - count % 2, dtype=dtype.to_real()))
        self.slots = count // 2 + 1
        self.tables = dict.fromkeys(tables.TABLES, np.zeros(0, _ENTRY[dtype]))
        self.nonzero = dict.fromkeys(tables.TABLES, 0)

    def store(self, values: Tensor) -> int:
        """Give complex numbers [batch or 1, n] their slots, and return the first."""
        self.values.append(torch.view_as_real(values.resolve_conj()).flatten(1))
        self.slots += values.shape[1]
        return self.slots - values.shape[1]

    def add(self, which: int, found: Entries | None, slotted: bool = False) -> None:
        if found is None or not len(found.row):
            return
        numbers = array(found.values)
        zero = (numbers == 0).all(0)
        order = np.lexsort((found.column, found.row, zero))
        self.nonzero[which] = len(order) - int(zero.sum())
        if not found.values.requires_grad:
            order = order[: self.nonzero[which]]
        table = self.tables[which] = np.zeros(len(order), _ENTRY[self.dtype])
        for name in ("row", "column", "term"):
            table[name] = getattr(found, name)[order]
        table["value"] = numbers[0, order]
        if slotted:
            table["slot"] = self.store(found.values[:, order]) + np.arange(len(order))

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
    columns = np.argsort(~present, 2, kind="stable")
    return np.concatenate([present.sum(2, keepdims=True), columns], 2).astype(np.uint32)


def pack(model: Model) -> tuple[Problem, Float[Tensor, "#batch number"]]:
    """The model's tables, and all numbers that may have a gradient, in the order of their slots."""
    splitting, records, d = _splitting(model), model.records, model.dimension
    homodyne, reals = splitting.homodyne, []
    if homodyne is not None:
        reals = [homodyne.gains, homodyne.spreads, homodyne.roots, homodyne.detected[:, :records]]
    if isinstance(homodyne, DiagonalMap):
        reals.append(homodyne.values[:records].reshape(1, -1))
    packer, jumps, first_jump = _Packer(model.dtype, reals), None, 0
    monitored = entries_of(model.operators)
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
        superoperator, jumps = entries.unmonitored_terms(splitting.unmonitored)
        packer.add(tables.UNMONITORED, superoperator, True)
        first_jump = 0 if jumps is None else packer.store(jumps.flatten(1))

    learns_channels = any(part.requires_grad for part in packer.values)
    hamiltonian = entries_of(model.hamiltonian, model.generators)
    packer.add(tables.OPERATORS, monitored, learns_channels)
    packer.add(tables.HAMILTONIAN, hamiltonian, hamiltonian.values.requires_grad)
    packer.add(tables.OBSERVABLES, entries_of(model.observables.detach()))
    if model.basis is not None:
        packer.add(tables.BASIS, entries_of(model.basis[None].to(model.dtype)))
    if model.ket:
        used = packer.used(tables.HAMILTONIAN)
        real = (used["term"] == 0) & (used["value"].imag == 0)
        packer.split(tables.HAMILTONIAN, real, tables.REAL_PART, tables.OTHER_PART)
    problem = Problem(
        dimension=d,
        substeps=model.substeps,
        records=records,
        step=float(model.step),
        tolerance=torch.finfo(model.real).eps / 4,
        exact=isinstance(homodyne, DiagonalMap),
        jumps=0 if jumps is None else jumps.shape[1],
        first_jump=first_jump,
        slots=packer.slots,
        learns_hamiltonian=hamiltonian.values.requires_grad,
        learns_channels=learns_channels,
        bounds=packer.bounds(),
        entries=np.concatenate(list(packer.tables.values()), dtype=_ENTRY[model.dtype]),
        patterns=np.zeros((0, 0, 0), np.uint32) if model.ket else _patterns(d, packer, jumps),
        found=None,
        constants=None,
    )
    batch = max(len(part) for part in packer.values)
    return problem, torch.cat([part.expand(batch, -1) for part in packer.values], 1)


def for_batch(problem: Problem, values: Float[Tensor, "#batch number"], batch: int) -> Problem:
    """The tables with the constants as packs: one row of them for each block, or one for all."""
    width, numbers = lanes(values.dtype), values.shape[1]
    if len(values) == 1:
        blocks = array(values)[:, None]
    else:
        assert len(values) == batch  # kernels check no bounds
        blocks = array(padded(values, values.dtype)).reshape(-1, width, numbers)
    constants = empty(values.dtype, len(blocks), numbers, width)
    constants[:] = blocks.transpose(0, 2, 1)
    found = np.empty((-(-batch // width), *problem.patterns.shape[1:]), np.uint32)
    return problem._replace(found=found, constants=constants.reshape(len(blocks), -1))
