"""Degenerate systems, awkward times and odd input, against closed forms, on every solver."""

import math

import numpy as np
import pytest
import qutip
import torch

from dbctrl import Channel, InputError, System, replay, simulate
from support.solvers import (
    I2,
    LOWER,
    PLUS,
    UP,
    Leaky,
    X,
    Y,
    Z,
    assert_close,
    assert_physical,
    every_solver,
)

pytestmark = [every_solver, pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")]

MEASURED = System(0 * Z, [Channel(Z, rate=0.5, efficiency=0.64)])


def z_from_record(run):
    """⟨Z⟩ = tanh(2√η y) for `MEASURED` from ⟨Z⟩ = 0, whatever the noise."""
    return torch.tanh(1.6 * run.records[..., 0].double().cumsum(1))


@pytest.mark.parametrize("state", [UP, torch.outer(UP, UP)], ids=["ket", "matrix"])
@pytest.mark.parametrize(
    ("channels", "records"),
    [([], 0), ([Channel(Z, rate=0.0)], 1), ([Channel(LOWER, rate=0.0, efficiency=0.0)], 0)],
    ids=["no channel", "rate 0", "rate 0 unmonitored"],
)
def test_a_system_that_nothing_measures_makes_rabi_oscillations(solver, state, channels, records):
    run = simulate(System(X, channels), state, 0.5, 0.01, 3, observables=[Z], solver=solver)
    assert_close(run.expect[..., 0], torch.cos(2 * run.times), 1e-4)
    assert run.records.shape == (3, 50, records) and not run.records.any()
    assert run.amplitudes.shape == (3, 50, 0)
    seen = replay(System(X, channels), state, run.records, 0.01, [Z], solver=solver)
    assert_close(seen.expect, run.expect, 1e-12)
    assert not seen.log_likelihood.any()


def test_efficiency_zero_is_the_master_equation(solver):
    system = System(2 * Z, [Channel(LOWER, efficiency=0.0)])
    run = simulate(system, PLUS, 0.5, 0.005, 2, observables=[Z, LOWER], solver=solver)
    assert run.records.shape == (2, 100, 0)
    assert_close(run.expect[..., 0], torch.exp(-run.times) - 1, 1e-3)
    assert_close(run.expect[..., 1], torch.exp((-0.5 - 4j) * run.times) / 2, 1e-3)


def test_an_unmonitored_channel_listed_first_takes_no_record(solver):
    system = System(0 * Z, [Channel(Z, 3.0, 0.0), Channel(Z, 0.5, 0.64)])
    run = simulate(system, PLUS, 0.1, 0.002, 4, observables=[Z], solver=solver)
    assert run.records.shape == (4, 50, 1)
    assert_close(run.expect[:, 1:, 0], z_from_record(run), 2e-3)


def test_gradients_are_finite_at_rate_zero_and_at_the_ends_of_efficiency(solver):
    numbers = torch.tensor([0.0, 0.5, 0.0, 1.0], dtype=torch.float64, requires_grad=True)
    channels = [Channel(Z, numbers[0], numbers[1]), Channel(LOWER, 1.0, numbers[2])]
    system = System(X, [*channels, Channel(LOWER, 1.0, numbers[3])])
    simulate(system, UP, 0.05, 0.01, 3, observables=[Z], solver=solver).expect.sum().backward()
    assert numbers.grad.isfinite().all() and numbers.grad[3] != 0


def test_a_controller_with_no_controls_is_refused(solver):
    with pytest.raises(InputError, match="no controls"):
        simulate(MEASURED, UP, 0.1, 0.01, controller=Leaky(MEASURED), solver=solver)


def test_a_controller_with_no_record_still_drives(solver):
    class Constant(Leaky):
        def forward(self, samples, memory):
            return self.gains.expand(*samples.shape[:2], 1), memory

    system = System(0 * Z, controls=[X])
    run = simulate(
        system, UP, 0.3, 0.01, 2, 0, [Z], controller=Constant(system), limit=1, solver=solver
    )
    assert_close(run.expect[..., 0], torch.cos(2 * run.times), 1e-4)


@pytest.mark.parametrize("periods", [1, 7])
@pytest.mark.parametrize("trajectories", [1, 2, 3, 67, 1031])
def test_any_batch_and_a_single_period(solver, trajectories, periods):
    options = {"seed": 5, "observables": [Z], "solver": solver}
    run = simulate(MEASURED, I2 / 2, periods * 0.002, 0.002, trajectories, **options)
    assert run.expect.shape == (trajectories, periods + 1, 1)
    assert run.final_state.shape == (trajectories, 2, 2)
    assert_close(run.expect[:, 1:, 0], z_from_record(run), 2e-3)
    last = simulate(
        MEASURED, I2 / 2, periods * 0.002, 0.002, first_trajectory=trajectories - 1, **options
    )
    assert_close(last.expect, run.expect[-1:], 1e-12)


def test_a_delay_longer_than_the_run_leaves_the_controls_idle(solver):
    system = System(X, [Channel(Z)], controls=[Y])
    free = simulate(system, UP, 0.05, 0.01, 2, solver=solver)
    late = simulate(system, UP, 0.05, 0.01, 2, controller=Leaky(system), delay=1.0, solver=solver)
    assert not late.amplitudes.any()
    assert_close(late.final_state, free.final_state, 1e-12)


@pytest.mark.parametrize(
    ("duration", "message"), [(0.25, r"duration=0\.25.*use 0\.2 or 0\.3"), (0.04, r"use 0\.1$")]
)
def test_a_duration_that_is_no_multiple_of_the_period_is_refused(solver, duration, message):
    with pytest.raises(InputError, match=message):
        simulate(MEASURED, UP, duration, 0.1, solver=solver)


@pytest.mark.parametrize("as_float32", [np.float32, torch.tensor, lambda x: float(np.float32(x))])
@pytest.mark.parametrize(("dt", "periods"), [(0.1, 7), (0.01, 100)])
def test_a_float32_period_neither_adds_nor_drops_a_step(solver, as_float32, dt, periods):
    options = {"observables": [Z], "dtype": torch.complex64, "solver": solver}
    run = simulate(System(X / 10), UP, dt * periods, as_float32(dt), **options)
    assert_close(run.times, np.arange(periods + 1) * dt, 1e-7)
    assert_close(run.expect[0, :, 0], torch.cos(run.times / 5), 2e-5)


@pytest.mark.slow
def test_twenty_thousand_periods(solver):
    # H commutes with C, so the record gives ⟨Z⟩ and the clock gives the phase.
    system = System(Z / 2, [Channel(Z, rate=0.02)])
    run = simulate(system, PLUS, 20.0, 0.001, 2, 1, [Z, LOWER], save_every=3000, solver=solver)
    assert run.times.tolist() == pytest.approx([0, 3, 6, 9, 12, 15, 18, 20], abs=1e-12)
    z = torch.tanh(2 * run.records.sum((1, 2)))
    assert_close(run.expect[:, -1, 0], z, 1e-4)
    assert_close(run.expect[:, -1, 1], (1 - z**2).sqrt() / 2 * np.exp(-20j), 1e-4)


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("switch", [lambda t: t >= 0.3, lambda t: t > 0.3])
def test_a_drive_that_switches_at_a_saved_time(solver, switch, substeps):
    system = System([0 * Z, (X, switch)])
    run = simulate(system, UP, 0.6, 0.02, 1, 0, [Y], substeps=substeps, save_every=5, solver=solver)
    assert not run.expect[0, :4].any()
    assert_close(run.expect[0, :, 0], -torch.sin(2 * (run.times - 0.3).clamp(min=0)), 2e-4)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([1, 1], "norm 1.41"),
        ([0, 0], "norm 0"),
        (np.eye(2), "trace 2"),
        ([[0.5, 0.5], [0, 0.5]], "not Hermitian"),
        ([[1.2, 0], [0, -0.2]], "not positive"),
        ([[0.5, 0.7], [0.7, 0.5]], "not positive"),
        ([[1, 0], [0, -1]], "trace 0"),
        ([1, math.nan], "NaN"),
        ([1, 0, 0], "dimension 2"),
    ],
)
def test_an_unphysical_state_is_refused(solver, state, message):
    with pytest.raises(InputError, match=message):
        simulate(MEASURED, state, 0.1, 0.01, solver=solver)
    with pytest.raises(InputError, match=message):
        replay(MEASURED, state, torch.zeros(1, 3, 1), 0.01, solver=solver)


