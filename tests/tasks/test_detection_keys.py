"""Counters, gates, measurements and their controls, in files and described from Python."""

import dataclasses
import json
import math
import re

import numpy as np
import pytest
import qutip as qt
import torch

import dbctrl
from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.tasks.costs import Cost
from dbctrl.tasks.describe import describe_task
from dbctrl.tasks.spec import build_system, build_task, task_spec

X, Y, Z = map(dbctrl.pauli, "XYZ")
SPEC = {
    "dark": 0.3,
    "error": 0.1,
    "area": 0.4,
    "hamiltonian": "Z + drive*X/2",
    "channels": {
        "counter": {"operator": "a", "counting": True, "dark_rate": "dark", "efficiency": 0.8}
        | {"displacement": "re + i*im"},
        "readout": {"operator": "Z", "rate": "strength", "phase": "phi"},
    },
    "measurements": {
        "weak": {"kraus": ["cos(area*Z + phi)", "sin(area*Z + phi)"], "periods": "0..1"}
        | {"confusion": [["1 - error", "error", 0], [0, "1 - error", "error"]]},
        "strong": {"kraus": "(1 + (-1)^k*X)/2 for k in 0..1", "periods": [3]},
    },
    "gates": {
        "tilt": {"unitary": "exp(-i*(re*Y + area*X))"},
        "flip": {"unitary": "X", "periods": 2},
    },
    "order": ["tilt", "weak", "flip", "strong"],
    "controls": {"drive": {"limit": 2}, "re": None, "im": None, "phi": None}
    | {"strength": {"range": [0.5, 2]}},
    "start": "mixed",
    "goal": "final",
    "cost": "1 - purity(rho)",
    "period": 0.1,
    "duration": 0.4,
}


class Fixed(torch.nn.Module):
    def initial_state(self, batch):
        return torch.zeros(batch, 0)

    def forward(self, samples, memory):
        return torch.tensor([3.0, 0.5, -0.8, 0.3, 1.5]).to(samples) + 0.2 * samples[
            ..., 2:3
        ], memory


def in_python(kraus=None, cost=None, names=("drive", "re", "im", "phi")):
    drive, re, im, phi = map(dbctrl.Control, names, [X / 2, None, None, None])
    strength = dbctrl.Control("strength", range=(0.5, 2))

    def weak(phi):
        angles = phi[:, None] + 0.4 * torch.tensor([1.0, -1.0], dtype=torch.float64)
        return torch.stack([angles.cos(), angles.sin()], 1).diag_embed()

    counter = {"counting": True, "dark_rate": 0.3, "displacement": (re, im)}
    channels = [
        dbctrl.Channel(dbctrl.annihilation(2), 1, 0.8, **counter),
        dbctrl.Channel(Z, strength, phase=phi),
    ]
    confusion = [[0.9, 0.1, 0], [0, 0.9, 0.1]]
    steps = [
        dbctrl.Gate([(Y, re), (X, 0.4)]),
        dbctrl.Measurement(kraus or weak, confusion, [0, 1], [] if kraus else [phi]),
        dbctrl.Gate(X, periods=[2]),
        dbctrl.Measurement([(torch.eye(2) + sign * X) / 2 for sign in (1, -1)], periods=[3]),
    ]
    return dbctrl.Task(
        system=dbctrl.System(Z, channels, [drive, re, im, phi, strength], measurements=steps),
        start=torch.eye(2) / 2,
        goal="final",
        cost=cost or Cost("1 - purity(rho)"),
        period=0.1,
        duration=0.4,
        limit=[2, None, None, None, None],
    )


def assert_alike(first, second):
    options = {"trajectories": 24, "seed": 0, "dtype": torch.complex128, "solver": "plain"}
    runs = [task.rollout(Fixed(), **options) for task in (first, second)]
    for field in ("records", "amplitudes", "final_state"):
        assert torch.allclose(*(getattr(run, field) for run in runs), atol=1e-9)
    assert torch.allclose(first.costs(runs[0]), second.costs(runs[1]), atol=1e-9)
    assert (first.goal, first.control_names) == (second.goal, second.control_names)


def stored(spec):
    return build_task(json.loads(json.dumps(spec)))


def test_a_file_builds_what_python_does():
    task = dbctrl.load_task(SPEC)
    assert task.spec["format"] == 2
    assert_alike(task, in_python())
    assert_alike(task, stored(describe_task(task)))
    assert task_spec(dataclasses.replace(task, delay=0.1))["dark"] == 0.3


@pytest.mark.parametrize("names", [("drive", "re", "im", "phi"), ("X", "x", "p", "local phase")])
def test_a_python_task_is_described(names):
    task = in_python(kraus=[0.6 * X, 0.8 * Z], names=names)
    assert_alike(task, stored(task_spec(task)))


def test_python_functions_are_refused_with_a_remedy():
    with pytest.raises(InputError, match="Kraus operators are a Python function.*load_task"):
        task_spec(in_python())
    with pytest.raises(InputError, match="cost is a Python function.*dbctrl.Cost"):
        task_spec(in_python(kraus=[0.6 * X, 0.8 * Z], cost=lambda rho: rho[:, 0, 0].real))


def test_sections_act_as_they_stand_without_an_order():
    steps = dbctrl.load_task(SPEC, order=None).system.operations
    assert [type(step).__name__ for step in steps] == ["Measurement"] * 2 + ["Gate"] * 2


