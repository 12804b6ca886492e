"""Theorem 3: measuring the energy and undoing its noise cools any system to its ground state."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.geometry.inputs import as_reals, as_times, normalised, pure_kets
from dbctrl.geometry.integrate import runge_kutta
from dbctrl.geometry.spectrum import Spectrum
from dbctrl.model.convert import as_count, as_number
from dbctrl.model.types import ArrayLike, Kets, RealLike, Reals

_NO_OVERLAP = 1e-20
_STEP = 0.25  # the integrator's step, in units of the fastest time scale
_KICK_STATES = {"before": 0.0, "midpoint": 0.5, "after": 1.0}


class GroundFlow(NamedTuple):
    """A descent to the ground state. The leading axes [...] count starts or trajectories.

    Attributes:
        times: [time].
        states: kets, [..., time, d].
        energy_error: ⟨H⟩ − E₀, free of cancellation, [..., time].
        infidelity: the population outside the ground space, [..., time].
        ground_energy: E₀, without the shift.
        shift: the constant that was added to H.

    Example:
        >>> flow = dbctrl.geometry.ground_state_flow(dbctrl.pauli("Z"), [0.6, 0.8], [0.0], rate=1)
        >>> round(float(flow.infidelity), 4), float(flow.ground_energy)
        (0.36, -1.0)
    """

    times: Tensor
    states: Tensor
    energy_error: Tensor
    infidelity: Tensor
    ground_energy: Tensor
    shift: Tensor


def _inner(left: Kets, right: Kets) -> Float[Tensor, "... 1"]:
    return (left.conj() * right).real.sum(-1, keepdim=True)


def _prepare(
    hamiltonian: ArrayLike, state: ArrayLike, rate: RealLike, shift: RealLike | None, function: str
) -> tuple[Spectrum, Kets, Reals]:
    as_number(rate, "rate")
    spectrum = Spectrum(hamiltonian, shift)
    kets = pure_kets(state, spectrum.dimension, function)
    if (kets.detach() @ spectrum.ground.mH).abs().square().sum(-1).min() < _NO_OVERLAP:
        warn(
            "state has no overlap with the ground state, so the flow ends in the lowest level "
            "that it does overlap, unless rounding error leads it on; start from another state"
        )
    return spectrum, kets, as_reals(rate, "rate").reshape(())


def _result(spectrum: Spectrum, times: Reals, states: Kets) -> GroundFlow:
    excited = spectrum.excited(states)
    infidelity = _inner(excited, excited)[..., 0]
    energy = _inner(excited, spectrum.apply(excited))[..., 0]
    error = energy - (spectrum.lowest + spectrum.shift) * infidelity
    return GroundFlow(times, states, error, infidelity, spectrum.lowest, spectrum.shift)


def ground_state_flow(
    hamiltonian: ArrayLike,
    state: ArrayLike,
    times: RealLike,
    rate: RealLike,
    shift: RealLike | None = None,
    method: str = "exact",
) -> GroundFlow:
    """The deterministic flow dρ/dt = −i[H, ρ] − γ[[H², ρ], ρ], with H = `hamiltonian` + `shift`.

    Args:
        hamiltonian: dense or sparse, [d, d].
        state: the pure start, or a batch of them.
        times: when to report, counted from the start.
        rate: γ.
        shift: must leave no energy below zero. None adds the least that does so, which may be 0.
            A larger shift makes the flow faster.
        method: "exact" is the closed form ψ ∝ exp(−iHt − γH²t) ψ₀, which diagonalises H.
            "integrated" solves the nonlinear equation by Runge–Kutta, and keeps H sparse.

    Example:
        >>> chain, start = dbctrl.geometry.heisenberg_chain(4), dbctrl.geometry.singlet_pairs(4)
        >>> flow = dbctrl.geometry.ground_state_flow(chain, start, [0.1], 0.4, shift=18)
        >>> f"{float(flow.energy_error):.3e}"
        '2.988e-08'
    """
    if method not in ("exact", "integrated"):
        raise InputError(f"method={method!r} is unknown; use 'exact' or 'integrated'")
    times = as_times(times)
    spectrum, kets, rate = _prepare(hamiltonian, state, rate, shift, "ground_state_flow")
    if method == "exact":
        states = spectrum.exponential(-1j * times, -rate * times, kets.unsqueeze(-2))
        return _result(spectrum, times, states)

    def velocity(_: float, ket: Tensor) -> Tensor:  # −iHψ − γ(H² − ⟨H²⟩)ψ
        once = spectrum.apply(ket)
        mean = _inner(once, once) / _inner(ket, ket)
        return -1j * once - rate * (spectrum.apply(once) - mean * ket)

    top = spectrum.top()
    fastest = max(top + float(rate.detach()) * top**2, 1e-300)
    states = runge_kutta(velocity, kets, times, _STEP / fastest)
    return _result(spectrum, times, normalised(states.movedim(0, -2)))


def ground_state_kicks(
    hamiltonian: ArrayLike,
    state: ArrayLike,
    duration: float,
    dt: float,
    rate: RealLike,
    shift: RealLike | None = None,
    trajectories: int = 1,
    seed: int = 0,
    kick_state: str = "midpoint",
    save_every: int = 1,
) -> GroundFlow:
    """The measurement and feedback that produce `ground_state_flow`, one step at a time.

    Each step measures H, ψ → exp(−iH dt + H dy − γH² dt) ψ, and then applies the kick
    exp(−i dH^fb) with dH^fb = −i[H, ρ] dy. The result's leading axis counts trajectories.

    Args:
        hamiltonian, state, rate, shift: as in `ground_state_flow`, with one start.
        duration: a whole number of steps `dt`.
        trajectories, seed: how many records to draw, and from which seed.
        kick_state: where in the measurement ρ is taken. Only "midpoint" tends to the flow as dt
            shrinks; "before" and "after" tend to other equations.
        save_every: keep one step in so many, and the last.

    Example:
        >>> flow = dbctrl.geometry.ground_state_kicks(dbctrl.pauli("Z"), [0.6, 0.8], 1, 0.01, 1)
        >>> bool(flow.infidelity[0, -1] < 0.01)
        True
    """
    if kick_state not in _KICK_STATES:
        raise InputError(f"kick_state={kick_state!r} is unknown; use one of {list(_KICK_STATES)}")
    duration, dt = as_number(duration, "duration"), as_number(dt, "dt")
    steps, save_every = max(round(duration / dt), 1), as_count(save_every, "save_every")
    if abs(steps * dt - duration) > 1e-6 * duration:
        raise InputError(
            f"duration={duration:g} is not a whole number of steps (dt={dt:g}); use {steps * dt:g}"
        )
    spectrum, ket, rate = _prepare(hamiltonian, state, rate, shift, "ground_state_kicks")
    if ket.shape[:-1].numel() != 1:
        raise InputError(f"state has the batch shape {list(ket.shape[:-1])}; pass one state")
    kets = ket.reshape(1, -1).expand(as_count(trajectories, "trajectories"), -1)
    random = torch.Generator(ket.device).manual_seed(as_count(seed, "seed", least=0))
    share, phase = _KICK_STATES[kick_state], kets.new_tensor(-1j * dt)

    saved = {0: kets}
    for step in range(1, steps + 1):
        noise = torch.randn(len(kets), dtype=torch.float64, generator=random, device=ket.device)
        dy = 2 * rate * dt * _inner(kets, spectrum.apply(kets))[:, 0] + (rate * dt).sqrt() * noise
        known = spectrum.exponential(share * dy + phase, -share * rate * dt, kets)
        kets = _fed_back(spectrum.exponential(dy + phase, -rate * dt, kets), known, spectrum, dy)
        if step % save_every == 0 or step == steps:
            saved[step] = kets
    times = torch.tensor(list(saved), dtype=torch.float64, device=ket.device) * dt
    return _result(spectrum, times, torch.stack(list(saved.values()), 1))


def _fed_back(kets: Kets, known: Kets, spectrum: Spectrum, dy: Reals) -> Kets:
    """exp(−[H, ρ] dy) ψ for ρ = |m⟩⟨m|: a rotation in the plane of m and w = (H − ⟨H⟩) m dy."""
    pushed = spectrum.apply(known)
    w = (pushed - _inner(known, pushed) * known) * dy[:, None]
    angle = _inner(w, w).clamp(min=1e-300).sqrt()
    along_m, along_w = ((axis.conj() * kets).sum(-1, keepdim=True) for axis in (known, w))
    first = known * along_w - w * along_m
    second = -(w * along_w + angle**2 * known * along_m)
    # sin θ / θ and (1 − cos θ) / θ², both safe at θ = 0
    sine, versine = torch.sinc(angle / torch.pi), torch.sinc(angle / (2 * torch.pi)) ** 2 / 2
    return kets + sine * first + versine * second
