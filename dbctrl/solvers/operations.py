"""Gates and Kraus operators in a model's precision, for given amplitudes."""

import weakref
from typing import NamedTuple, Self, cast

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.control import Control
from dbctrl.model.measurement import Gate, Kraus, Measurement, Operation
from dbctrl.model.operators import dagger, trace
from dbctrl.model.span import is_diagonal, shared_eigenbasis
from dbctrl.model.states import States
from dbctrl.model.structure import FEW_LEVELS, Blocks, Layout, Local
from dbctrl.solvers.base import Model

Amplitudes = Float[Tensor, "#batch control"]

_SAME = 1e-12  # the relative difference of two operators that counts as none


class Spectrum(NamedTuple):
    """Generators that one basis V serves, so that no trajectory needs a matrix exponential.

    They commute, or else each is c A + c* A† for one A that moves every level by the same k. Then
    their sum is R |c| (A + A†) R†, with R = exp(i n arg c / k) on level n. Displacements, squeezes
    and the rotations of a spin are of this kind.
    """

    basis: Blocks
    values: Tensor  # [n, before, after, size], of each generator or of A + A†
    ladder: Blocks | None = None  # A
    weights: Tensor | None = None  # each generator's c
    turns: Tensor | None = None  # n / k

    @classmethod
    def of(cls, generators: Blocks) -> Self | None:
        if (basis := shared_eigenbasis(generators.flatten(0, 2))) is not None:
            return cls._in_basis(generators, basis)
        lower = generators.tril().flatten(1)
        which, place = divmod(int(lower.abs().argmax()), lower.shape[1])
        ladder, weights = lower[which] / lower[which, place], lower[:, place]
        if (weights[:, None] * ladder - lower).abs().max() > _SAME * weights.abs().max():
            return None
        ladder = ladder.view_as(generators[:1])
        moves = ladder.nonzero()[:, -2:].diff().unique()
        if len(moves) > 1 or not moves.all():
            return None
        turns = torch.arange(ladder.shape[-1], device=moves.device) / -moves.double()
        both = ladder + dagger(ladder)
        basis = shared_eigenbasis(both.flatten(0, 2))
        found = cls._in_basis(both, torch.linalg.eigh(both[0])[1] if basis is None else basis)
        return found._replace(ladder=ladder, weights=weights, turns=turns)

    @classmethod
    def _in_basis(cls, generators: Blocks, basis: Tensor) -> Self:
        values = (dagger(basis) @ generators @ basis).diagonal(0, -2, -1).real
        basis = basis.expand(1, *(1, 1)[: 4 - basis.ndim], *basis.shape)
        return cls(basis if basis.imag.any() else basis.real.contiguous(), values)

    def to(self, dtype: torch.dtype) -> Self:
        def own(part: Tensor | None) -> Tensor | None:
            return part if part is None else part.to(dtype if part.is_complex() else real)

        real = dtype.to_real()
        return cast(Self, Spectrum._make(map(own, self)))

    def factors(self, angles: Float[Tensor, "batch n"]) -> tuple[list[Blocks], Tensor | None]:
        """exp(−i Σ u G), in the order in which they act, and a zero that carries a gradient.

        arg c has no slope at c = 0. There the gradient is that of 1 − i(zA + z*A†), for that zero.
        """
        basis, back = self.basis, dagger(self.basis)
        if self.weights is None or self.turns is None:
            return [back, _phases(-torch.tensordot(angles, self.values, 1)), basis], None
        c, zero = angles.to(self.weights.dtype) @ self.weights, None
        # Rounding spoils the slope of arg c by ε/|c|, and the generator's is off by |c|.
        near = c.detach().abs() * self.values.abs().max() < torch.finfo(angles.dtype).eps ** 0.5
        if c.requires_grad and near.any():
            c, zero = torch.where(near, c.detach(), c), near * (c - c.detach())
        rotation = _phases(c.angle()[:, None, None, None] * self.turns)
        middle = _phases(-c.abs()[:, None, None, None] * self.values)
        return [rotation.conj(), back, middle, basis, rotation], zero


_Structure = tuple[Layout, Blocks, Spectrum | None]
_known: weakref.WeakKeyDictionary[Gate, tuple[object, _Structure]] = weakref.WeakKeyDictionary()