def test_named_parameters_carry_gradients_for_a_fit():
    run = dbctrl.load_task(SPEC).rollout(Fixed(), trajectories=12, seed=0, dtype=torch.complex128)

    def likelihood(*values):
        system = build_system(SPEC, dict(zip(("dark", "error", "area"), values, strict=True)))
        options = {"amplitudes": run.amplitudes, "substeps": 1, "solver": "plain"}
        replayed = dbctrl.replay(system, torch.eye(2) / 2, run.records, 0.1, **options)
        return replayed.log_likelihood.sum()

    values = torch.tensor([0.3, 0.1, 0.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(likelihood(*values), values)[0].abs().min() > 1e-3
    assert torch.autograd.gradcheck(lambda v: likelihood(*v), values, fast_mode=True)


def test_dark_rates_and_confusion_can_be_spread():
    task = dbctrl.load_task(SPEC, spread={"dark": {"uniform": 0.2}, "error": {"uniform": 0.05}})
    draws, system = task.vary.draws(0, 0, 5), task.vary(0, 0, 5)
    assert torch.equal(system.channels[0].dark_rate, draws["dark"])
    assert torch.allclose(system.operations[1].confusion[:, 1, 2], draws["error"])
    assert task.rollout(Fixed(), trajectories=5, seed=0, solver="plain").records.shape == (5, 4, 4)
    with pytest.warns(DbctrlWarning, match="confusion of task.measurements.weak"):
        dbctrl.load_task(SPEC, spread={"error": {"normal": 0.2}})


@pytest.mark.parametrize("angle", ["g*N + 1", "g*x + x^2", "g*x + p", "g*on(1, N)^2*g"])
def test_functions_of_operators_agree_with_qutip(angle):
    spec = {"subsystems": [4], "controls": ["g"], "start": "thermal(0.5)", "target": "coherent(i)"}
    spec |= {"measurements": [[f"exp(i*N)*cos({angle})", f"sin({angle})'"]]}
    task = dbctrl.load_task(spec, period=1, duration=1)
    found = task.system.operations[0].kraus([torch.tensor([0.0, 0.7], dtype=torch.float64)])[1]
    names = {"g": 0.7, "N": qt.num(4), "x": qt.position(4), "p": qt.momentum(4)}
    operator = eval(angle.replace("^", "**").replace("on(1, N)", "N"), names)
    expected = [(1j * qt.num(4)).expm() * operator.cosm(), operator.sinm()]
    assert np.allclose(
        found.diag_embed() if found.ndim == 2 else found, [m.full() for m in expected]
    )
    assert np.allclose(task.start, qt.thermal_dm(4, 0.5).full())
    assert np.allclose(task.target, qt.coherent(4, 1j).full().ravel())


def test_the_root_of_a_singular_effect():
    spec = SPEC | {"effect": "0.3*|+><+|"}
    task = dbctrl.load_task(
        spec, **{"measurements.strong.kraus": ["sqrt(effect)", "sqrt(1 - effect)"]}
    )
    assert torch.allclose(task.system.operations[3].kraus()[0, 0], math.sqrt(0.3) * (X + X @ X) / 2)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("goal", "finale", "did you mean final?"),
        ("measurements.strong.kraus", ["X", "Z"], "Σ M†M differs from 1 by 1;"),
        ("measurements.weak.kraus", ["cos(phi*Z)", "sin(area*phi)"], "for some controls"),
        ("measurements.weak.confusion", [[0.9, 0.2], [0, 1]], "row 0 sums to 1.1, not 1"),
        ("measurements.weak.confusion", [[1.2, -0.2], [0, 1]], "use a value from 0 to 1"),
        ("measurements.weak.confusion", [[1, 0]], "give 2 rows"),
        ("measurements.weak.periods", [-1], "count from 0"),
        ("measurements.weak.krauss", 1, "did you mean kraus?"),
        ("gates.flip", "X", "write {generator: G}"),
        ("gates.flip.unitary", "a", "it is not unitary"),
        ("gates.tilt", {"generator": "re*im*X"}, "not linear in the control im"),
        ("gates.tilt", {"generator": "re*a"}, "not Hermitian"),
        ("order", ["tilt", "weak", "flip"], "it leaves out strong"),
        ("controls.strength", None, "give it a range above 0"),
        ("controls.spare", {"limit": 1}, "use spare in a channel"),
        ("controls.dark", {"limit": 1}, "dark is also a key or parameter"),
        ("channels.readout.rate", "2*strength", "write the control strength alone"),
        ("channels.readout.dark_rate", 1, "add counting: true"),
        ("channels.readout.operator", "Z + re", "depends on the control re"),
        ("channels.counter.displacement", "re + im", "u + i*v"),
        ("hamiltonian", "drive*X + expect(Z)*Z", "only task.cost may"),
        ("spread", {"area": {"normal": 0.1}}, "area enters task.gates.tilt"),
        ("rules", ["wisemann"], "did you mean wiseman?"),
        ("rules", ["dolinar"], "task.rules.dolinar.amplitude is missing"),
    ],
)
def test_refusals(key, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        dbctrl.load_task(SPEC, **{key: value})


def test_periods_counted_from_one_are_noticed():
    with pytest.warns(DbctrlWarning, match="periods count from 0 to 3"):
        dbctrl.load_task(SPEC, **{"gates.flip.periods": "1..4"})