ARRAY_FORMS = {
    "integers": lambda a: a.astype(np.int32),
    "lists": lambda a: a.tolist(),
    "float32": lambda a: torch.tensor(a, dtype=torch.float32),
    "torch integers": torch.tensor,
    "strided": lambda a: torch.tensor(np.repeat(a, 2, -1) + 0j)[..., ::2],
    "reversed strides": lambda a: np.flip(np.flip(a).copy()),
    "column major": lambda a: torch.tensor(a.T + 0j).contiguous().t(),
    "lazy conjugate": lambda a: torch.tensor(a + 0j).conj(),
    "read-only": lambda a: np.broadcast_to(a + 0j, a.shape),
    "qutip": qutip.Qobj,
}


@pytest.mark.parametrize("form", ARRAY_FORMS)
def test_the_form_of_an_array_changes_nothing(solver, form):
    def run(convert):
        x, z, lower, up = (convert(a.real.long().numpy()) for a in (X, Z, LOWER, UP))
        system = System(x, [Channel(lower)], controls=[z])
        return simulate(system, up, 0.05, 0.01, 2, 0, [z], controller=Leaky(system), solver=solver)

    assert torch.equal(run(ARRAY_FORMS[form]).expect, run(lambda a: torch.tensor(a + 0j)).expect)


