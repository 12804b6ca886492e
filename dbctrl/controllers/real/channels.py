"""The channels' part of the split step on given samples, in the form of `real_algebra`.

It follows `solvers.schedule`, and the maps in `detection`.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from dbctrl.controllers.real.algebra import (
    conjugated,
    embedded,
    is_ket,
    matrix_function,
    normalised,
    transformed,
    weight,
)
from dbctrl.detection.base import UNLIKELY
from dbctrl.detection.unmonitored import SERIES_LEVELS, ExactDecay, factors_of_levels, series_plan
from dbctrl.solvers.base import Model
from dbctrl.solvers.schedule import Schedule

_RARE = 1e-9  # the chance of more clicks or jumps in a step than the copy can count
_FAINTEST = -30.0  # an exponent, so that a wild sample against an eigenstate leaves a state
_UNLIMITED_JUMPS = 4.0  # γh‖C‖², assumed for a displacement that has no limit


class _Maps(NamedTuple):
    """The matrices of one step, each with a leading axis for the trajectory or for all."""

    operators: Tensor  # √η C
    strengths: Tensor  # γh
    dampings: Tensor  # E of the homodyne channels, then of each counted one
    unmonitored: Tensor  # its Kraus operators; for a series, X/2 and then each √(γh(1 − η)) C
    generator: Tensor  # −iHh/2, of the Hamiltonian that displacements add


def _jump_factor(which: int, x: np.ndarray) -> np.ndarray:
    return factors_of_levels(torch.from_numpy(x))[which].numpy()


class _Superoperator(nn.Module):
    """`ExactDecay`: each real number of the result is a weighted sum of a few of the state's."""

    places: Tensor
    weights: Tensor

    def __init__(self, decay: ExactDecay) -> None:
        super().__init__()
        (rows, columns, values), n = decay.entries(), decay.dimension**2
        matrix = sparse.csr_array((values[0].detach().numpy(), (rows, columns)), (n, n))
        parts = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        real = sparse.block_array(parts, format="csr")
        real.data[abs(real.data) < _RARE] = 0
        real.eliminate_zeros()
        counts = np.diff(real.indptr)
        ranks = np.arange(counts.max())
        entries = (real.indptr[:-1, None] + ranks).clip(0, real.nnz - 1)
        weights = real.data[entries] * (ranks < counts[:, None])
        self.register_buffer("places", torch.from_numpy(real.indices[entries]).long())
        self.register_buffer("weights", torch.from_numpy(weights).double())

    def forward(self, state: Tensor) -> Tensor:
        d = state.shape[2] // 2
        parts = (state[:, :, :d].flatten(1)[:, self.places] * self.weights).sum(2)
        return embedded(*parts.unflatten(1, (2 * d, d)).split(d, 1))