def _phases(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _exponential(exponents: Blocks) -> Blocks:
    if exponents.shape[-1] == 1:
        return exponents.exp()
    if exponents.shape[-1] != 2:
        return torch.linalg.matrix_exp(exponents)
    # exp(m + A) = exp(m) (cos θ + A sin θ / θ), for a traceless A with A² = −θ².
    identity = torch.eye(2, device=exponents.device)
    mean = trace(exponents)[..., None, None] / 2
    traceless = exponents - mean * identity
    squares = torch.view_as_real(traceless).square().sum((-3, -2, -1))[..., None, None] / 2
    angle = (squares + torch.finfo(squares.dtype).eps ** 2).sqrt()
    return mean.exp() * (angle.cos() * identity + angle.sin() / angle * traceless)


def _structure(gate: Gate) -> _Structure:
    """Remembered for a large gate, until one of its tensors changes."""
    tensors = [*gate.parameters(), *gate.buffers()]
    is_kept = gate.dimension > FEW_LEVELS and not any(t.requires_grad for t in tensors)
    versions = [(t.device, t._version) for t in tensors if is_kept]
    if is_kept and gate in _known and _known[gate][0] == versions:
        return _known[gate][1]
    layout = Layout.of(operators := gate.operators)
    blocks = layout.blocks(operators)
    is_large = gate.dimension > FEW_LEVELS and layout.shape[1] > 2 and not blocks.requires_grad
    found = layout, blocks, Spectrum.of(blocks) if is_large and gate.angles else None
    if is_kept:
        _known[gate] = versions, found
    return found


class GateUnitary:
    """exp(−i Σ u G), taken on each block of levels that the generators join."""

    def __init__(self, gate: Gate, model: Model) -> None:
        (self.layout, blocks, spectrum), self.fixed = _structure(gate), None
        self.generators = blocks.to(model.device, model.dtype)
        self.spectrum = (
            spectrum.to(model.dtype) if spectrum and model.spec.solver != "plain" else None
        )
        self.angles = [
            model.system.control_index(u)
            if isinstance(u, Control)
            else u.to(model.real).reshape(-1)
            for u in gate.angles
        ]
        if not self.angles:
            self.fixed = Local(self.layout, self.generators)
        elif not gate.controls and not (self.spectrum and model.ket and gate.ensemble_sizes):
            self.fixed = self(model.rates.new_zeros(1, 0))

    def _angles(self, amplitudes: Amplitudes) -> Float[Tensor, "#batch n"]:
        columns = (amplitudes[:, u] if isinstance(u, int) else u for u in self.angles)
        return torch.stack(torch.broadcast_tensors(*columns), 1)

    def __call__(self, amplitudes: Amplitudes) -> Local:
        if self.fixed is not None:
            return self.fixed
        angles, generators = self._angles(amplitudes), self.generators
        if self.layout.shape[1] == 1 and not generators.requires_grad:
            return Local(self.layout, _phases(-torch.tensordot(angles, generators.real, 1)))
        if self.spectrum is None:
            exponents = torch.tensordot(-1j * angles, generators, 1)
            return Local(self.layout, _exponential(exponents))
        factors, zero = self.spectrum.factors(angles)
        blocks = torch.eye(generators.shape[-1]).to(generators)
        if zero is not None:
            term = zero.view(-1, 1, 1, 1, 1) * cast(Tensor, self.spectrum.ladder)
            blocks = blocks - 1j * (term + dagger(term))
        for factor in factors:
            blocks = factor[..., None] * blocks if factor.ndim == 4 else factor.to(blocks) @ blocks
        return Local(self.layout, blocks)

    def apply(self, amplitudes: Amplitudes, states: States) -> States:
        if self.fixed is not None or self.spectrum is None or states.ndim == 3:
            return self(amplitudes)(states)
        factors, zero = self.spectrum.factors(self._angles(amplitudes))
        if zero is not None and (ladder := self.spectrum.ladder) is not None:
            up, down = (Local(self.layout, a).on_kets(states) for a in (ladder, dagger(ladder)))
            states = states - 1j * (up * zero[:, None] + down * zero.conj()[:, None])
        for factor in factors:
            states = Local(self.layout, factor).on_kets(states)
        return states


class KrausOperators:
    """A measurement's operators and confusion matrix."""

    def __init__(self, measurement: Measurement, model: Model) -> None:
        self.measurement, self.model = measurement, model
        self.places = [model.system.control_index(control) for control in measurement.controls]
        fixed = None if self.places else measurement.kraus().to(model.device, model.dtype)
        self.fixed: Kraus | list[Local] | None = fixed
        if fixed is not None and fixed.ndim == 4 and not fixed.requires_grad:
            if is_diagonal(fixed):
                self.fixed = fixed.diagonal(0, 2, 3).contiguous()
            elif len(fixed) == 1 and model.dimension > FEW_LEVELS:
                self.fixed = Local.each(fixed[0])
        self.confusion = confusion = measurement.confusion
        if confusion is not None:
            self.confusion = confusion.to(model.device, model.real).reshape(
                -1, *confusion.shape[-2:]
            )

    def __call__(self, amplitudes: Amplitudes) -> Kraus | list[Local]:
        if self.fixed is not None:
            return self.fixed
        values = [amplitudes[:, place].double() for place in self.places]
        return self.measurement.kraus(values).to(self.model.dtype)


def operators_of(step: Operation, model: Model) -> GateUnitary | KrausOperators:
    if isinstance(step, Gate):
        return GateUnitary(step, model)
    return KrausOperators(cast(Measurement, step), model)