def test_records_and_states_may_be_views(solver):
    system = System(X, [Channel(LOWER), Channel(Z)], controls=[Y])
    noise = torch.randn(4, 10, 3, generator=torch.Generator().manual_seed(0)).double() / 10
    view, kets = noise.permute(2, 1, 0)[:, ::2], torch.stack([UP, PLUS, 1j * UP], 1).T
    found = replay(system, kets, view[..., ::2], 0.01, amplitudes=view[..., 1:2], solver=solver)
    records, amplitudes = view[..., ::2].tolist(), view[..., 1:2].tolist()
    expected = replay(system, kets.tolist(), records, 0.01, amplitudes=amplitudes, solver=solver)
    assert_close(found.final_state, expected.final_state, 1e-14)


@pytest.mark.parametrize("shape", [(2,), (2, 1), (1, 2)])
def test_a_row_or_a_column_is_the_same_ket(solver, shape):
    ket = (np.array([1, 1j]) / 2**0.5).reshape(shape)
    run = simulate(System(Z), ket, 0.2, 0.01, 2, observables=[Y, ket], solver=solver)
    assert run.final_state.shape == (2, 2)
    assert_close(run.expect[..., 0], torch.cos(2 * run.times), 1e-4)
    assert_close(run.expect[..., 1], torch.cos(run.times) ** 2, 1e-4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_call_with_gradients_switched_off(solver, mode):
    system = System(X.clone().requires_grad_(), [Channel(LOWER, efficiency=0.5)], controls=[Y])
    options = {"controller": Leaky(system), "observables": [Z], "solver": solver}
    with mode():
        quiet = simulate(system, UP, 0.1, 0.01, 3, **options)
    tracked = simulate(system, UP, 0.1, 0.01, 3, **options)
    assert tracked.expect.requires_grad and not quiet.expect.requires_grad
    assert_close(tracked.expect, quiet.expect, 1e-12)
    tracked.expect.sum().backward()
    assert_physical(quiet.final_state)


def test_the_arguments_are_left_as_they_were(solver):
    system = System(X, [Channel(LOWER, efficiency=0.5)])
    first = simulate(system, UP, 0.05, 0.01, solver=solver)
    state, records = first.final_state.clone(), first.records.clone()
    simulate(system, first, 0.05, 0.01, solver=solver)
    replay(system, first.final_state, first.records, 0.01, solver=solver)
    assert torch.equal(first.final_state, state) and torch.equal(first.records, records)
