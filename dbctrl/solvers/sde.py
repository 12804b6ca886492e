"""The Stratonovich equation of a monitored system as a torchsde module."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from dbctrl.errors import InputError, warn
from dbctrl.geometry.calculus import safe_root
from dbctrl.model.convert import as_states
from dbctrl.model.operators import dagger, multiply, projector, trace
from dbctrl.model.states import act, expect, join, weighted, weighted_action
from dbctrl.model.system import System, require_system

_LARGEST_ENTRY = 2.0  # a density matrix's are at most 1


class Equation:
    """Drift and diffusion of the normalised state, on packed real vectors.

        dρ̃ = −i[H,ρ̃] dt + Σ γ (𝓓[C] − ½η 𝓗²)ρ̃ dt + Σ √η 𝓗ρ̃ ∘ dy,   ρ = ρ̃ / Tr ρ̃

    with 𝓗ρ = Cρ + ρC†. A packed vector is the state's real and imaginary parts, then ∫dy of each
    monitored channel. `rates` and `efficiencies` are [trajectory or 1, channel].
    """

    def __init__(
        self,
        operators: Tensor,
        rates: Tensor,
        efficiencies: Tensor,
        ket: bool,
        monitored: list[int],
    ) -> None:
        self.operators, self.ket, self.monitored = join(operators), ket, monitored
        self.adjoints = join(dagger(operators))
        rates, efficiencies = torch.broadcast_tensors(rates, efficiencies)
        self.rates, self.efficiencies = rates, efficiencies
        self.roots = safe_root(efficiencies)
        self.shape = (operators.shape[-1],) * (1 if ket else 2)
        pairs = zip(self.adjoints, self.operators, strict=True)
        products = [join(multiply(adj, op)[None], multiply(op, op)[None]) for adj, op in pairs]
        self.products = join(*products) if products else self.operators
        self.decay = -torch.stack([rates, rates * efficiencies], -1).flatten(1) / 2

    def pack(self, states: Tensor, records: Tensor) -> Tensor:
        return torch.cat([torch.view_as_real(states.resolve_conj()).flatten(1), records], 1)

    def state(self, y: Tensor) -> Tensor:
        parts = y[..., : y.shape[-1] - len(self.monitored)].unflatten(-1, (*self.shape, 2))
        return torch.complex(parts[..., 0], parts[..., 1])

    def record(self, y: Tensor) -> Tensor:
        return y[..., y.shape[-1] - len(self.monitored) :]

    def current(self, state: Tensor) -> Tensor:
        """The mean of dy/dt, 2√η γ⟨A⟩, [batch, channel]."""
        means = expect(self.operators, state)
        return 2 * self.roots * self.rates * (means / _squared_norm(state) if self.ket else means)

    def drift(self, state: Tensor, weights: Tensor, terms: Tensor, current: Tensor) -> Tensor:
        """For H = Σ weights × terms, and the part of dy/dt that is not noise."""
        parts = [(-1j * weights, terms), (self.decay, self.products)]
        parts.append((self.roots * current, self.operators))
        if self.ket:
            change = torch.stack([weighted_action(w, ops, state) for w, ops in parts]).sum(0)
        else:
            change = functools.reduce(torch.add, (weighted(w, ops) for w, ops in parts)) @ state
            jumps = self.operators @ state[:, None] @ self.adjoints
            lost = self.rates * (1 - self.efficiencies)
            change = change + (lost[..., None, None] * jumps).sum(1) / 2
        return self.pack(self._tangent(change, state), current[:, self.monitored])

    def diffusion(self, state: Tensor) -> Tensor:
        """[batch, packed, noise] for unit Brownian motions; one idle noise if none is monitored."""
        kicks = act(self.operators, state) if self.ket else self.operators @ state[:, None]
        spreads = safe_root(self.rates).expand(len(state), -1)
        sizes = (self.roots * spreads).view(*spreads.shape, *[1] * len(self.shape))
        changes = self._tangent(kicks, state[:, None]) * sizes
        records = spreads.diag_embed()[:, :, self.monitored]
        columns = torch.cat([torch.view_as_real(changes).flatten(2), records], 2)[:, self.monitored]
        return (columns if self.monitored else nn.functional.pad(columns, (0, 0, 0, 1))).mT

    def _tangent(self, change: Tensor, state: Tensor) -> Tensor:
        """From Kψ or Kρ to the change of the normalised state."""
        if self.ket:
            along = (state.conj() * change).sum(-1, keepdim=True).real
            return change - along / _squared_norm(state) * state
        change = change + dagger(change)
        return change - (trace(change).real / trace(state).real)[..., None, None] * state


def _squared_norm(kets: Tensor) -> Tensor:
    return (kets.conj() * kets).real.sum(-1, keepdim=True)


class MonitoredSDE(nn.Module):
    """A `System` with no feedback, ready for `torchsde.sdeint`.

    torchsde needs a real state, so `initial` packs one, and `state` and `record` unpack the result.
    No method of torchsde keeps ρ positive; `simulate` does.

    Args:
        system: the system.
        ket: integrate kets, which needs every η to be 1, in place of density matrices.

    Example:
        >>> import torchsde
        >>> X, Z = dbctrl.pauli("X"), dbctrl.pauli("Z")
        >>> sde = dbctrl.MonitoredSDE(dbctrl.System(X, [dbctrl.Channel(Z, efficiency=0.7)]))
        >>> ys = torchsde.sdeint(sde, sde.initial([1, 0], 5), [0, 0.1], method="heun", dt=0.01)
        >>> sde.state(ys).shape  # [time, trajectory, d, d]
        torch.Size([2, 5, 2, 2])
    """

    noise_type = "general"
    sde_type = "stratonovich"

    def __init__(self, system: System, ket: bool = False) -> None:
        super().__init__()
        require_system(system)
        system.require_diffusive(type(self).__name__)
        system.require_constant_channels(type(self).__name__)
        if ket and not system.keeps_purity:
            raise InputError("ket=True needs every efficiency to be 1; use ket=False")
        self.system, self.ket = system, ket
        self.noises = max(1, len(system.monitored))

    def _equation(self, y: Tensor) -> Equation:
        # Read afresh on each call: the system's numbers may be under optimisation.
        system, real = self.system, y.dtype
        operators = system.operators if self.ket else system.operators.to_dense()
        rates, etas = (torch.atleast_2d(v).to(real) for v in (system.rates, system.efficiencies))
        return Equation(operators.to(real.to_complex()), rates, etas, self.ket, system.monitored)

    def initial(self, state: Any, trajectories: int = 1) -> Tensor:
        """The packed float64 start [trajectory, size]."""
        states = as_states(state, "state", self.system.dimension).to(self.system.device)
        if self.ket and states.ndim == 3:
            raise InputError("state is a density matrix but ket=True; pass a ket")
        states = projector(states) if states.ndim == 2 and not self.ket else states
        records = states.real.new_zeros(len(states), len(self.system.monitored))
        packed = self._equation(records).pack(states, records)
        return packed.repeat(trajectories, 1) if len(packed) == 1 else packed

    def state(self, y: Tensor) -> Tensor:
        """The kets [..., d] or density matrices [..., d, d] in packed vectors.

        Warns if the integrator has left the states far behind.
        """
        states = self._equation(y).state(y)
        if not bool((states.detach().abs() < (torch.inf if self.ket else _LARGEST_ENTRY)).all()):
            warn(
                "the integration has diverged, and its result is no state; use method='heun' with "
                "a smaller dt. reversible_heun is stable only while Σ γ‖C‖²t stays below about 1/4"
            )
        return states

    def record(self, y: Tensor) -> Tensor:
        """The integrated records y(t), [..., channel], in packed vectors."""
        return self._equation(y).record(y)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        equation, system = self._equation(y), self.system
        state = equation.state(y)
        terms = join(system.hamiltonian[None], system.drives).to(state.dtype)
        weights = nn.functional.pad(system.drive_coefficients([float(t)])[:, 0], (1, 0), value=1.0)
        terms = join(terms) if self.ket else terms.to_dense()
        return equation.drift(state, weights.to(y.dtype), terms, equation.current(state))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        equation = self._equation(y)
        return equation.diffusion(equation.state(y))
