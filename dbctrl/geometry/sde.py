"""Theorem 1 as a torchsde module."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.geometry.brackets import double_bracket
from dbctrl.geometry.hamiltonians import double_generator, single_generator
from dbctrl.geometry.inputs import ideal_parts, normalised, pure_kets
from dbctrl.model.convert import as_count
from dbctrl.model.operators import commutator, expectation, projector
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Reals


class DoubleBracketSDE(nn.Module):
    """Theorem 1, dρ = −i[dH^SB, ρ] + [[dH^DB, ρ], ρ], for pure states, ready for `torchsde.sdeint`.

    It is used like `dbctrl.MonitoredSDE`, and on the same Brownian motion has the same solution.

    Args:
        system: every efficiency must be 1.
        ket: integrate dψ = −i(dH^SB + i[dH^DB, ρ])ψ, which no solver's error can make impure.

    Example:
        >>> import torchsde
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> sde = dbctrl.geometry.DoubleBracketSDE(system)
        >>> start, times = sde.initial([0.6, 0.8], 5), torch.tensor([0, 0.01])
        >>> list(sde.state(torchsde.sdeint(sde, start, times, method="heun", dt=0.005)).shape)
        [2, 5, 2, 2]
    """

    noise_type = "general"
    sde_type = "stratonovich"

    def __init__(self, system: System, ket: bool = False) -> None:
        super().__init__()
        self.channels = len(ideal_parts(system, "DoubleBracketSDE").rates)
        self.system, self.ket, self.noises = system, ket, max(1, self.channels)

    def initial(self, state: ArrayLike, trajectories: int = 1) -> Float[Tensor, "trajectory size"]:
        """One pure state, or one for each trajectory, as the real start [trajectory, size]."""
        d, trajectories = self.system.dimension, as_count(trajectories, "trajectories")
        kets = pure_kets(state, d, "DoubleBracketSDE").reshape(-1, d)
        if len(kets) > 1 and trajectories not in (1, len(kets)):
            raise InputError(
                f"state holds {len(kets)} states but trajectories={trajectories}; "
                "pass one state, or one for each trajectory"
            )
        records = kets.real.new_zeros(len(kets), self.channels)
        packed = self._packed(kets if self.ket else projector(kets), records)
        return packed.repeat(trajectories, 1) if len(packed) == 1 else packed

    def state(self, y: Reals) -> Tensor:
        """The normalised kets [..., d], or the matrices [..., d, d], in packed vectors."""
        return normalised(self._unpacked(y)) if self.ket else self._unpacked(y)

    def record(self, y: Reals) -> Reals:
        """The integrated records y(t), [..., channel], in packed vectors."""
        return y[..., y.shape[-1] - self.channels :]

    def _packed(self, states: Tensor, records: Tensor) -> Tensor:
        parts = torch.view_as_real(states.resolve_conj()).flatten(-2 if self.ket else -3)
        return torch.cat([parts, records], -1)

    def _unpacked(self, y: Tensor) -> Tensor:
        shape = (self.system.dimension,) * (1 if self.ket else 2)
        parts = y[..., : y.shape[-1] - self.channels].double().unflatten(-1, (*shape, 2))
        return torch.complex(parts[..., 0], parts[..., 1])

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        parts, state = ideal_parts(self.system, "DoubleBracketSDE"), self._unpacked(y)[:, None]
        rho = projector(normalised(state)) if self.ket else state

        def change(single: Tensor, double: Tensor) -> Tensor:
            if self.ket:
                return ((commutator(double, rho) - 1j * single) @ state[..., None])[..., 0]
            return -1j * commutator(single, rho) + double_bracket(double, rho)

        signal = 2 * parts.rates * expectation(parts.a, rho)[:, None]
        single = single_generator(parts, self.system.hamiltonian_at(t.detach()), signal, 1.0)
        drift = self._packed(change(single, double_generator(parts, signal, 1.0)), signal)

        spreads = parts.rates.sqrt()  # dW = √γ dB
        noise = change(1j * spreads[:, None, None] * parts.b, spreads[:, None, None] * parts.a)
        diffusion = self._packed(noise, spreads.diag().expand(len(y), -1, -1))
        diffusion = nn.functional.pad(diffusion, (0, 0, 0, self.noises - self.channels))
        return drift[:, 0].to(y.dtype), diffusion.mT.to(y.dtype)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.f_and_g(t, y)[0]

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.f_and_g(t, y)[1]
