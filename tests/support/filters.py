"""Short tasks that reach each part of the filter, and controllers with every term at work."""

import math

import torch

import dbctrl
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.filter.steering import Steering, cost_to_go, greedy_rule
from support.small_tasks import LOWER, X, Y, Z, decay_task

Channel, A = dbctrl.Channel, dbctrl.annihilation(5)


def _task(hamiltonian, channels, controls=(X, Y), **changes):
    fields = {"duration": 0.3, "limit": 6, "start": [0.6, 0.8]} | changes
    return lambda: decay_task(system=dbctrl.System(hamiltonian, channels, controls), **fields)


_LOSSY = [Channel(Z, 0.3, 0), Channel(LOWER, 9, 0.6, heterodyne=True)]
_CAVITY = {"start": torch.eye(5)[0], "target": torch.eye(5)[2], "delay": 0.06}
TASKS = {
    "lossy": _task(Z + 0.7 * X, _LOSSY, delay=0.14, duration=0.4),
    "cavity": _task(
        0 * A,
        [Channel(A.mH @ A, 1, 0.7), Channel(A, 0.2, 0)],
        [A + A.mH, 1j * (A - A.mH)],
        **_CAVITY,
    ),
    "ket": _task(Z + 9 * X @ X, [Channel(X + 3 * X @ X, 2)], delay=0, limit=None),
    "low passes": _task(Z, [Channel(LOWER)], actuator_bandwidth=30, detector_bandwidth=40),
    "driven": _task([Z, (Y, 0.7), (X, lambda t: 5 * math.cos(30 * t))], [Channel(Z, 1, 0.5)]),
    "no record": _task(Z, [Channel(LOWER, efficiency=0)]),
    "no channel": _task(Z, []),
}

_U, _PHASE = dbctrl.Control("u", X), dbctrl.Control("phi")
_RATE = dbctrl.Control("rate", Y, range=(0.5, 4))
_WEAK = [[[0.9**0.5, 0], [0, 0.4**0.5]], [[0.1**0.5, 0], [0, 0.6**0.5]]]
_CONFUSION = [[0.7, 0.1, 0.2], [0.1, 0.7, 0.2]]


def _probe(angle):
    phases = angle[:, None] * torch.tensor([0.3, 0.1]) + 0.5
    return torch.stack([phases.cos(), phases.sin()], 1)


def _general(channels, controls, steps=(), **changes):
    fields = {"duration": 0.3, "limit": 3, "start": [0.6, 0.8]} | changes
    return lambda: decay_task(system=dbctrl.System(Z, channels, controls, steps), **fields)


_CLICKS = [Channel(Z, 1, 0.5), Channel(LOWER, 30, 0.7, counting=True, dark_rate=5)]
_SHIFTED = Channel(LOWER, 6, 0.8, displacement=_U, phase=0.4, counting=True)
_FADING = Channel(LOWER, lambda t: 3 * math.exp(-t), 0.6, phase=lambda t: 4 * t)
_TAU = dbctrl.Control("tau", range=(2**-9, 2**-6))
_STAGES = [
    dbctrl.Gate([(Y, _PHASE)], periods=range(0, 99, 2)),
    dbctrl.Wait(_TAU),
    dbctrl.Measurement(_WEAK, _CONFUSION),
    dbctrl.Gate([(X, 0.5)]),
]
OTHER_KINDS = {
    "stages": _general([Channel(LOWER, 20, 0)], [_PHASE, _TAU, X], _STAGES, delay=0.06),
    "clicks": _general(_CLICKS, [X, Y]),
    "displaced": _general([_SHIFTED], [_U], delay=0, goal="final"),
    "phase and rate": _general([Channel(LOWER, _RATE, 0.7, phase=_PHASE)], [_PHASE, _RATE]),
    "phase": _general([Channel(LOWER, 9, phase=_PHASE)], [X, _PHASE], limit=[3, None], delay=0),
    "rate of Z": _general([Channel(Z, _RATE, 0.7)], [X, _RATE], delay=0),
    "fading": _general([_FADING], [X], limit=30),
    "atoms": _general([Channel(LOWER, 1, 0)], [X], [dbctrl.Measurement(_WEAK, _CONFUSION)]),
    "gates": _general(
        [],
        [_PHASE, _U],
        [
            dbctrl.Gate([(Y, _PHASE), (Z, 0.3)], periods=range(1, 9)),
            dbctrl.Measurement(_probe, controls=[_U]),
            dbctrl.Gate(X),
        ],
        goal="final",
    ),
}
EVERY_TASK = TASKS | OTHER_KINDS


def greedy(task, tuning=(0.2, 0.1, 0.3, 0.2, 0.6, 0.0), substeps=None):
    tracker = QuantumFilter(task, substeps)
    cost = tracker.inside(task.cost_operator)
    rule = greedy_rule(tracker, cost, cost_to_go(tracker, cost, 2.0, False))
    return Steering(tracker, *rule, torch.tensor(tuning))


def any_policy(name):
    task, substeps = EVERY_TASK[name](), 2 if name in ("lossy", "driven", "clicks", "fading") else 1
    with torch.random.fork_rng():
        torch.manual_seed(0)
        policy = FilterPolicy(task, hidden=5, substeps=substeps)
        policy.start_from(greedy(task, (0.2, 0.1, 0.3, 0.2, 0.6, 3.0), substeps))
        policy.phases[-1] = name == "phase"
        with torch.no_grad():
            for weight in policy.parameters():
                weight += 0.2 * torch.randn_like(weight)
    return policy.double()
