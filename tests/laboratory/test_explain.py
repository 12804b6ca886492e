"""Error budgets, against closed forms and against dynamic programming."""

import json
import math

import pytest
import torch

import dbctrl
from dbctrl import InputError, explain
from dbctrl.cli.main import main
from dbctrl.laboratory.imperfections import imperfections
from dbctrl.laboratory.retraining import changed

TILTED = {
    "channels": {"readout": {"operator": "Z", "rate": 1, "efficiency": 0.4}},
    "T1": 5,
    "controls": ["Y/2"],
    "start": "|0>",
    "target": "cos(1.1)*|0> + sin(1.1)*|1>",
    "limit": 10,
    "period": 0.05,
    "duration": 16,
}
RESET = {
    "format": 3,
    "T1": 2,
    "gates": {"flip": {"generator": "angle*X/2"}},
    "measurements": {
        "read": {"kraus": ["|0><0|", "|1><1|"], "confusion": [[0.9, 0.1], [0.3, 0.7]]}
    },
    "controls": {"angle": {"range": [0, "pi"]}},
    "order": ["flip", {"wait": 0.5}, "read"],
    "start": "0.5*|0><0| + 0.5*|1><1|",
    "target": "|0>",
    "goal": "final",
    "period": 0.5,
    "duration": 1,
}


class FlipsAOne(dbctrl.Controller):
    def forward(self, samples, memory):
        return math.pi * samples, memory


def reset_error(lifetime=2.0, confusion=1.0):
    kept = math.exp(-0.5 / lifetime)
    return kept * confusion * (0.5 * kept * 0.3 + (1 - 0.5 * kept) * 0.1)


def test_the_elasticities_of_a_reset_are_those_of_its_closed_form():
    found = explain(FlipsAOne(), dbctrl.load_task(RESET), remove=False)
    exact = {
        "measurements.read.confusion": 1.0,
        "T1": math.log(reset_error(2.002) / reset_error()) / math.log(1.001),
    }
    assert list(found.elasticities) == list(exact)
    for key, slope in exact.items():
        assert abs(found.elasticities[key] - slope) < 3 * found.errors[key] < 0.2
    assert abs(found.cost - reset_error()) < 3 * found.cost_error
    assert found.sentence().startswith("The readout error of read matters most: 10% less")


def test_an_imperfection_that_is_removed_leaves_the_cost_of_the_rest():
    found = explain(FlipsAOne(), dbctrl.load_task(RESET), effort=0.005)
    rows = {row.key: row for row in found.rows}
    assert found.removed["measurements.read.confusion"] < 1e-3
    assert abs(rows["T1"].removed - reset_error(math.inf)) < 3 * rows["T1"].removed_error


def test_every_kind_of_number_is_found_and_can_be_changed():
    channels = {
        "probe": {"operator": "Z1", "rate": "0.3/limit"},
        "clicks": {"operator": "sm2", "counting": True, "dark_rate": 0.1, "efficiency": 1},
        "loss": {"operator": "X1", "rate": "0.1 + 0.1*t", "efficiency": 0},
    }
    task = dbctrl.load_task(
        {"format": 3, "subsystems": [2, 2], "w": 1, "hamiltonian": "w*Z1", "channels": channels},
        controls={"u": "X1", "v": {"operator": "X2", "limit": "2*pi"}},
        spread={"w": {"normal": 0.1, "correlation_time": [1, 10]}},
        **{"T1": [5, None], "T2": 4, "efficiency": 0.5, "limit": 3, "delay": 0.1, "period": 0.1},
        **{"actuator_bandwidth": 5, "detector_bandwidth": 9, "duration": 1},
        **{"start": "|00>", "target": "|11>"},
    )
    numbers = {number.key: number for number in imperfections(task)}
    assert {key.removeprefix("channels.") for key in numbers} == {
        *("probe.efficiency", "probe.rate", "clicks.efficiency", "clicks.rate", "loss.rate"),
        *("clicks.dark_rate", "T1.0", "T2", "spread.w.normal", "spread.w.correlation_time"),
        *("limit", "controls.v.limit", "detector_bandwidth", "actuator_bandwidth", "delay"),
    }
    for key, number in numbers.items():
        assert all(changed(task, {key: number.scaled(factor)}) for factor in number.steps), key
    assert numbers["channels.clicks.efficiency"].ideal is None


@pytest.mark.parametrize("name", ["reset", "tracking", "ramsey", "bit_flip_memory"])
def test_every_goal_has_a_budget(name):
    period = dbctrl.load_task(name).period
    task = dbctrl.load_task(name, duration=4 * period)
    found = explain(dbctrl.make_policy(task, hidden=4), task, effort=1e-4, remove=name == "reset")
    assert found.figure == ("hold" if name == "tracking" else "final")
    assert all(math.isfinite(slope) for slope in found.elasticities.values())
    assert any(found.elasticities.values())


def test_a_task_with_nothing_to_explain_is_refused():
    system = dbctrl.System(dbctrl.pauli("Z"), [], [dbctrl.pauli("X")])
    task = dbctrl.Task(system=system, start=[1, 0], target=[0, 1], period=0.1, duration=1)
    with pytest.raises(InputError, match="no channel, lifetime"):
        explain(FlipsAOne(), task)


def test_the_command_prints_the_ranking_and_writes_its_chart(tmp_path, capsys):
    task = dbctrl.load_task(TILTED, duration=0.5)
    torch.manual_seed(0)
    path = dbctrl.save_policy(tmp_path, dbctrl.make_policy(task, "linear"), task)
    main(["explain", str(path), "--effort", "0.001", "--out", str(tmp_path / "budget")])
    assert "█" in capsys.readouterr().out
    assert (tmp_path / "budget/budget.png").read_bytes().startswith(b"\x89PNG")
    assert len(json.loads((tmp_path / "budget/budget.json").read_text())["numbers"]) == 4


@pytest.mark.slow
def test_the_elasticities_of_a_trained_policy_are_those_of_the_optimum():
    """Those are from dynamic programming on the Bloch disc."""
    found = explain(dbctrl.train(dbctrl.load_task(TILTED), progress=False))
    exact = {"channels.readout.efficiency": -0.56, "T1": -0.2, "channels.readout.rate": -0.08}
    assert found.elasticities == pytest.approx(exact | {"limit": -0.05}, abs=0.05)
    assert found.removed["T1"] == pytest.approx(0.149, rel=0.04)
