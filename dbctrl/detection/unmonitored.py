"""The share of each channel that no detector sees: the map exp(h Σ γ (1 − η) 𝓓[C]).

A rare double jump can be all that a code fails to correct, so a step must hold more than one.
Every form keeps the trace at any step, since a map that did not would select among the levels.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor
from torch.autograd import forward_ad

from dbctrl.detection.channels import Channels, Matrix
from dbctrl.model.convert import to_numpy
from dbctrl.model.operators import dagger
from dbctrl.model.states import transform

Matrices = Complex[Tensor, "batch d d"]

_DERIVATIVES = 2  # the orders that are exact where X is not diagonal
# The exact map is taken where applying it costs no more than a few products of matrices,
# and forming it about a hundredth of a second, or far less if each trajectory has its own.
_MOST_PRODUCTS, _MOST_FORMING, _MOST_FORMING_EACH = 8, 2**21, 2**18
SERIES_LEVELS, _LONGEST_SERIES = 12, 64  # the most levels, and the most pieces of a step


class ExactDecay:
    """The exponential itself, taken on each block of entries of ρ that the jumps join.

    Photon loss joins only the entries of one diagonal, so its blocks have at most d of them.
    """

    def __init__(self, channels: Channels, blocks: list[np.ndarray]) -> None:
        self.dimension = d = channels.operators.shape[-1]
        self.blocks, dtype = blocks, channels.operators.dtype
        losses = (channels.strengths * (1 - channels.efficiencies)).double()
        # A spare level of zeros fills up the short blocks.
        c = torch.nn.functional.pad(channels.operators.to_dense(), (0, 1, 0, 1)).to(torch.cdouble)
        c = c if c.requires_grad or c.imag.any() else c.real
        decay, self.maps = dagger(c) @ c / 2, []
        for places in (torch.from_numpy(places).to(c.device) for places in blocks):
            i, j = places // d, torch.where(places < d * d, places % d, d)
            (i, k), (j, m) = ((axis[:, :, None], axis[:, None]) for axis in (i, j))
            terms = c[:, i, k] * c[:, j, m].conj()
            terms = terms - decay[:, i, k] * (j == m) - decay[:, m, j] * (i == k)
            if terms.is_complex() and not terms.requires_grad and not terms.imag.any():
                terms = terms.real
            exponents = torch.tensordot(losses.to(terms.dtype), terms, 1)
            self.maps.append(torch.linalg.matrix_exp(exponents).to(dtype))
        self._order = torch.from_numpy(np.argsort(np.concatenate(blocks, None))[: d * d])

    def __call__(self, rho: Matrices) -> Matrices:
        flat = torch.nn.functional.pad(rho.flatten(1), (0, 1))
        parts = [
            torch.einsum("...kpq,...kq->...kp", maps.squeeze(0), flat[:, places]).flatten(1)
            for maps, places in zip(self.maps, self.blocks, strict=True)
        ]
        return torch.cat(parts, 1)[:, self._order].view_as(rho)

    def entries(self) -> tuple[np.ndarray, np.ndarray, Complex[Tensor, "#batch entry"]]:
        """out[row] += value × ρ[column], with both matrices flattened by rows."""
        pairs = [np.broadcast_arrays(p[:, :, None], p[:, None]) for p in self.blocks]
        rows, columns = (np.concatenate(axis, None) for axis in zip(*pairs, strict=True))
        (kept,) = (np.maximum(rows, columns) < self.dimension**2).nonzero()
        values = torch.cat([maps.flatten(1) for maps in self.maps], 1)
        return rows[kept], columns[kept], values[:, torch.from_numpy(kept)]


def series_plan(bound: float, rounding: float) -> tuple[int, int]:
    """The pieces and the degree that sum exp(A) to `rounding`, for ‖A‖ up to `bound`."""
    pieces = max(math.ceil(bound), 1)
    terms = (n for n in itertools.count(1) if (bound / pieces) ** n < rounding * math.factorial(n))
    return pieces, next(terms) - 1


class SeriesDecay:
    """The exponential as a series on the state, for channels that change in every step."""

    def __init__(self, channels: Channels, bound: float) -> None:
        self.operators = c = channels.operators.to_dense()
        self.pieces, self.degree = series_plan(bound, torch.finfo(channels.strengths.dtype).eps)
        losses = channels.strengths * (1 - channels.efficiencies) / self.pieces
        self.returns = losses[..., None, None] * dagger(c)
        self.decay = (self.returns @ c).sum(1) / 2

    def __call__(self, rho: Matrices) -> Matrices:
        for _ in range(self.pieces):
            term = rho
            for order in range(1, self.degree + 1):
                jumps = (self.operators @ term[:, None] @ self.returns).sum(1)
                term = (jumps - self.decay @ term - term @ self.decay) / order
                rho = rho + term
        return rho


class Factors(NamedTuple):
    """Functions of X, as in `TwoJumps`."""

    no_jump: Tensor  # R₁
    first: Tensor  # W₁
    no_second: Tensor  # R₂
    second: Tensor  # W₂


class TwoJumps:
    """The map to second order in h. With X = h Σ γ (1 − η) C†C and 𝓙ρ = h Σ γ (1 − η) CρC†:

        ρ → R₁ ρ R₁ + R₂ σ R₂ + 𝓙(W₂ σ W₂),   σ = 𝓙(W₁ ρ W₁)

    A first jump has the probability XW₁² = s − s²/2, and a second one then XW₂² = s/(2 − s), so
    that their mean number is s = X (1 + X⁴)^(−1/4). That is X until it nears 1, where it saturates.
    Each R is √(1 − XW²). `losses` are hγ(1 − η), [batch, channel].
    """

    def __init__(self, channels: Channels) -> None:
        self.operators = channels.operators.to_dense()
        self.losses = channels.strengths * (1 - channels.efficiencies)
        decay = channels.decay(self.losses)
        precise = decay.to(torch.promote_types(decay.dtype, torch.float64))
        factors = factors_of_levels(precise) if decay.ndim == 2 else _of_matrix(precise)
        self.factors = Factors(*(factor.to(decay.dtype) for factor in factors))

    def _jumped(self, weight: Tensor, rho: Matrices) -> Matrices:
        jumps = self.operators @ transform(weight, rho)[:, None] @ dagger(self.operators)
        return (self.losses[..., None, None] * jumps).sum(1)

    def __call__(self, rho: Matrices) -> Matrices:
        no_jump, first, no_second, second = self.factors
        once = self._jumped(first, rho)
        return transform(no_jump, rho) + transform(no_second, once) + self._jumped(second, once)


UnmonitoredMap = ExactDecay | SeriesDecay | TwoJumps
_KEPT = 8
_decays: dict[tuple[object, ...], ExactDecay | TwoJumps] = {}


def passing_decay(channels: Channels) -> UnmonitoredMap:
    """The map of channels that hold for one step only."""
    if channels.operators.shape[-1] <= SERIES_LEVELS:
        sizes = channels.operators.detach().to_dense().abs()
        squares = sizes.sum(-1).amax(-1) * sizes.sum(-2).amax(-1)
        losses = (channels.strengths * (1 - channels.efficiencies)).detach()
        # A rate of 0 needs terms too, for its derivatives.
        bound = max(2 * float(to_numpy((losses * squares).sum(1).max())), 1e-3)
        if bound <= _LONGEST_SERIES:
            return SeriesDecay(channels, bound)
    return TwoJumps(channels)


def steady_decay(channels: Channels, shared: bool = True) -> ExactDecay | TwoJumps:
    """The map of channels that stay as they are, which is worth forming exactly.

    A training asks for the same one in every step, so the latest are kept.
    """
    numbers = (channels.operators.to_dense(), channels.strengths, channels.efficiencies)
    tracked = forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()
    if tracked or not shared or any(n.requires_grad or not n.is_cpu for n in numbers):
        return _steady_decay(channels, shared)
    key = (torch.is_inference_mode_enabled(), *((n.shape, to_numpy(n).tobytes()) for n in numbers))
    if (decay := _decays.get(key)) is None:
        if len(_decays) >= _KEPT:
            _decays.clear()
        decay = _decays[key] = _steady_decay(channels._replace(operators=numbers[0].clone()), True)
    return decay


def _steady_decay(channels: Channels, shared: bool) -> ExactDecay | TwoJumps:
    operators = channels.operators.to_dense()
    present = (to_numpy(operators) != 0) | operators.requires_grad
    most = _MOST_FORMING if shared else _MOST_FORMING_EACH
    blocks = _blocks(present.tobytes(), operators.shape[-1], most)
    return TwoJumps(channels) if blocks is None else ExactDecay(channels, blocks)


@functools.lru_cache(16)
def _blocks(pattern: bytes, d: int, most: int) -> list[np.ndarray] | None:
    """Places in the flattened ρ, as arrays [block, place] filled up with d², unless too many."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    present = [sparse.csr_array(c) for c in np.frombuffer(pattern, bool).reshape(-1, d, d)]
    if d * d > most / 16 or max(c.nnz for c in present) ** 2 > _MOST_PRODUCTS * d**3:
        return None
    decay, identity = sum(c.T @ c for c in present), sparse.eye_array(d)
    pairs = [(decay, identity), (identity, decay), *((c, c) for c in present)]
    labels = connected_components(sum(sparse.kron(*p, "csr") for p in pairs), directed=False)[1]
    sizes = np.bincount(labels).astype(float)
    if (sizes**2).sum() > _MOST_PRODUCTS * d**3 or (sizes**3).sum() > most:
        return None
    members, ends = np.argsort(labels, kind="stable"), sizes.cumsum().astype(int)
    groups, blocks = np.ceil(np.log2(sizes / 4).clip(0) * 2), []  # of blocks of much the same size
    for chosen in (groups == group for group in np.unique(groups)):
        ranks = np.arange(int(sizes[chosen].max()))
        places = members[(ends[chosen, None] - 1 - ranks).clip(0)]
        blocks.append(np.where(ranks < sizes[chosen, None], places, d * d))
    return blocks


