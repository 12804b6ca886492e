"""Waits in closed form, where nothing is monitored, and H and each C†C are diagonal.

That covers decay, heating and dephasing under any detuning, Kerr term or dispersive shift. Both
forms are exact for any number of jumps, so they take no substeps.
"""

import functools
import math
from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.detection.base import pick, uniform
from dbctrl.detection.channels import have_diagonal_decay
from dbctrl.model.convert import to_numpy
from dbctrl.model.span import is_diagonal
from dbctrl.model.states import Kets, States, act, join, populations
from dbctrl.model.structure import FEW_LEVELS, overlaps
from dbctrl.model.timing import Evolution
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.noise import Noise

Bands = dict[int, np.ndarray]  # ρ[i, j] → Σ_k band_k[i, j] ρ[i + k, j + k]

_NEGLIGIBLE = 1e-13  # a band's largest entry
_MOST_BANDS = 64  # with more, the stepped solvers are faster
_NEWTON_STEPS = 60


def closed_form(model: Model) -> Solver | None:
    """For a model that stands for one evolution, if it has one and gains by it."""
    is_large = model.dimension > FEW_LEVELS and bool(model.system.cycle)
    is_large = is_large and model.spec.solver == "kraus"
    if model.ket:
        gains = len(model.operators) or is_large
        return JumpSolver(model) if gains and _is_diagonal(model) else None
    decay = BandedDecay.of(model) if is_large else None
    return BandedSolver(model, decay) if decay else None


def _is_diagonal(model: Model) -> bool:
    system, terms = model.system, (model.hamiltonian, model.generators, model.operators)
    if model.records or system.time_dependent or system.channels_steered:
        return False
    if any(term.requires_grad for term in terms) or model.basis is not None:
        return False
    diagonal = all(not term.any() or is_diagonal(term) for term in terms[:2])
    return diagonal and all(have_diagonal_decay(model.operators))


def _diagonals(operators: Tensor) -> Tensor:
    ones = torch.ones(1, operators.shape[-1], dtype=operators.dtype, device=operators.device)
    return act(operators, ones)[0].real


