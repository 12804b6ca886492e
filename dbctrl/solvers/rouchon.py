"""The positivity-preserving Kraus step in plain PyTorch: the definition that the kernel follows.

For a step h, with S = Σ √η C dy and U = exp(−iHh/2):

    M = 1 − (h/2) Σ γ (C†C + η C²) + S + S²/2
    ρ → U ρ U†,   ρ → M ρ M† + h Σ γ (1 − η) C ρ C†,   ρ → U ρ U†,   normalise

Weak order 1. Strong order 1 if the monitored channels commute, else ½. It runs on any device.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dbctrl.detection.homodyne import EMPTY
from dbctrl.model.operators import dagger, norm_bound
from dbctrl.model.states import (
    act,
    expect,
    exponential_action,
    join,
    normalise,
    transform,
    weighted,
    weighted_action,
)
from dbctrl.solvers.base import Advance, Model, Solver

_LARGEST_EXPONENTIAL = 32  # above this dimension, kets are turned by a series, with no U formed


class RouchonSolver(Solver):
    name, tape_per_step = "plain", 30

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.strengths = model.rates * model.step  # γh
        self.roots = model.efficiencies[:, : model.records].sqrt()
        self.adjoints = join(dagger(model.operators))
        self.terms = join(model.hamiltonian, model.generators)

    def advance(
        self,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
    ) -> Advance:
        model, monitored = self.model, self.model.records
        steps_per_slot = inputs.shape[1] // coefficients.shape[1]
        slots = coefficients.unbind(1)
        strengths = self.strengths[:, :monitored]
        spread = strengths.clamp(min=torch.finfo(model.real).tiny).sqrt() * (strengths > 0)
        signals, expects = [], []
        for step, given in enumerate(inputs.unbind(1)):
            if step == 0 or (step % steps_per_slot == 0 and coefficients.shape[2]):
                half_turn = self._half_turn(slots[step // steps_per_slot])
            state = half_turn(state)
            # dy = 2√η γ⟨A⟩ h + dW
            mean = 2 * self.roots * strengths * expect(model.operators, state)[:, :monitored]
            dy = given if replaying else mean + spread * given
            state = normalise(half_turn(self._measure(state, dy)))

            if step % model.substeps == 0:  # later substeps' ⟨A⟩ has seen the sample in a replay
                signals.append(mean * model.substeps if replaying else dy)
            elif not replaying:
                signals[-1] = signals[-1] + dy
            if (step + 1) % model.substeps == 0:
                expects.append(expect(model.observables, state))
        return Advance(state, torch.stack(signals, 1), torch.stack(expects, 1))

    def _half_turn(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """The map of U = exp(−iHh/2)."""
        model = self.model
        coefficients = coefficients if coefficients.shape[1] else coefficients[:1]
        angles = torch.nn.functional.pad(coefficients, (1, 0), value=1.0) * (model.step / 2)
        large = model.dimension > _LARGEST_EXPONENTIAL and len(angles) > 1
        if model.ket and (large or self.terms.is_sparse):
            return lambda kets: self._series_turn(angles, kets)
        unitary = torch.linalg.matrix_exp(-1j * weighted(angles, self.terms))
        return lambda state: transform(unitary, state)

    def _series_turn(self, angles: Tensor, kets: Tensor) -> Tensor:
        if not hasattr(self, "_norms"):
            self._norms = angles.new_tensor([norm_bound(term) for term in self.terms])
        size = float((angles.detach().abs() @ self._norms).nan_to_num(0, 0, 0).max())
        return exponential_action(-1j * angles, self.terms, kets, size)

    def _measure(self, state: Tensor, dy: Tensor) -> Tensor:
        model = self.model
        kicks = torch.nn.functional.pad(self.roots * dy, (0, len(model.operators) - model.records))
        seen = self.strengths * model.efficiencies  # ηγh
        lost = self.strengths - seen
        if model.eigenvalues is not None:
            return _measure_in_eigenbasis(state, model.eigenvalues, kicks, seen, lost)
        operators, adjoints = model.operators, self.adjoints
        if model.ket and operators.is_sparse:
            kicked = weighted_action(kicks, operators, state)
            moved = act(operators, state)
            decay = sum(
                seen[:, k, None] * act(join(adjoints[k][None] + operators[k][None]), ket)[:, 0]
                for k, ket in enumerate(moved.unbind(1))
            )
            return state - decay / 2 + kicked + weighted_action(kicks, operators, kicked) / 2

        kick = weighted(kicks, operators)
        if model.exact:
            return _measure_by_exponentials(state, operators, kick, seen, lost)
        decay = weighted(self.strengths, adjoints @ operators) + weighted(
            seen, operators @ operators
        )
        identity = torch.eye(model.dimension, dtype=model.dtype, device=model.device)
        measured = transform(identity - decay / 2 + kick + kick @ kick / 2, state)
        if model.ket:
            return measured
        return measured + (lost[..., None, None] * (operators @ state[:, None] @ adjoints)).sum(1)


def _measure_in_eigenbasis(
    state: Tensor, values: Tensor, kicks: Tensor, seen: Tensor, lost: Tensor
) -> Tensor:
    """M = exp Σ (√η c dy − ηγh c²), then ρ_ij → ρ_ij exp(−½ Σ (1 − η) γh (c_i − c_j)²)."""
    # Centring c on ⟨C⟩ changes only the norm, and keeps an offset in C from costing digits.
    populations = state.abs().square() if state.ndim == 2 else state.diagonal(0, 1, 2).real
    centres = (populations @ values.T).detach()[..., None]
    offsets = values - centres
    exponents = (offsets * (kicks[..., None] - seen[..., None] * (values + centres))).sum(1)
    top = exponents.detach().masked_fill(populations < EMPTY, -1e30).amax(1, keepdim=True)
    factors = torch.where(exponents > top, 0, exponents - top).exp()
    if state.ndim == 2:
        return factors * state
    gaps = (values[:, :, None] - values[:, None, :]).square()
    return factors[:, :, None] * factors[:, None, :] * (-weighted(lost, gaps) / 2).exp() * state


def _measure_by_exponentials(
    state: Tensor, operators: Tensor, kick: Tensor, seen: Tensor, lost: Tensor
) -> Tensor:
    """The same map with no eigenbasis, whose derivative is safe when C itself needs gradients."""
    squares = dagger(operators) @ operators
    exponent = kick - weighted(seen, squares + operators @ operators) / 2
    state = transform(torch.linalg.matrix_exp(exponent), state)
    if state.ndim == 2:
        return state
    identity = torch.eye(state.shape[-1], dtype=state.dtype, device=state.device)
    dissipators = (
        torch.einsum("kab,kcd->kacbd", operators, operators.conj())
        - torch.einsum("kab,cd->kacbd", squares, identity) / 2
        - torch.einsum("ab,kdc->kacbd", identity, squares) / 2
    )
    dephasing = torch.linalg.matrix_exp(weighted(lost, dissipators.flatten(3).flatten(1, 2)))
    return (dephasing @ state.flatten(1)[..., None]).view_as(state)