def factors_of_levels(x: Float[Tensor, "*levels"]) -> Factors:
    saturation = (1 + x**4) ** -0.125
    s = x * saturation**2
    half, rest = (1 - s / 2).sqrt(), (1 - s).clamp(min=1e-16).sqrt()
    no_jump = (1 - s + s * s / 2).sqrt()
    return Factors(no_jump, saturation * half, rest / half, saturation / half * 0.5**0.5)


def _of_matrix(x: Matrix) -> Factors:
    levels, basis = torch.linalg.eigh(x.detach())

    def matrix(values: Tensor) -> Inexact[Tensor, "batch d d"]:
        return (basis * values[:, None]) @ dagger(basis)

    def root(square: Tensor, values: Tensor) -> Tensor:
        """The root whose eigenvalues are known. Each Newton step gives it one more derivative.

        Those of an eigendecomposition would be singular where eigenvalues meet.
        """
        result = matrix(values)
        for _ in range(_DERIVATIVES):
            residual = dagger(basis) @ (square - result @ result) @ basis
            change = (residual - residual.detach()) / (values[:, :, None] + values[:, None, :])
            result = result + basis @ change @ dagger(basis)
        return result

    known = factors_of_levels(levels)
    if not x.requires_grad:
        return Factors(*map(matrix, known))
    one = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    saturation = torch.linalg.inv(one + torch.linalg.matrix_power(x, 4))
    for exponent in (2, 4, 8):
        saturation = root(saturation, (1 + levels**4) ** (-1 / exponent))
    s, halves = saturation @ x @ saturation, known.first * (1 + levels**4) ** 0.125
    half = root(one - s / 2, halves)
    over_half, rest = torch.linalg.inv(half), root(one - s, known.no_second * halves)
    no_jump = root(one - s + s @ s / 2, known.no_jump)
    return Factors(no_jump, saturation @ half, rest @ over_half, saturation @ over_half * 0.5**0.5)
