"""Spreads that move, the costs that see them, and the filter that learns them."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import dbctrl
from dbctrl import InputError, load_task
from dbctrl.controllers.filter.bank import Bank, grid_sizes, moments
from dbctrl.solvers.noise import Noise
from dbctrl.tasks.objective import Objective
from dbctrl.tasks.spec import build_task, task_spec
from support.solvers import assert_close

FREE = {"format": 3, "w": 0, "hamiltonian": "w*Z/2", "start": "|+>", "observable": "X"}
FREE |= {"period": 0.1, "duration": 4}
NOISES = {
    "ou": {"normal": 0.8, "correlation_time": 1.5},
    "telegraph": {"telegraph": 0.8, "correlation_time": 1.5},
    "pink": {"normal": 0.8, "correlation_time": [0.1, 1, 10]},
    "telegraphs": {"telegraph": 0.8, "correlation_time": [0.3, 3]},
}
SHOTS = {
    "format": 3,
    "w": 1.5,
    "hamiltonian": "w*Z/2",
    "T2": 5,
    "gates": {"open": {"generator": "pi/4*Y"}, "close": {"generator": "pi/4*X"}},
    "measurements": {
        "shot": {"kraus": ["|0><0|", "|0><1|"], "confusion": [[0.9, 0.1], [0.2, 0.8]]}
    },
    "controls": {"tau": {"range": [0, 2]}},
    "order": ["open", {"wait": "tau"}, "close", "shot"],
    "start": "|0>",
    "estimate": "w",
    "spread": {"w": {"uniform": 1}},
    "period": 2,
    "duration": 12,
}


class Steady(dbctrl.Controller):
    def __init__(self, *amplitudes):
        super().__init__()
        self.amplitudes = torch.nn.Parameter(torch.tensor(amplitudes, dtype=torch.float64))

    def forward(self, samples, memory):
        return self.amplitudes.expand(*samples.shape[:2], -1), memory


def covariance(noise, periods=40):
    lags = 0.1 * abs(np.subtract.outer(*[np.arange(periods)] * 2))
    return 0.64 * np.mean([np.exp(-lags / t) for t in np.ravel(noise["correlation_time"])], 0)


@pytest.mark.parametrize("name", NOISES)
def test_the_spectrum_is_a_sum_of_lorentzians(name):
    task, count = load_task(FREE, spread={"w": NOISES[name]}), 4000
    values = task.drawn_values(Noise(0, count))["w"].numpy()
    waves = np.exp(2j * np.pi * np.outer([0, 1, 3, 8, 20], np.arange(40)) / 40)
    powers = abs(values @ waves.T) ** 2
    exact = np.einsum("fi,ij,fj->f", waves, covariance(NOISES[name]), waves.conj()).real
    assert (abs(powers.mean(0) - exact) < 4 * powers.std(0) / count**0.5).all()


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("name", ["ou", "pink", "telegraph"])
def test_ramsey_and_echo_decay_as_they_should(name, echo):
    gates = {"gates": {"flip": {"unitary": "X", "periods": 19}}} if echo else {}
    task = load_task(FREE | gates, spread={"w": NOISES[name]}, goal="final")
    angles = 0.1 * np.where(np.arange(40) < 20, 1, (-1) ** echo)
    exact = math.exp(-angles @ covariance(NOISES[name]) @ angles / 2)
    if name == "telegraph":
        flips, phasors = expm(np.array([[-1, 1], [1, -1]]) * 0.1 / 3), np.array([0.5, 0.5])
        for angle in angles:
            phasors = (phasors * np.exp(0.8j * angle * np.array([1, -1]))) @ flips
        exact = phasors.sum().real
    result = dbctrl.score(task, None, 6000)
    assert result.final == pytest.approx(exact, abs=4 * result.final_error)


def test_a_path_depends_on_the_seed_and_the_trajectory_alone():
    task = load_task(FREE, spread={"w": NOISES["pink"]})
    whole = task.drawn_values(Noise(3, 9), duration=8)["w"]
    assert torch.equal(task.drawn_values(Noise(3, 2, 5))["w"], whole[5:7, :40])


EVERYWHERE = {
    "format": 3,
    "g": 1,
    "spread": {"g": {"normal": 0.15, "correlation_time": 0.5}},
    "hamiltonian": "g^2*X + cos(g)*Z",
    "channels": [{"operator": "a", "rate": "g", "efficiency": 0}],
    "controls": {"u": {"operator": "g*Y", "limit": 2}, "v": {"limit": 2}},
    "gates": {
        "turn": {"generator": "g*v*X/2 + (g - 1)*Y"},
        "twist": {"unitary": "exp(-i*g*Z)"},
    },
    "measurements": {"weak": {"kraus": ["cos(g*N)", "sin(g*N)"], "confusion": [[1], [1]]}},
    "start": "|0>",
    "cost": "(expect(g*Z) - v)^2 + abs(expect(a) - g)",
    "period": 0.2,
    "duration": 1,
}


@pytest.mark.parametrize("solver", ["kraus", "plain"])
def test_a_moving_spread_acts_in_every_place(solver):
    task, (u, v) = load_task(EVERYWHERE), (0.7, -0.4)
    options = {"dtype": torch.complex128, "substeps": 100, "solver": solver}
    run = task.rollout(Steady(u, v), trajectories=2, seed=1, **options)
    assert run.path == ("plain" if solver == "plain" else "compiled step")
    x, y, z, a = (m.numpy() for m in (*map(dbctrl.pauli, "XYZ"), dbctrl.annihilation(2)))
    rho, one, n, costs = np.diag([1 + 0j, 0]), np.eye(2), a.T @ a, []
    for g in task.drawn_values(Noise(1, 2))["g"][1].tolist():
        h = g**2 * x + math.cos(g) * z + u * g * y
        decay = np.kron(a, a) - (np.kron(n, one) + np.kron(one, n)) / 2
        generator = -1j * (np.kron(h, one) - np.kron(one, h.T)) + g * decay
        turn = expm(-1j * g * z) @ expm(-1j * (g * v * x / 2 + (g - 1) * y))
        rho = turn @ (expm(0.2 * generator) @ rho.ravel()).reshape(2, 2) @ turn.conj().T
        rho = rho * np.array([[1, math.cos(g)], [math.cos(g), 1]])
        costs.append((g * np.trace(z @ rho).real - v) ** 2 + abs(np.trace(a @ rho) - g))
    assert task.costs(run)[1].tolist() == pytest.approx(costs, abs=2e-5)


@pytest.mark.parametrize("kind, values", [("recurrent", None), ("filter", 1), ("filter", 9)])
def test_the_kernels_match_the_plain_step_under_a_drift(kind, values):
    spread = {"w": NOISES["ou"]}
    spec = FREE | {"channels": ["0.7*X"], "controls": ["Z", "Y"], "limit": 3, "spread": spread}
    task, results = load_task(spec, duration=0.6, delay=0.1), []
    policy = dbctrl.make_policy(task, kind, **{"values": values} if values else {}).double()
    for solver in ("kraus", "plain"):
        run = task.rollout(policy, trajectories=5, seed=0, dtype=torch.complex128, solver=solver)
        gradients = torch.autograd.grad(task.costs(run).mean(), list(policy.parameters()))
        results.append([run.expect, run.amplitudes, *gradients])
        assert run.path == "compiled loop" or solver == "plain" or values == 9
    for compiled, plain in zip(*results, strict=True):
        assert_close(compiled, plain, 1e-8)


def test_a_control_may_act_in_the_cost_alone():
    spec = FREE | {"observable": None, "hamiltonian": 0, "spread": {"w": {"normal": 2}}}
    task = load_task(spec | {"controls": {"guess": {"limit": 5}}, "cost": "(guess - w)^2"})
    result = dbctrl.score(task, Steady(1.0), 4000)
    assert result.mean == pytest.approx(5, abs=4 * result.mean_error)


def test_an_earlier_format_keeps_the_central_value_in_its_cost():
    spec = FREE | {
        "observable": None,
        "cost": "w^2*expect(1 + 0*Z)",
        "spread": {"w": {"normal": 2}},
    }
    with pytest.warns(dbctrl.DbctrlWarning, match="takes w at its central value"):
        assert dbctrl.score(load_task(spec, format=2), None, 4).mean == 0
    assert dbctrl.score(load_task(spec), None, 400).mean > 3


def test_a_ratio_of_means_has_the_right_value_error_and_gradient():
    spec = FREE | {"observable": None, "hamiltonian": "w*u*Z/2", "spread": {"w": {"normal": 1}}}
    spec |= {"controls": ["u"], "cost": "mean(expect(Y)^2)/mean(expect(X))^2", "goal": "final"}
    task, controller = load_task(spec, period=1, duration=1), Steady(0.8)
    scores = [dbctrl.score(task, controller, 500, seed=seed) for seed in range(60)]
    values, error = np.array([s.final for s in scores]), np.mean([s.final_error for s in scores])
    assert values.mean() == pytest.approx(math.sinh(0.64), abs=4 * error / 60**0.5)
    assert values.std() == pytest.approx(error, rel=4 / 120**0.5)
    objective = Objective.of(task)
    curves = (objective.curve(controller, trajectories=2000, seed=seed) for seed in range(20))
    slopes = torch.cat([torch.autograd.grad(c[-1], controller.amplitudes)[0] for c in curves])
    assert float(slopes.mean()) == pytest.approx(
        1.6 * math.cosh(0.64), abs=4 * float(slopes.std()) / 20**0.5
    )


def posterior_variance(tau, shots=6):
    w = 0.5 + (np.arange(4000) + 0.5) / 2000
    one = 0.1 + 0.7 * (1 - math.exp(-tau / 5) * np.sin(w * tau)) / 2
    joint = [
        math.comb(shots, k) * one**k * (1 - one) ** (shots - k) / 4000 for k in range(shots + 1)
    ]
    return sum(p @ w**2 - (p @ w) ** 2 / p.sum() for p in joint)


def test_the_cost_of_an_estimate_is_the_posterior_variance_and_so_is_its_gradient():
    task, controller = load_task(SHOTS), Steady(1.8)
    assert (task.goal, task.cost_name, task.cost.bank(task).forgets) == (
        "final",
        "posterior variance",
        True,
    )
    result = dbctrl.score(task, controller, 8000)
    assert result.final == pytest.approx(posterior_variance(1.8), abs=4 * result.final_error)
    objective = Objective.of(task)
    curves = (objective.curve(controller, trajectories=500, seed=seed) for seed in range(20))
    slopes = torch.cat([torch.autograd.grad(c[-1], controller.amplitudes)[0] for c in curves])
    exact = (posterior_variance(1.801) - posterior_variance(1.799)) / 0.002
    assert float(slopes.mean()) == pytest.approx(exact, abs=4 * float(slopes.std()) / 20**0.5)


MONITORED = {"gates": None, "measurements": None, "order": None, "T2": None, "controls": ["Y"]}
MONITORED |= {"start": "|+>", "period": 0.05, "duration": 4, "limit": 1}
CASES = {
    "drift between shots": {"spread": {"w": {"normal": 0.5, "correlation_time": 10}}},
    "two parameters": {
        "estimate": ["w", "T2/5"],
        "spread": {"w": {"normal": 0.5}, "T2": {"uniform": 4}},
    },
    "homodyne": MONITORED | {"channels": ["X"], "spread": {"w": {"normal": 1}}},
    "telegraph in a rate": MONITORED
    | {"hamiltonian": "3*X", "channels": [{"operator": "a", "rate": "2*w", "counting": True}]}
    | {"spread": {"w": {"telegraph": 1.2, "correlation_time": 5}}},
    "drift under homodyne": MONITORED
    | {"channels": [{"operator": "X", "efficiency": 0.7}]}
    | {"spread": {"w": {"normal": 1, "correlation_time": 3}}},
}


@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_the_posteriors_variance_is_its_means_squared_error(case):
    task, count = load_task(SHOTS | CASES[case]), 500
    run = task.rollout(Steady(1.9), trajectories=count, seed=0, dtype=torch.complex128)
    bank = task.cost.bank(task)
    weights = bank.update(bank.begin(count, torch.float64), run.amplitudes, run.records)[0].weights
    means, variances = moments(weights, bank.values["w"][:, None])
    gaps = (means[:, 0] - run._values["w"][:, -1]).square() - variances[:, 0]
    assert abs(gaps.mean()) < 4 * gaps.std() / count**0.5
    assert variances.mean() < 0.95 * task.hidden.spreads["w"].deviation ** 2


def test_a_grid_is_as_fine_as_its_posterior_needs():
    task = load_task(SHOTS, duration=800)
    [size], run = grid_sizes(task, ["w"]), task.rollout(Steady(2.0), trajectories=32, seed=0)
    found = []
    for bank in (Bank(task, [size]), Bank(task, [4 * size])):
        after = bank.update(bank.begin(32, torch.float32), run.amplitudes.detach(), run.records)[0]
        found.append(float(moments(after.weights, bank.values["w"][:, None])[1].mean()))
    assert size > 25 and found[0] == pytest.approx(found[1], rel=0.01)


@pytest.mark.parametrize("kind", ["filter", "design", "recurrent"])
def test_a_policy_is_saved_with_its_spreads(kind, tmp_path):
    task = load_task(SHOTS | CASES["drift between shots"], delay=2)
    policy = dbctrl.make_policy(task, kind)
    dbctrl.save_policy(tmp_path / "policy.safetensors", policy, task)
    again = dbctrl.load_policy(tmp_path / "policy.safetensors")
    assert again.task.hidden.spreads == task.hidden.spreads
    assert dbctrl.score(again.task, again, 50).final == dbctrl.score(task, policy, 50).final


def test_a_changed_copy_keeps_its_cost():
    copy = dataclasses.replace(load_task(EVERYWHERE), delay=0.2)
    assert build_task(task_spec(copy)).cost.entry == {"cost": EVERYWHERE["cost"]}


def test_a_filter_that_learns_is_not_exported(tmp_path):
    pytest.importorskip("onnxscript")
    with pytest.raises(InputError, match="dbctrl distil"):
        dbctrl.export_policy(dbctrl.make_policy(load_task(SHOTS), "filter"), tmp_path / "p.onnx")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"spread": {"w": {"normal": 1, "correlation_time": 1}}}, "shorter than the period, 2"),
        ({"spread": {"w": {"uniform": 1, "correlation_time": 9}}}, "it cannot move"),
        ({"spread": {"w": {"normal": 1, "correlation_time": [9, 90]}}}, "several correlation"),
        ({"spread": None}, "task.estimate='w': it has no spread"),
        ({"estimate": "T2"}, "it has no spread"),
        ({"target": "|0>"}, "in place of task.target"),
        ({"hamiltonian": "Z"}, "task.spread.w has no effect"),
        ({"hamiltonian": "w*cos(t)*Z", "order": None, "controls": None}, "depends on t"),
        (
            {"spread": {"w": {"normal": 0.1, "correlation_time": 9}}}
            | {"channels": [{"operator": "Z", "efficiency": "w/3"}]},
            "only a spread with no correlation_time can",
        ),
    ],
)
def test_a_bad_spread_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_task(SHOTS | changes)


def test_the_magnetometer_is_the_kalman_filter_for_a_weak_field():
    task = load_task("magnetometer", prior=0.2, duration=0.6)
    covariance, step = np.diag([5, 0.04]), 1e-4  # of Jz and the field
    for time in np.arange(0, 0.6, step):  # the measurement shortens the spin of length 10
        drift = np.array([[0, -10 * math.exp(-time / 4)], [0, 0]]) @ covariance
        covariance += step * (drift + drift.T - 2 * np.outer(covariance[0], covariance[0]))
    gained = 0.04 - dbctrl.score(task, None, 200).final
    assert gained == pytest.approx(0.04 - covariance[1, 1], rel=2 / 20)  # corrections in 1/atoms
