"""The exact average of all trajectories, with no feedback or under a linear law.

    dρ/dt = −i[H₀ + H, ρ] + Σ γ (𝓓[C]ρ + 𝓓[F]ρ − i√η [F, Cρ + ρC†])

This is the equation of Wiseman and Milburn, for the causal ordering. The sampled loop tends to it
as its period shrinks, if it has no delay and no clip.
"""

import math
from typing import Any

import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.geometry.calculus import safe_root
from dbctrl.geometry.inputs import as_times, densities, require_shared_numbers, weighted
from dbctrl.geometry.integrate import runge_kutta
from dbctrl.geometry.paulis import Law
from dbctrl.model.convert import as_number, hermitian_part
from dbctrl.model.operators import dagger, norm_bound
from dbctrl.model.system import System
from dbctrl.solvers.continuous import check_law, law_operators

_EXPONENTIATED = 12  # up to this dimension a constant equation is solved by a matrix exponential
_SOLVED = 64  # the stationary state needs a matrix of d⁴ entries
_STEP = 0.1  # the Runge–Kutta step, in units of the fastest time scale
_DRIVEN_STEPS = 1000  # the fewest steps under a time-dependent H₀
_SINGULAR = 1e-11


class _Equation:
    """The equation in the form dρ/dt = Kρ + ρK† + Σ left ρ right."""

    def __init__(self, system: System, law: Law | None, function: str) -> None:
        require_shared_numbers(system, function, may_count=law is None)
        self.system, c = system, system.operators.to_dense()
        hamiltonian, gains = c.new_zeros(c.shape[1:]), torch.zeros_like(c)
        if law is not None:
            check_law(system, law)
            hamiltonian, gains = law_operators(system, law)
        roots, rates = safe_root(system.efficiencies)[:, None, None], system.rates
        decay = dagger(c) @ c + gains @ gains + 2j * roots * gains @ c
        self.constant = -1j * hamiltonian - weighted(rates, decay) / 2
        # Σ γ (CρC† + FρF − i√η (FρC† − CρF))
        self.left = torch.cat([c - 1j * roots * gains, gains + 1j * roots * c])
        self.right = torch.cat([dagger(c), gains]) * rates.repeat(2)[:, None, None]

    def generator(self, time: float) -> Tensor:
        return self.constant - 1j * self.system.hamiltonian_at(time)

    def velocity(self, time: float, rho: Tensor) -> Tensor:
        generator = self.generator(time)
        jumps = (self.left @ rho.unsqueeze(-3) @ self.right).sum(-3)
        return generator @ rho + rho @ dagger(generator) + jumps

    def matrix(self) -> Tensor:
        """The constant equation as a matrix [d², d²] that acts on the flattened ρ."""
        generator, d = self.generator(0.0), self.system.dimension
        identity = torch.eye(d, dtype=generator.dtype, device=generator.device)
        left = torch.cat([torch.stack([generator, identity]), self.left])
        right = torch.cat([torch.stack([identity, dagger(generator)]), self.right])
        return torch.einsum("aij,akl->iljk", left, right).reshape(d * d, d * d)

    def fastest_rate(self, end: float) -> float:
        system = self.system
        samples = torch.linspace(0, end, _DRIVEN_STEPS if system.time_dependent else 1).tolist()
        peaks = system.drive_coefficients(samples)[0].detach().abs().amax(0).tolist()
        drives = sum(p * norm_bound(h) for p, h in zip(peaks, system.drives, strict=True))
        pairs = zip(self.left, self.right, strict=True)
        jumps = sum(norm_bound(left) * norm_bound(right) for left, right in pairs)
        return 2 * (norm_bound(self.constant) + norm_bound(system.hamiltonian) + drives) + jumps


def average_states(
    system: System, state: Any, times: Any, law: Law | None = None, dt: float | None = None
) -> Tensor:
    """The mean of all trajectories at the given times, as density matrices [..., time, d, d].

        dρ/dt = −i[H₀ + H, ρ] + Σ γ (𝓓[C]ρ + 𝓓[F]ρ − i√η [F, Cρ + ρC†])

    Args:
        system: the system.
        state: the state at time 0, or a batch of them.
        times: rising times.
        law: feedback H dt + Σ F dy in the causal ordering. With none, this is the Lindblad
            equation.
        dt: the longest integration step, for a drive that changes faster than a thousandth of the
            run. The rates and energies are resolved without it.

    Example:
        >>> decay = dbctrl.Channel(dbctrl.annihilation(2), rate=1.0)
        >>> rho = dbctrl.average_states(dbctrl.System(dbctrl.pauli("Z"), [decay]), [0, 1], [0, 1])
        >>> round(float(rho[-1, 1, 1].real), 4)  # exp(−γt)
        0.3679
    """
    equation, d = _Equation(system, law, "average_states"), system.dimension
    rho, times = densities(state, d).to(system.device), as_times(times).to(system.device)
    longest = math.inf if dt is None else as_number(dt, "dt")
    if d <= _EXPONENTIATED and not system.time_dependent:
        matrix, flat = equation.matrix().T, rho.flatten(-2)
        states = [flat @ torch.matrix_exp((matrix * time).contiguous()) for time in times]
        return hermitian_part(torch.stack(states, -2).unflatten(-1, (d, d)))
    end = float(times.detach()[-1])
    longest = min(longest, _STEP / max(equation.fastest_rate(end), 1e-300))
    if system.time_dependent and end:
        longest = min(longest, end / _DRIVEN_STEPS)
    return hermitian_part(runge_kutta(equation.velocity, rho, times, longest).movedim(0, -3))


def stationary_state(system: System, law: Law | None = None) -> Tensor:
    """The density matrix [d, d] that `average_states` tends to from every start.

    Example:
        >>> a = dbctrl.annihilation(2)
        >>> system = dbctrl.System(0 * a, [dbctrl.Channel(a, rate=3), dbctrl.Channel(a.T, rate=1)])
        >>> round(float(dbctrl.stationary_state(system)[1, 1].real), 4)
        0.25
    """
    equation, d = _Equation(system, law, "stationary_state"), system.dimension
    if system.time_dependent:
        raise InputError("the hamiltonian depends on time, so no state rests; use average_states")
    if d > _SOLVED:
        raise InputError(
            f"the system has dimension {d}, and stationary_state solves at most {_SOLVED}; "
            "use average_states at a late time"
        )
    matrix = equation.matrix()
    matrix = matrix / matrix.detach().abs().max().clamp(min=1e-300)
    # Adding Tr(ρ) I/d makes the equation regular, with the solution of unit trace.
    identity = torch.eye(d, dtype=matrix.dtype, device=matrix.device).flatten()
    matrix = matrix + torch.outer(identity, identity) / d
    if torch.linalg.svdvals(matrix.detach())[-1] < _SINGULAR:
        raise InputError(
            "the system has several stationary states, and the start decides between them; "
            "use average_states at a late time"
        )
    return hermitian_part(torch.linalg.solve(matrix, identity / d).reshape(d, d))