class RealChannels(nn.Module):
    """`reach` bounds each control. Functions of time are stored for `periods` periods."""

    operators: Tensor  # [step or 1, channel, 2d, 2d]; the last row serves all later steps
    strengths: Tensor  # [step or 1, channel]
    efficiencies: Tensor
    dark: Tensor  # rh
    values: Tensor  # the eigenvalues of the channels that have the exact map, [exact, 2d]
    steering: Tensor  # from the controls to each channel's (γh, φ, Re u, Im u)
    offsets: Tensor  # what Re u and Im u have beside that
    units: Tensor  # 1 and i

    def __init__(self, model: Model, reach: Tensor, periods: int) -> None:
        super().__init__()
        self.varies, self.exact, self.records = model.varies, model.exact, model.records
        fixed = model.fixed_decay()
        self.decay = _Superoperator(fixed) if isinstance(fixed, ExactDecay) else None
        self.counted, self.lossy = model.columns.counted, [] if self.decay else model.lossy
        self.homodyne, self.wait = [] if self.exact else model.columns.diffusive, model.wait
        self.period = model.period
        eye = torch.eye(model.dimension, dtype=model.dtype)
        constants = self._steering(model, periods) | {
            "efficiencies": model.efficiencies[0],
            "dark": model.dark_rates[0] * model.step,
            "values": model.operators[: self.exact].diagonal(0, 1, 2).real.repeat(1, 2),
            "units": embedded(torch.stack([eye, 1j * eye])),
        }
        for name, value in constants.items():
            self.register_buffer(name, value.detach().clone())
        jumps = self._largest_jumps(reach)
        bounds = (jumps @ self.efficiencies, jumps @ (1 - self.efficiencies))
        detected, undetected = (float(bound) if self.varies else None for bound in bounds)
        self.damping = matrix_function(lambda x: np.exp(-x / 4), detected)
        by_series = self.lossy and fixed is None and model.dimension <= SERIES_LEVELS
        self.series = series_plan(2 * (undetected or 0), _RARE) if by_series else None
        self.jump_factors = [
            matrix_function(functools.partial(_jump_factor, k), undetected) for k in range(4)
        ]
        self.most_clicks = [_most_clicks(float(jumps[k] + self.dark[k])) for k in self.counted]
        self.largest_generator = float(jumps.sum()) / 2 * self.compensates
        if not self.varies:
            none = reach.new_zeros(1, 0)
            for name, value in self._computed(none, none)._asdict().items():
                self.register_buffer(f"fixed_{name}", value)

    def _steering(self, model: Model, periods: int) -> dict[str, Tensor]:
        system, operators, rates = model.system, model.operators[None], model.rates
        steering = rates.new_zeros(4, len(system.controls), len(model.order))
        offsets = steering[:2, 0] if steering.shape[1] else rates.new_zeros(2, len(model.order))
        self.sets_rates = self.sets_phases = self.displaces = self.compensates = False
        if model.varies:
            plan = Schedule(model)
            self.sets_rates, self.sets_phases = plan.sets_rates, plan.sets_phases
            self.displaces, self.compensates = plan.displaces, plan.compensates
            steering = torch.stack(
                [plan.rates * model.step, plan.phases, plan.shifts.real, plan.shifts.imag]
            )
            offsets = torch.stack([plan.offsets.real, plan.offsets.imag])
            if system.channels_vary:
                series, values = zip(*plan.in_time(0, periods), strict=True)
                rates = torch.cat(values)
                operators = torch.stack(series) if system.operators_vary else operators
        strengths = rates * model.step * ~steering[0].any(0)
        return {
            "operators": embedded(operators),
            "strengths": strengths,
            "steering": steering,
            "offsets": offsets,
        }

    def _largest_jumps(self, reach: Tensor) -> Tensor:
        """A bound on γh‖C + u‖² of each channel."""
        moves = (self.steering.abs() * reach[:, None]).nan_to_num(0, math.inf).sum(1)
        shifts = (moves[2:] + self.offsets.abs()).norm(dim=0)
        sizes = torch.linalg.matrix_norm(self.operators, 2).amax(0) + shifts
        jumps: Tensor = (self.strengths.amax(0) + moves[0]) * sizes.square()
        return jumps.nan_to_num(0, _UNLIMITED_JUMPS)

    def share(self, amplitudes: Tensor) -> Tensor:
        """Of its longest time that a wait takes, [batch, 1]."""
        assert self.wait is not None
        time = amplitudes @ self.wait.weights.to(amplitudes)[:, None] + float(self.wait.constant)
        return time.clamp(min=0) / self.period

    def maps(self, amplitudes: Tensor, step: Tensor) -> _Maps:
        if self.varies:
            return self._computed(amplitudes, step)
        return _Maps(*(getattr(self, f"fixed_{name}") for name in _Maps._fields))

    def _computed(self, amplitudes: Tensor, step: Tensor) -> _Maps:
        c, strengths = (
            table[step.clamp(0, len(table) - 1).long()] if len(table) > 1 else table
            for table in (self.operators, self.strengths)
        )
        one, i = self.units
        generator = 0 * one
        if self.sets_rates:
            strengths = strengths + (amplitudes @ self.steering[0]).clamp(min=0)
        if self.wait:
            strengths = strengths * self.share(amplitudes)
        if self.sets_phases:
            phases = (amplitudes @ self.steering[1])[..., None, None]
            c = phases.cos() * c - phases.sin() * (i @ c)
        weights = strengths[..., None, None]
        if self.displaces:
            re, im = (
                (amplitudes @ self.steering[2 + k] + self.offsets[k])[..., None, None]
                for k in (0, 1)
            )
            if self.compensates:
                half = (weights / 4 * (re * c - im * (i @ c))).sum(1)
                generator = half.transpose(1, 2) - half
            c = c + re * one + im * i
        decays, shares = weights * (c.transpose(2, 3) @ c), self.efficiencies[:, None, None]
        groups = [self.homodyne] * bool(self.homodyne) + [[k] for k in self.counted]
        dampings = unmonitored = decays[:, :0]
        if groups:
            dampings = self.damping(
                torch.stack([(shares * decays)[:, g].sum(1) for g in groups], 1)
            )
        if self.lossy:
            total = ((1 - shares) * decays)[:, self.lossy].sum(1, keepdim=True)
            jumps = (((1 - shares) * weights).sqrt() * c)[:, self.lossy]
            unmonitored = torch.cat([total / 2, jumps], 1)
            if not self.series:
                no_jump, first, no_second, second = (f(total) for f in self.jump_factors)
                twice = ((jumps @ second)[:, :, None] @ (jumps @ first)[:, None]).flatten(1, 2)
                unmonitored = torch.cat([no_jump, no_second @ jumps @ first, twice], 1)
        return _Maps(shares.sqrt() * c, strengths, dampings, unmonitored, generator)

    def forward(self, state: Tensor, maps: _Maps, samples: Tensor) -> Tensor:
        """`samples` are the step's increments and whole counts. The result is not normalised."""
        dampings = iter(maps.dampings.unbind(1) if self.homodyne or self.counted else ())
        if self.exact:
            state = self._diagonal(state, maps.strengths[:, : self.exact], samples)
        if self.homodyne:
            c, damping = maps.operators[:, self.homodyne], next(dampings)
            s = (samples[:, self.homodyne, None, None] * c).sum(1)
            squares = (maps.strengths[:, self.homodyne, None, None] * (c @ c)).sum(1)
            state = transformed(
                damping @ (self.units[0] + s + (s @ s - squares) / 2) @ damping, state
            )
        for k, most, damping in zip(self.counted, self.most_clicks, dampings, strict=True):
            c, state = (
                maps.strengths[:, k, None, None].sqrt() * maps.operators[:, k],
                transformed(damping, state),
            )
            for number in range(most):
                clicked = transformed(c, state)
                clicked = clicked if is_ket(state) else clicked + self.dark[k] * state
                happens = (samples[:, k, None, None] > number + 0.5) & (weight(clicked) > UNLIKELY)
                state = normalised(torch.where(happens, clicked, state))
            state = transformed(damping, state)
        if self.decay:
            return self.decay.forward(state)
        if not self.series:
            return conjugated(maps.unmonitored, state[:, None]).sum(1) if self.lossy else state
        (pieces, degree), decay = self.series, maps.unmonitored[:, 0]
        for _ in range(pieces):
            term = state
            for order in range(1, degree + 1):
                jumps = conjugated(maps.unmonitored[:, 1:], term[:, None]).sum(1)
                term = (jumps - decay @ term - term @ decay) / (order * pieces)
                state = state + term
        return state

    def _diagonal(self, state: Tensor, strengths: Tensor, samples: Tensor) -> Tensor:
        values, shares = self.values, self.efficiencies[: self.exact]
        if self.records:
            slopes = (shares.sqrt()[:, None] * values)[: self.records]
            exponents = samples[:, : self.records] @ slopes - (shares * strengths) @ values.square()
            factors = (exponents - exponents.amax(1, keepdim=True)).clamp(min=_FAINTEST).exp()
            state = factors[:, :, None] * state
            if is_ket(state):
                return state
            state = state * factors[:, None, :]
        gaps = (values[:, :, None] - values[:, None, :]).square()
        return state * (((shares - 1) / 2 * strengths)[..., None, None] * gaps).sum(1).exp()


def _most_clicks(mean: float) -> int:
    """The count beyond which Poisson's law of this mean leaves next to nothing."""
    chances = (
        n * math.log(max(mean, 1e-300)) - mean - math.lgamma(n + 1) for n in itertools.count()
    )
    return next(n for n, log in enumerate(chances) if n > mean + 2 and log < math.log(_RARE)) - 1
