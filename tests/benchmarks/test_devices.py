import pytest
import torch
import yaml

import dbctrl
from benchmarks.devices import FAMILIES, HELD, JOBS, device, family
from benchmarks.optimum import applies, optimum
from dbctrl.training.plan import lineup, planned


def task_of(spec, folder):
    (folder / "device.yaml").write_text(yaml.safe_dump(spec, sort_keys=False), "utf-8")
    return dbctrl.load_task(folder / "device.yaml")


def test_the_draws_cover_the_stated_ranges_and_suggest_no_training():
    specs = [device(number) for number in range(450) if family(number) in HELD]
    assert specs[:3] == [device(number) for number in range(3)]
    assert {family(number) for number in range(100, 112)} == set(FAMILIES)
    assert {spec["delay"] for spec in specs} == {f"{n}*period" for n in range(21)}
    efficiencies = [spec["efficiency"] for spec in specs]
    assert 0.2 <= min(efficiencies) < 0.25 and 0.95 < max(efficiencies) <= 1
    assert 100 < sum(spec["rate"] > 1e5 for spec in specs) < 200
    assert not any("training" in spec for spec in specs)


@pytest.mark.parametrize("number", [FAMILIES.index(name) for name in HELD])
def test_a_device_and_its_plan_are_the_same_in_seconds_and_microseconds(number, tmp_path):
    slow, fast = (task_of(device(number, unit), tmp_path) for unit in ("us", "s"))
    assert fast.period == pytest.approx(slow.period * 1e-6)
    costs = [
        task.costs(task.rollout(trajectories=2, seed=0, duration=20 * task.period, solver="plain"))
        for task in (slow, fast)
    ]
    torch.testing.assert_close(*costs, atol=1e-4, rtol=0)
    assert lineup(slow) == lineup(fast)
    ours, theirs = (vars(planned(task, lineup(task)[0], {})) for task in (slow, fast))
    assert (ours["horizon"] or 0) * 1e-6 == pytest.approx(theirs["horizon"] or 0)
    assert ours | {"horizon": 0} == theirs | {"horizon": 0}


@pytest.mark.parametrize("number", [FAMILIES.index(name) for name in JOBS])
def test_a_drawn_job_loads_and_differs_from_the_next_of_its_family(number, tmp_path):
    assert task_of(device(number), tmp_path).system.record_width
    assert device(number) | {"name": ""} != device(number + len(FAMILIES)) | {"name": ""}


@pytest.mark.slow
def test_the_optimum_of_a_tilted_qubit_is_that_found_on_a_grid_of_the_bloch_disc():
    readout = {"operator": "Z", "rate": 1, "efficiency": 0.4}
    qubit = {"channels": [readout], "T1": 5, "controls": ["Y/2"], "start": "|0>", "limit": 10}
    qubit |= {"target": "cos(1.1)*|0> + sin(1.1)*|1>", "period": 0.05, "duration": 16}
    assert applies(task := dbctrl.load_task(qubit))
    hold, error = optimum(task)
    assert abs(hold - 0.2145) < 0.01 * 0.2145 + 2 * error


@pytest.mark.parametrize(
    "change",
    [{"delay": "period"}, {"detector_bandwidth": 30}, {"power_cost": 1}, {"start": "mixed"}],
)
def test_no_optimum_is_claimed_for_what_the_programme_leaves_out(change):
    assert applies(dbctrl.load_task(device(0, "us")))
    assert not applies(dbctrl.load_task(device(0, "us") | change))
