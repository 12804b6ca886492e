"""The continuous loop: a linear law with no delay and infinite bandwidth, as a torchsde module."""

from typing import Any

import torch
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.geometry.calculus import safe_root
from dbctrl.geometry.inputs import as_operators, normalised
from dbctrl.geometry.paulis import Law
from dbctrl.model.operators import commutator, dagger, trace
from dbctrl.model.system import System
from dbctrl.solvers.sde import MonitoredSDE

ORDERINGS = ("simultaneous", "causal")


def check_law(system: System, law: Any) -> None:
    """Refuse anything but a Hermitian H [d, d] and one Hermitian F for each monitored channel."""
    if not hasattr(law, "hamiltonian") or not hasattr(law, "gains"):
        raise InputError(
            f"law is a {type(law).__name__}; pass dbctrl.LinearLaw(hamiltonian, gains), "
            "or the result of dbctrl.state_agnostic"
        )
    d, monitored = system.dimension, len(system.monitored)
    hamiltonian = as_operators(law.hamiltonian, "the law's hamiltonian", d, hermitian=True)
    gains = as_operators(law.gains, "the law's gains", d, hermitian=True)
    if hamiltonian.ndim != 2 or gains.shape != (monitored, d, d):
        raise InputError(
            f"the law has a hamiltonian {list(hamiltonian.shape)} and gains {list(gains.shape)}; "
            f"pass [{d}, {d}] and [{monitored}, {d}, {d}], one gain for each channel with "
            "efficiency above 0"
        )


def law_operators(system: System, law: Law) -> tuple[Tensor, Tensor]:
    """H [d, d], and F [channel, d, d] with zeros for the channels that emit no record."""
    hamiltonian, gains = (
        torch.as_tensor(part).to(system.device, torch.complex128)
        for part in (law.hamiltonian, law.gains)
    )
    monitored = torch.tensor(system.monitored, dtype=torch.long, device=system.device)
    channels = gains.new_zeros(system.rates.shape[-1], *hamiltonian.shape)
    return hamiltonian, channels.index_copy(0, monitored, gains)


class FeedbackSDE(MonitoredSDE):
    """A `System` under the feedback Hamiltonian H dt + Σ F dy, ready for `torchsde.sdeint`.

        dρ̃ = −i[H₀ + H, ρ̃] dt + Σ γ (𝓓[C] − ½η𝓗²)ρ̃ dt + Σ (√η 𝓗ρ̃ − i[F, ρ̃]) ∘ dy,   ρ = ρ̃ / Tr ρ̃

    It is used like `MonitoredSDE`. `sdeint_adjoint` reaches every `nn.Parameter` of the system,
    and of a law that is a module; name any other tensor in its `adjoint_params`.

    Args:
        system: the system. Its controls play no part.
        law: anything with `.hamiltonian` [d, d] and `.gains` [monitored channel, d, d].
        ordering: "simultaneous" is the equation above, which is the paper's. "causal" lets each
            kick follow its measurement, as in an experiment. That adds Σ ½√η γ (Dρ̃ + ρ̃D†) dt,
            with D = −i[F, C].
        ket: integrate kets, which needs every η to be 1, in place of density matrices.

    Example:
        >>> import torchsde
        >>> task = dbctrl.load_task("qubit_prep")
        >>> law = dbctrl.state_agnostic(task.system, task.target, causal=True)
        >>> sde = dbctrl.FeedbackSDE(task.system, law, "causal")
        >>> ys = torchsde.sdeint(sde, sde.initial([1, 0], 5), [0, 0.1], method="heun", dt=0.01)
        >>> sde.state(ys).shape  # [time, trajectory, d, d]
        torch.Size([2, 5, 2, 2])
    """

    def __init__(self, system: System, law: Law, ordering: str, ket: bool = False) -> None:
        super().__init__(system, ket)
        if ordering not in ORDERINGS:
            raise InputError(
                f"ordering={ordering!r} is unknown; use 'simultaneous' for the paper's equation "
                "or 'causal' for an experiment"
            )
        check_law(system, law)
        self.law, self.ordering = law, ordering

    def state(self, y: Tensor) -> Tensor:
        """The normalised kets [..., d], or the density matrices [..., d, d], in packed vectors."""
        return normalised(super().state(y)) if self.ket else super().state(y)

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        # Read afresh on each call: the system's numbers and the law may be under optimisation.
        system, monitored = self.system, self.system.monitored
        shape = (system.dimension, 1 if self.ket else system.dimension)
        parts = y[:, : y.shape[1] - len(monitored)].double().unflatten(1, (*shape, 2))
        state = torch.complex(parts[..., 0], parts[..., 1])  # a ket is one column
        c, (hamiltonian, gains) = system.operators.to_dense(), law_operators(system, self.law)
        rates, etas = (torch.atleast_2d(v) for v in (system.rates, system.efficiencies))
        roots = safe_root(etas)

        # The state follows K dt + Σ (√η C − iF) ∘ dy, and the jumps that go unseen.
        generator = -1j * (system.hamiltonian_at(t.detach()) + hamiltonian)
        generator = generator - _total(rates, dagger(c) @ c) / 2 - _total(rates * etas, c @ c) / 2
        if self.ordering == "causal":
            generator = generator - 0.5j * _total(rates * roots, commutator(gains, c))
        jumped, turned = _acting(c, state), _acting(-1j * gains, state)
        current = 2 * roots * rates * self._mean(jumped, state[:, None])
        kicks = roots[..., None, None] * jumped + turned
        drift = torch.einsum("bij,bjk->bik", generator, state)
        drift = drift + (current[..., None, None] * kicks).sum(1)
        if not self.ket:
            lost = (rates * (1 - etas))[..., None, None] * jumped
            drift = drift + torch.einsum("baij,akj->bik", lost, c.conj()) / 2

        spreads = safe_root(rates)[:, monitored].expand(len(y), -1)  # dW = √γ dB
        kicks = self._change(kicks[:, monitored], state[:, None]) * spreads[..., None]
        diffusion = torch.cat([kicks, spreads.diag_embed()], 2)
        diffusion = nn.functional.pad(diffusion, (0, 0, 0, self.noises - len(monitored)))
        drift = torch.cat([self._change(drift, state), current[:, monitored]], 1)
        return drift.to(y.dtype), diffusion.mT.to(y.dtype)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.f_and_g(t, y)[0]

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.f_and_g(t, y)[1]

    def _mean(self, acted: Tensor, state: Tensor) -> Tensor:
        """Re⟨K⟩ from Kψ or Kρ. Dividing by the norm keeps a solver's error in it from growing."""
        if self.ket:
            return _overlap(state, acted) / _overlap(state, state)
        return trace(acted).real / trace(state).real

    def _change(self, acted: Tensor, state: Tensor) -> Tensor:
        """From Kψ or Kρ to the packed change of the normalised state."""
        change = acted - self._mean(acted, state)[..., None, None] * state
        return torch.view_as_real(change if self.ket else change + dagger(change)).flatten(-3)


def _total(weights: Tensor, operators: Tensor) -> Tensor:
    return torch.einsum("ba,aij->bij", weights.to(operators.dtype), operators)


def _acting(operators: Tensor, state: Tensor) -> Tensor:
    return torch.einsum("aij,bjk->baik", operators, state)


def _overlap(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).real.sum((-2, -1))
