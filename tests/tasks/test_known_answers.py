"""The five detection tasks against their known answers, in dbctrl and in a separate simulator."""

import math

import pytest
import torch

import dbctrl
from dbctrl.loop.controller import Controller
from dbctrl.tasks.rules import named_rules
from support import known_problems as known

CONTROLS = {
    "dolinar": ("beta",),
    "adaptive_phase": ("phi",),
    "purification": ("gamma", "delta"),
    "cavity_superposition": ("alpha_re", "alpha_im", "beta_re", "beta_im", "gamma", "delta"),
    "photon_box": ("push",),
}


class Affine(Controller):
    def __init__(self, bias, gain=0.0):
        super().__init__()
        self.bias, self.gain = torch.tensor(bias), gain

    def forward(self, samples, memory):
        return self.bias.to(samples) + self.gain * samples, memory


@torch.no_grad()
def simulated(task, controller, runs):
    costs = task.costs(task.rollout(controller, trajectories=runs, seed=1, solver="kraus"))
    scores = costs[:, -1] if task.goal == "final" else costs[:, task.periods // 2 :].mean(1)
    return float(scores.mean()), float(scores.std()) / runs**0.5


def agrees(found, value, error=0.0):
    return abs(found[0] - value) <= 3.5 * math.hypot(found[1], error)


@pytest.mark.parametrize("name", CONTROLS)
def test_the_controls_have_their_names_and_order(name):
    assert dbctrl.load_task(name).control_names == CONTROLS[name]


@pytest.mark.parametrize(
    ("name", "rule", "runs", "value", "error"),
    [
        ("dolinar", "dolinar", 4000, 0.0367, 5e-5),
        ("dolinar", Affine([0.5**0.5]), 2000, math.exp(-2) / 2, 0),  # Kennedy's receiver
        ("adaptive_phase", "wiseman", 200, 0.0046, 5e-5),
        ("adaptive_phase", "heterodyne", 200, 0.117, 5e-4),
        pytest.param("photon_box", "lyapunov", 64, 0.391, 0.005, marks=pytest.mark.slow),
        ("photon_box", Affine([0.0]), 128, 0.8495, 0),
    ],
)
def test_the_rules_reach_their_known_scores(name, rule, runs, value, error):
    task = dbctrl.load_task(name)
    controller = named_rules(task)[rule] if isinstance(rule, str) else rule
    assert agrees(simulated(task, controller, runs), value, error)
    assert agrees(getattr(known, name)(controller, runs), value, error)


def test_binary_digits_purify_exactly():
    task = dbctrl.load_task("purification")
    rule = named_rules(task)["binary_digits"].double()
    purities = [1 - known.purification(rule, periods)[0] for periods in range(1, 6)]
    assert purities == pytest.approx([0.384619, 0.670110, 0.924903, 0.996970, 1], abs=1e-6)
    assert simulated(task, rule, 64)[0] < 1e-5


def test_cavity_superposition_is_the_stated_problem():
    controller = Affine([1.1, 0.4, 0.9, -0.7, 0.6, 0.3], gain=0.5)
    exact, _ = known.cavity_superposition(controller)
    assert agrees(simulated(dbctrl.load_task("cavity_superposition"), controller, 200), exact)