class JumpSolver(Solver):
    """Kets, with every jump drawn at its own time and shown to nobody.

    Between jumps ψ → exp(−(iH + ½ Σ γC†C) t) ψ, and the next comes when its square norm has fallen
    to a uniform number. That norm is also the density of the draws, whose gradient is needed.
    """

    name, tape_per_step = "plain", 3

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        operators = model.operators.to_sparse().coalesce()
        which, rows, columns = operators.indices()  # each row of a C has at most one entry
        self.entries = operators.values().new_zeros(operators.shape[:2])
        self.sources = columns.new_zeros(operators.shape[:2])
        self.entries[which, rows], self.sources[which, rows] = operators.values(), columns
        sizes = self.entries.abs().square()
        self.squares = torch.zeros_like(sizes).scatter_add(1, self.sources, sizes)  # of each C†C
        self.energies = _diagonals(join(model.hamiltonian, model.generators))
        self.is_steady = not (model.wait or self.energies[1:].any())

    @functools.cached_property
    def _steady(self) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            return self._exponents(self.model.rates.new_zeros(1, len(self.model.generators)))

    def _exponents(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """γt of each channel, and the exponent of each level for the whole wait, and its factor."""
        model = self.model
        time = cast(Evolution, model.stages[0]).time(model.amplitudes(coefficients))[:, None]
        energies, strengths = (
            self.energies[0] + coefficients @ self.energies[1:],
            model.rates * time,
        )
        parts = torch.broadcast_tensors(strengths @ self.squares / -2, -time * energies)
        exponents = torch.complex(*parts)
        return strengths, exponents, exponents.exp()

    def _uniforms(self, period: int, jump: int) -> Tensor:
        """For that jump's time and channel, [batch, 2]."""
        model = self.model
        noise = cast(Noise, model.spec.noise).for_purpose("jump", repr(model.begins), jump)
        normals = noise.draw(period, 1, 2, model.spec.solver != "plain")[:, 0]
        return uniform(normals.flatten()).view(-1, 2).to(model.device)

    def advance(self, state: States, block: Block) -> Advance:
        batch, signal = len(state), block.inputs[:, :1, :0]
        is_steady = self.is_steady and not self.model.rates.requires_grad
        found = self._steady if is_steady else self._exponents(block.coefficients[:, 0])
        strengths, exponents, factors = (part.expand(batch, -1) for part in found)
        after = state * factors
        if not len(self.entries):
            return Advance(after, signal, signal)
        rows = torch.arange(batch, device=state.device)
        left = torch.ones(batch, dtype=torch.float64, device=state.device)  # of the wait
        ends: list[tuple[Tensor, Kets, Tensor]] = []  # after each round of jumps
        chances = latest = overlaps(after, after)
        while True:
            draws = self._uniforms(block.first_period, len(ends))[rows]
            if not len(jumping := (latest < draws[:, 0]).nonzero()[:, 0]):
                break
            rows, state, left, draws = (values[jumping] for values in (rows, state, left, draws))
            own = exponents[rows]
            time = _time_of_jump(populations(state), -2 * own.real, draws[:, 0]).minimum(left)
            state = self._jumped(
                state * (own * time[:, None].to(own)).exp(), strengths[rows], draws
            )
            left = left - time
            end = state * (own * left[:, None].to(own)).exp()
            ends.append((rows, end, latest := overlaps(end, end)))
        if ends:
            after, chances = after.clone(), chances.clone()
        for rows, end, latest in ends:
            after[rows], chances[rows] = end, latest
        return Advance(after * chances.rsqrt()[:, None], signal, signal, chances.log()[:, None])

    def _jumped(self, kets: Kets, strengths: Tensor, draws: Tensor) -> Kets:
        """√γ Cψ for a drawn channel. Its norm is 1, and has the gradient that it had."""
        weights = (populations(kets) @ self.squares.T * strengths).detach()
        channels = pick(weights / weights.sum(1, keepdim=True), draws[:, 1])
        scale = strengths.gather(1, channels[:, None]) / weights.gather(1, channels[:, None])
        return kets.gather(1, self.sources[channels]) * self.entries[channels] * scale.sqrt()


def _time_of_jump(filled: Tensor, rates: Tensor, draws: Tensor) -> Tensor:
    """The t with Σ p exp(−Γt) = draw. The logarithm is convex, so Newton never overshoots."""
    p, gamma, goal = (to_numpy(part).astype(float) for part in (filled, rates, draws.log()))
    time, terms = np.zeros(len(p)), p
    for _ in range(_NEWTON_STEPS):
        total = terms.sum(1)
        if not abs(gap := np.log(total) - goal).max() > 1e-9:
            break
        time = time + gap * total / np.einsum("bi,bi->b", terms, gamma)
        terms = p * np.exp(-gamma * time[:, None])
    return torch.from_numpy(time).to(draws.device)


class BandedDecay:
    """exp(𝓛t) on density matrices, where each C moves every level by the same number.

    k jumps then move ρ by a whole number of places along its diagonals. For photon loss the bands
    are the binomial weights.
    """

    def __init__(self, bands: Bands, dtype: torch.dtype, device: torch.device) -> None:
        self.bands = {k: torch.from_numpy(band).to(device, dtype) for k, band in bands.items()}
        self.size = len(bands[0])

    @classmethod
    def of(cls, model: Model) -> "BandedDecay | None":
        if model.wait or len(model.rates) > 1 or model.rates.requires_grad:
            return None
        if not _is_diagonal(model) or model.generators.any():
            return None
        operators = to_numpy(model.operators.to_dense()).astype(complex)
        moves = [np.unique(np.diff(c.nonzero(), axis=0)) for c in operators]
        if any(len(move) > 1 for move in moves):
            return None
        strengths = to_numpy(model.rates)[0].astype(float) * model.period
        energies = to_numpy(_diagonals(model.hamiltonian)).astype(float) * model.period
        rows = np.concatenate([energies, operators.sum(2) * np.sqrt(strengths)[:, None]])
        bands = _exponential(rows.tobytes(), tuple(int(move.sum()) for move in moves))
        least = torch.finfo(model.real).eps / 10
        kept = {k: band for k, band in (bands or {}).items() if not k or abs(band).max() > least}
        return cls(kept, model.dtype, model.device) if kept else None

    def __call__(self, rho: Complex[Tensor, "batch d d"]) -> Complex[Tensor, "batch d d"]:
        copies = rho.shape[-1] // self.size
        parts = rho.reshape(len(rho), copies, self.size, copies, self.size)
        return cast(Tensor, _Shifts.apply(parts, self.bands, False)).view(rho.shape)


class _Shifts(torch.autograd.Function):
    """A linear map needs no tape: its gradient is its adjoint."""

    @staticmethod
    def forward(ctx: Any, rho: Tensor, bands: dict[int, Tensor], adjoint: bool) -> Tensor:
        ctx.bands, ctx.adjoint = bands, adjoint
        weights = {k: (band.conj() if adjoint else band)[:, None] for k, band in bands.items()}
        out = (rho * weights.pop(0)).contiguous()
        for k, band in weights.items():
            near, far = _overlap(k, len(band))
            to, of = (far, near) if adjoint else (near, far)
            out[:, :, to, :, to].addcmul_(rho[:, :, of, :, of], band[near, :, near])
        return out

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _Shifts.apply(gradient, ctx.bands, not ctx.adjoint), None, None


def _overlap(k: int, d: int) -> tuple[slice, slice]:
    """The levels i for which i + k is one too, and those."""
    return slice(max(-k, 0), max(d - max(k, 0), 0)), slice(max(k, 0), max(d + min(k, 0), 0))


def _composed(later: Bands, earlier: Bands, scale: float = 1.0) -> Bands:
    total: Bands = {}
    for k, second in later.items():
        near, far = _overlap(k, len(second))
        for j, first in earlier.items():
            band = total.setdefault(k + j, np.zeros_like(first))
            band[near, near] += second[near, near] * first[far, far]
    return {k: b * scale for k, b in total.items() if not k or abs(b).max() * scale > _NEGLIGIBLE}


@functools.lru_cache(32)
def _exponential(numbers: bytes, moves: tuple[int, ...]) -> Bands | None:
    """By scaling and squaring. The numbers are Ht, and each row's entry of each √(γt) C."""
    rows = np.frombuffer(numbers, complex).reshape(1 + len(moves), -1)
    while rows.shape[1] % 2 == 0 and np.array_equal((halves := np.split(rows, 2, 1))[0], halves[1]):
        rows = halves[0]  # a qubit on the left that takes no part, as a memory's reference
    decay = sum(np.roll(abs(c) ** 2, k) for k, c in zip(moves, rows[1:], strict=True))
    drift = -1j * rows[0] - decay / 2
    generator = {0: drift[:, None] + drift.conj()}
    for k, c in zip(moves, rows[1:], strict=True):
        generator[k] = generator.get(k, 0) + np.outer(c, c.conj())
    halvings = math.ceil(math.log2(max(sum(abs(band).max() for band in generator.values()), 1)))
    total = term = {0: np.ones_like(generator[0])}
    order = 0
    while max(abs(band).max() for band in term.values()) > _NEGLIGIBLE:
        order += 1
        term = _composed(generator, term, 0.5**halvings / order)
        total = {k: total.get(k, 0) + term.get(k, 0) for k in {*total, *term}}
        if len(total) > _MOST_BANDS:
            return None
    for _ in range(halvings):
        if len(total := _composed(total, total)) > _MOST_BANDS:
            return None
    return total


class BandedSolver(Solver):
    name, tape_per_step = "plain", 0

    def __init__(self, model: Model, decay: BandedDecay) -> None:
        super().__init__(model)
        self.decay = decay

    def advance(self, state: States, block: Block) -> Advance:
        signal = block.inputs[:, :1, :0]
        return Advance(self.decay(state), signal, signal)
