"""Kets that draw what nobody sees, against density matrices: means, records and gradients."""

import math

import pytest
import torch

import dbctrl
from dbctrl import Channel, Control, Gate, InputError, Measurement, System, Wait, load_task
from support.solvers import X, Y, Z

A, MINUS = dbctrl.annihilation(5), dbctrl.annihilation(2)
N = A.mH @ A
WARM = torch.tensor([0.1, 0.2, 0.3, 0.25, 0.15], dtype=torch.complex128).diag()
TILTED = (torch.eye(2) + 0.6 * X + 0.3 * Z) / 2
pytestmark = pytest.mark.filterwarnings("ignore:the step")  # both forms take the same, coarse one
READ = [[[1, 0], [0, 0.6]], [[0, 0.8], [0, 0]]]
U, TAU = Control("u"), Control("tau", range=(0.05, 0.2))


class Proportional(dbctrl.Controller):
    def __init__(self, gain, bias=0.1):
        super().__init__()
        self.gain, self.bias = gain, bias

    def forward(self, samples, memory):
        return self.bias + self.gain * samples.sum(2, keepdim=True), memory


def homodyne(k):
    lossy = [
        Channel(Z, k, 0.3 + 0.2 * k),
        Channel(MINUS, 0.5, 0),
        Channel(MINUS, 0.3, 0.5, 0, True),
    ]
    return System(X, lossy, [Y]), TILTED, Z


def counted(k):
    counter = Channel(A, 1.0, 0.5 * k, counting=True, dark_rate=0.8 * k)
    return System(0.3 * N @ N, [counter], [A + A.mH]), WARM, N


def steered(k):
    rate = Control("rate", range=(0.5, 2))
    return System(k * X, [Channel(Z, rate, 0.4), Channel(MINUS, "1 + t", 0)], [rate]), TILTED, Y


def confused(k):
    wrong = torch.stack([torch.stack([1 - 0.2 * k, 0.2 * k]), torch.tensor([0.3, 0.7])])
    cycle = [Gate([(Y, U)]), Wait(0.1), Measurement(READ, wrong)]
    return System(X, [Channel(MINUS, 0.5, 0)], [U], cycle), TILTED, Z


def jumping(k):
    """A wait in closed form, with several jumps in most."""
    channels = [Channel(A, 3 * k, 0), Channel(A.mH, 2, 0), Channel(N, 0.5, 0)]
    parity = Measurement([torch.diag(torch.arange(k, k + 5.0) % 2) for k in (1, 0)])
    cycle = [Wait(TAU), Gate([(A + A.mH, 0.7)]), parity]
    return System([[N @ N, 2 * k]], channels, [TAU], cycle), WARM, A + A.mH + N


@pytest.mark.parametrize("case", [homodyne, counted, steered, confused])
def test_means_and_gradients_are_those_of_density_matrices(case):
    def sample(kets, seed):
        k, gain = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.0, 0.4))
        system, start, observable = case(k)
        law = Proportional(gain, 0.8 if case is steered else 0.1)
        options = {"controller": law, "limit": 2, "substeps": 8, "kets": kets}
        run = dbctrl.simulate(system, start, 0.6, 0.2, 600, seed, [observable], **options)
        assert run.final_state.ndim == (2 if kets else 3)
        mean, records = run.expect[:, -1, 0].mean(), run.records.detach()[..., 0]
        moments = [records.mean(), records.square().mean(), (records[:, 1] * records[:, 2]).mean()]
        slopes = torch.autograd.grad(mean + run.records.mean(), [k, gain])
        return torch.stack([mean.detach(), *moments, *slopes])

    ours, theirs = (torch.stack([sample(k, s + 8 * k) for s in range(8)]) for k in (1, 0))
    error = ((ours.var(0) + theirs.var(0)) / 8).sqrt()
    assert ((ours.mean(0) - theirs.mean(0)).abs() < 4.5 * error).all()
    assert (error < 0.025).all()


def test_the_gradient_through_jumps_is_that_of_the_master_equation():
    numbers = torch.tensor([1.0, 0.15], dtype=torch.float64, requires_grad=True)
    (system, rho, observable), one = jumping(numbers[0]), torch.eye(5)
    drift, jumps = -1j * system.hamiltonian_at(0), 0
    for c, rate in zip(system.operators, system.rates, strict=True):
        drift, jumps = drift - rate * c.mH @ c / 2, jumps + rate * dbctrl.tensor(c, c.conj())
    lindbladian = jumps + torch.kron(drift, one) + torch.kron(one, drift.conj())

    def waited(rho, time):
        return (torch.linalg.matrix_exp(lindbladian * time) @ rho.flatten()).view(5, 5)

    gate, parity = torch.linalg.matrix_exp(-0.7j * (A + A.mH)), system.operations[1].kraus()[0]
    for _ in range(2):
        rho = gate @ waited(rho, numbers[1]) @ gate.mH
        rho = waited(sum(m @ rho @ m.mH for m in parity), 0.2 - numbers[1])
    mean = (observable @ rho).trace().real
    exact = torch.cat([mean[None].detach(), *torch.autograd.grad(mean, numbers)])

    def sample(seed):
        given = (jumping(numbers[0])[0], WARM, 0.4, 0.2, 2000, seed, [observable])
        run = dbctrl.simulate(*given, amplitudes=numbers[1].expand(2, 1), kets=True)
        mean = run.expect[:, -1, 0].mean()
        return torch.cat([mean[None].detach(), *torch.autograd.grad(mean, numbers)])

    ours = torch.stack([sample(seed) for seed in range(16)])
    assert ((ours.mean(0) - exact).abs() < 4 * ours.std(0) / 4).all()


