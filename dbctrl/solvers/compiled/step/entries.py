"""The matrices of the split step as lists of entries, computed in torch and differentiable."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Inexact
from torch import Tensor

from dbctrl.detection.homodyne import DiagonalMap, RouchonMap
from dbctrl.detection.unmonitored import ExactDecay, TwoJumps, UnmonitoredMap
from dbctrl.model.operators import dagger, multiply
from dbctrl.model.states import join
from dbctrl.solvers.compiled.simd.tensors import array

_SERIES_PRODUCTS = 24  # about the cost of E's two series, in products with Σ C†C
_ROUNDING = {torch.complex64: 1e-10, torch.complex128: 1e-15}  # relative to the largest entry
_FAINT = 1e-18  # a loss of exactly 0 has a gradient only if its jump operator is not 0


class Entries(NamedTuple):
    term: np.ndarray
    row: np.ndarray
    column: np.ndarray
    values: Inexact[Tensor, "#batch entry"]

    def where(self, kept: np.ndarray) -> "Entries":
        """Those that a mask or a list of indices picks."""
        values = self.values[:, torch.from_numpy(kept)]
        return Entries(self.term[kept], self.row[kept], self.column[kept], values)


def joined(parts: list[Entries]) -> Entries:
    if len(parts) == 1:
        return parts[0]
    batch = max(len(part.values) for part in parts)
    term, row, column = (np.concatenate([part[axis] for part in parts]) for axis in range(3))
    return Entries(term, row, column, torch.cat([p.values.expand(batch, -1) for p in parts], 1))


def entries_of(*stacks: Tensor) -> Entries:
    """Of the operators of stacks [n, d, d] or [batch, n, d, d], numbered through.

    An operator that needs gradients has a gradient at its zeros too, so it keeps them.
    """
    parts, first = [], 0
    for stack in stacks:
        if stack.is_sparse:
            (term, row, column), values = stack.indices().numpy(), stack.values()[None]
        else:
            stack = stack if stack.ndim == 4 else stack[None]
            present = (stack.detach().resolve_conj().numpy() != 0).any(0) | stack.requires_grad
            term, row, column = present.nonzero()
            values = stack.flatten(1)[:, torch.from_numpy(np.flatnonzero(present))]
        parts.append(Entries(term + first, row, column, values))
        first += stack.shape[-3]
    return joined(parts)


def _cleaned(matrices: Tensor, least: float = 0.0) -> Tensor:
    """With zeros for the entries that are rounding error, but with their gradients."""
    plain = matrices.detach()
    size = plain.abs()
    small = size < max(_ROUNDING[plain.dtype], least) * size.amax((-2, -1), keepdim=True)
    return matrices - plain * small


def _products(c: Tensor) -> list[Tensor]:
    """The stacks C², and {C_k, C_l} for l < k."""
    pairs = [(k, other) for k in range(len(c)) for other in range(k)]
    if not c.is_sparse:
        products = c[:, None] @ c
        left, right = np.array(pairs, int).reshape(-1, 2).T
        return [c @ c, products[left, right] + products[right, left]]
    single = list(c)
    terms = [multiply(a, a) for a in single]
    terms += [multiply(single[k], single[j]) + multiply(single[j], single[k]) for k, j in pairs]
    return [join(term[None]) for term in terms]


def matrix_entries(matrices: Inexact[Tensor, "#batch d *columns"], dtype: torch.dtype) -> Entries:
    """Of one matrix for each trajectory or for all, which may be given as its diagonal."""
    if matrices.ndim == 2:
        return identity(matrices.shape[1], dtype)._replace(values=matrices.to(dtype))
    return entries_of(_cleaned(matrices.to(dtype))[:, None])


def propagator(hamiltonian: Complex[Tensor, "d d"], time: float) -> np.ndarray:
    """exp(−iHt), in double precision and with no gradient."""
    energies, basis = np.linalg.eigh(array(hamiltonian.to_dense()).astype(complex))
    change = (basis * np.expm1(-1j * time * energies)) @ basis.conj().T
    return np.asarray(np.eye(len(basis)) + change)


def identity(d: int, dtype: torch.dtype) -> Entries:
    return Entries(np.zeros(d, int), np.arange(d), np.arange(d), torch.ones(1, d, dtype=dtype))


def polynomial_terms(homodyne: RouchonMap, ket: bool) -> tuple[Entries, Entries | None]:
    """The terms of M, in the order of `measurement`, and each C†C if they leave out E."""
    c, damping = homodyne.channels.operators, homodyne.damping
    d, stacks = c.shape[-1], [c, *_products(c)]
    if damping is None or damping.ndim == 2 or (ket and not damping.requires_grad):
        found = entries_of(*stacks)
        bare = joined([identity(d, c.dtype), found._replace(term=found.term + 1)])
        if damping is not None and damping.ndim == 2:
            sides = damping[:, bare.row] * damping[:, bare.column]
            return bare._replace(values=bare.values * sides), None
        decay = entries_of(*(join(multiply(dagger(one), one)[None]) for one in c))
        by_series = len(bare.row) + _SERIES_PRODUCTS * len(decay.row)
        if damping is None or by_series < (1 + sum(map(len, stacks))) * d * d:
            return bare, decay
    terms = torch.cat([torch.eye(d, dtype=c.dtype)[None], *stacks])
    return entries_of(_cleaned(damping[:, None] @ terms @ damping[:, None])), None


def exponent_terms(c: Complex[Tensor, "record d d"]) -> Entries:
    """The terms of the exact form's exponent, which serve only to take C's gradient."""
    found = entries_of(c, (dagger(c) + c) @ c / 2)
    return found._replace(term=found.term + 1)


def _superoperator(d: int, places: list[np.ndarray], values: Tensor) -> Entries:
    """out[i, j] += value × ρ[k, l] for `places` i, j, k, l, with equal places summed."""
    keys, slots = np.unique(np.ravel_multi_index(places, [d] * 4), return_inverse=True)
    if len(keys) < len(slots) or (np.diff(slots) < 0).any():
        values = values.new_zeros(len(values), len(keys)).index_add(
            1, torch.from_numpy(slots), values
        )
    row, column = np.divmod(keys, d * d)
    return Entries(2 - (row % (d + 1) == 0), row, column, values)


def dephasing_terms(homodyne: DiagonalMap) -> Entries:
    """The exact form's losses. If C needs gradients, zeros follow that carry them."""
    c, factors = homodyne.channels.operators, homodyne.dephasing
    d = c.shape[-1]
    i, j = np.triu_indices(d)
    places, values = [i, j, i, j], factors[:, i, j].to(c.dtype)
    if not c.requires_grad:
        return _superoperator(d, places, values)
    # exp(L + δL) = exp L + δL ∘ (the difference quotients of exp between L's eigenvalues)
    losses, levels = (homodyne.channels.strengths - homodyne.detected).detach(), homodyne.values
    squares, gaps = dagger(c) @ c, (levels[:, :, None] - levels[:, None, :]).square()
    moved = (c - c.detach())[..., None] * levels[:, None, None]
    change = torch.tensordot(
        losses.to(c.dtype), moved - (squares - squares.detach())[..., None] / 2, 1
    )  # [batch, i, m, j]: what ρ[m, j] adds to out[i, j]
    exponents = torch.tensordot(losses, gaps, 1) / -2
    first, second = exponents[:, :, None, :], exponents[:, None, :, :]
    gap = (first - second).abs().clamp(min=1e-20)
    change = change * torch.maximum(first, second).exp() * -torch.expm1(-gap) / gap
    i, j, m = i.repeat(d), j.repeat(d), np.tile(np.arange(d), len(i))
    places = [np.concatenate(axis) for axis in zip(places, [i, j, m, j], [i, j, i, m], strict=True)]
    values = torch.cat([values, change[:, i, m, j], change[:, j, m, i].conj()], 1)
    return _superoperator(d, places, values)


