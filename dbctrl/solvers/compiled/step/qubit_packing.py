"""The constants of the qubit's kernel: each of its maps as a real 4×4 matrix."""

import numpy as np
import torch
from torch import Tensor

from dbctrl.detection.homodyne import DiagonalMap, RouchonMap
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.simd.tensors import array, as_packs
from dbctrl.solvers.compiled.step.entries import propagator
from dbctrl.solvers.compiled.step.measurement import weight_count
from dbctrl.solvers.compiled.step.qubit import Qubit

# From (ρ₀₀, ρ₁₁, Re ρ₀₁, Im ρ₀₁) to ρ by rows, and back.
_ENTRIES = np.array([[1, 0, 0, 0], [0, 0, 1, 1j], [0, 0, 1, -1j], [0, 1, 0, 0]])
_PARTS = np.linalg.inv(_ENTRIES)


def _sandwich(a: np.ndarray) -> np.ndarray:
    """ρ → AρA†, for matrices [..., 2, 2]."""
    product = a[..., :, None, :, None] * a.conj()[..., None, :, None, :]
    return np.real(_PARTS @ product.reshape(*a.shape[:-2], 4, 4) @ _ENTRIES)


def _means(operators: Tensor) -> np.ndarray:
    """The row of Re⟨O⟩ for each operator."""
    return np.real(array(operators).conj().reshape(-1, 4) @ _ENTRIES)


def _full(matrices: Tensor) -> np.ndarray:
    found = array(matrices)
    return found[..., None] * np.eye(2) if found.ndim == 2 else found


def _terms(homodyne: RouchonMap) -> np.ndarray:
    """Of M, in the order of `measurement`: [batch or 1, term, 2, 2]."""
    assert homodyne.damping is not None
    c, damping = array(homodyne.channels.operators), _full(homodyne.damping)[:, None]
    pairs = [c[k] @ other + other @ c[k] for k in range(len(c)) for other in c[:k]]
    return np.asarray(damping @ np.stack([np.eye(2), *c, *(c @ c), *pairs]) @ damping)


def pack_qubit(model: Model, batch: int) -> Qubit:
    splitting, records = model.splitting(), model.records
    homodyne, unmonitored, losses = splitting.homodyne, splitting.unmonitored, np.eye(4)[None]
    parts, eigenvalues = [], np.zeros((1, 2 * records))
    weights = weight_count.py_func(records)  # type: ignore[attr-defined]
    terms = np.zeros((1, weights, 2, 2), np.complex128)
    terms[:, 0] = np.eye(2)
    if homodyne is not None:
        numbers = (homodyne.gains, homodyne.spreads, homodyne.roots, homodyne.detected[:, :records])
        parts = [array(number) for number in numbers]
    if isinstance(homodyne, DiagonalMap):
        eigenvalues = array(homodyne.values[:records]).reshape(1, -1)
        losses = losses * array(homodyne.dephasing)[:, [0, 1, 0, 0], [0, 1, 1, 1], None]
    elif isinstance(homodyne, RouchonMap):
        terms = _terms(homodyne)
    if unmonitored is not None:
        units = torch.from_numpy(_ENTRIES.T.reshape(4, 1, 2, 2)).to(model.dtype)
        count = max(len(model.rates), len(model.efficiencies))
        images = np.stack([array(unmonitored(unit.expand(count, 2, 2))) for unit in units], -1)
        losses = np.real(_PARTS @ images.reshape(-1, 4, 4)) @ losses
    half = _sandwich(propagator(model.hamiltonian[0], model.step / 2))
    basis = np.eye(4) if model.basis is None else _sandwich(array(model.basis))
    parts += [eigenvalues, _means(model.operators[:records])[None], terms.view(float), half[None]]
    parts += [
        half @ half @ losses,
        half @ losses,
        basis[None],
        _means(model.observables.to_dense())[None],
    ]
    rows = max(map(len, parts))
    flat = [part.reshape(len(part), -1).repeat(rows // len(part), 0) for part in parts]
    values = torch.from_numpy(np.concatenate(flat, 1)).to(model.real)
    exact = isinstance(homodyne, DiagonalMap)
    return Qubit(records, model.substeps, exact, as_packs(values, batch))