@pytest.mark.parametrize("case", [homodyne, counted, jumping])
def test_the_noise_depends_on_its_place_alone(case):
    system, start, observable = case(torch.tensor(1.0))
    options = {"observables": [observable], "substeps": 8, "kets": True}
    whole = dbctrl.simulate(system, start, 0.8, 0.2, 12, 3, **options)
    first = dbctrl.simulate(system, start, 0.4, 0.2, 5, 3, first_trajectory=7, **options)
    second = dbctrl.simulate(system, first, 0.4, 0.2, **options)
    torch.testing.assert_close(torch.cat([first.records, second.records], 1), whole.records[7:])
    torch.testing.assert_close(second.expect[:, -1], whole.expect[7:, -1])


def test_lossy_homodyne_channels_reach_the_kernel():
    system, start, _ = homodyne(1.0)
    assert dbctrl.simulate(system, start, 0.1, 0.01, kets=True).path == "compiled step"


def test_jumps_are_binomial_however_long_the_wait():
    a, count = dbctrl.annihilation(9), 20000
    system, levels = System(a.mH @ a, [Channel(a, 0.7, 0)]), list(torch.eye(9))
    run = dbctrl.simulate(system, levels[8], 1, 1, count, 0, levels, kets=True)
    exact = torch.distributions.Binomial(8, math.exp(-0.7)).log_prob(torch.arange(9.0)).exp()
    assert run.substeps == 1
    assert ((run.expect[:, -1].mean(0) - exact).abs() < 4 * (exact / count).sqrt()).all()


def test_a_sample_ends_at_a_stop():
    done = Control("done", range=(0, 1))
    system = System(0 * Z, [Channel(Z, 1, 0.1)], [done], [Wait(0.025), dbctrl.Stop(done)])
    run = dbctrl.simulate(system, [1, 0], 0.2, 0.1, 4000, amplitudes=[[1], [0]], kets=True)
    assert float(run.records[:, 0].var()) == pytest.approx(0.025, rel=4 * (2 / 4000) ** 0.5)
    assert not run.records[:, 1].any()


def test_a_large_task_is_scored_on_kets_unless_its_cost_is_not_linear():
    spec = {"channels": [{"operator": "a", "efficiency": 0.4}], "start": "thermal(2)"}
    spec |= {"subsystems": [48], "hamiltonian": "N", "period": 0.1, "duration": 0.5}
    task = load_task(spec, observable="N")
    assert task.prefers_kets and not load_task(spec, observable="N", subsystems=[12]).prefers_kets
    assert not load_task(spec, cost="1 - purity(rho)").prefers_kets
    result = dbctrl.score(task, None, 2000)
    assert result.final == pytest.approx(2 * math.exp(-0.5), abs=4 * result.final_error)


def test_what_kets_cannot_give_is_refused():
    system, perfect = homodyne(1.0)[0], torch.tensor(1.0, requires_grad=True)
    with pytest.raises(InputError, match="only the means of operators"):
        dbctrl.simulate(system, TILTED, 0.1, 0.1, 1, 0, [lambda r: r[:, 0, 0].real], kets=True)
    with pytest.raises(InputError, match="no gradient for a mixed start"):
        dbctrl.simulate(system, TILTED.clone().requires_grad_(), 0.1, 0.1, kets=True)
    with pytest.raises(InputError, match="efficiency of 0 or 1"):
        dbctrl.simulate(System(X, [Channel(Z, 1, perfect)]), [1, 0], 0.1, 0.1, kets=True)


def test_a_hot_oscillator_heats_at_its_rate_with_the_substeps_that_a_task_chooses():
    probe = {"operator": "x", "rate": 0.4, "efficiency": 0.3}
    spec = {"subsystems": [60], "hamiltonian": "N", "channels": [probe], "start": "thermal(4)"}
    task = dbctrl.load_task(spec, observable="N", period=0.2, duration=4)
    assert task.prefers_kets and task.substeps() < 60
    run = task.rollout(trajectories=2000, seed=0, substeps=task.substeps(), kets=True)
    gains = run.expect[:, -1, 0] - run.expect[:, 0, 0]
    assert abs(gains.mean() - 0.4 / 2 * 4) < 3 * gains.std() / 2000**0.5