def unmonitored_terms(
    unmonitored: UnmonitoredMap, least: float
) -> tuple[Entries | None, Complex[Tensor, "#batch jump d d"] | None]:
    """The map as a superoperator, and beside it the Kraus operators that are too dense for one.

    Entries below `least` may be left out.
    """
    if isinstance(unmonitored, ExactDecay):
        d, (rows, columns, values) = unmonitored.dimension, unmonitored.entries()
        (upper,) = (rows // d <= rows % d).nonzero()
        places = [*np.divmod(rows[upper], d), *np.divmod(columns[upper], d)]
        values = _cleaned(values[:, None, torch.from_numpy(upper)], least)[:, 0]
        (kept,) = ((array(values) != 0).any(0) | values.requires_grad).nonzero()
        return _superoperator(d, [p[kept] for p in places], values[:, torch.from_numpy(kept)]), None
    assert isinstance(unmonitored, TwoJumps)  # the kernels take no channel that changes
    c, losses = unmonitored.operators, unmonitored.losses
    no_jump, first, no_second, second = unmonitored.factors
    d, pairs = c.shape[-1], (losses[:, :, None] * losses[:, None]).flatten(1)
    weights = torch.cat([torch.ones_like(losses[:, :1]), losses, pairs], 1)
    if no_jump.ndim == 2:
        once, twice = entries_of(c), []
        once = once._replace(values=once.values * first[:, once.column])
        for k, later in enumerate(entries_of(one[None]) for one in c):
            left, right = (later.column[:, None] == once.row).nonzero()
            values = later.values[:, left] * (second[:, once.row] * once.values)[:, right]
            term = 1 + (k + 1) * len(c) + once.term[right]
            twice.append(Entries(term, later.row[left], once.column[right], values))
        once = once._replace(term=once.term + 1, values=once.values * no_second[:, once.row])
        found = joined([identity(d, c.dtype)._replace(values=no_jump.to(c.dtype)), once, *twice])
        return _squared(d, found, weights), None
    jumped = c @ first[:, None]
    doubled = ((c @ second[:, None])[:, :, None] @ jumped[:, None]).flatten(1, 2)
    operators = _cleaned(torch.cat([no_jump[:, None], no_second[:, None] @ jumped, doubled], 1))
    found = entries_of(operators)
    counts = np.bincount(found.term, minlength=weights.shape[1])
    dense = counts > 2 * d
    if not dense.any():
        return _squared(d, found, weights), None
    sizes = operators.detach().abs().amax((-2, -1)).square().clamp(min=_FAINT)
    roots = (weights + (weights <= 0) * _FAINT / sizes).sqrt()
    jumps = (operators * roots[..., None, None])[:, torch.from_numpy(dense)]
    return None if dense.all() else _squared(d, found.where(~dense[found.term]), weights), jumps


def _squared(d: int, found: Entries, weights: Tensor) -> Entries:
    """The superoperator Σ weights[term] A ρ A† of the operators A with these entries."""
    pairs = []
    for term in range(weights.shape[1]):
        (own,) = (found.term == term).nonzero()
        pairs.append(own[np.stack((found.row[own, None] <= found.row[own]).nonzero())])
    left, right = np.concatenate(pairs, 1)
    values = (found.values * weights[:, found.term])[:, left] * found.values[:, right].conj()
    places = [found.row[left], found.row[right], found.column[left], found.column[right]]
    return _superoperator(d, places, values)
