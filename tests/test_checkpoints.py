"""Each shipped policy keeps its promise, scored as the main job scores."""

import math

import pytest

import dbctrl
from dbctrl.resources import checkpoints_folder
from support import cycles, memories
from support import known_problems as known

AT_MOST = {
    "bell_steer": {"hold": 2.15e-3, "mean": 0.038},
    "bell_steer_ideal": {"hold": 2.0e-4},
    "bell_steer_mild": {"hold": 3.8e-3},
    "bell_steer_lossy": {"hold": 3.8e-3},
    "bell_steer_local": {},
    "qubit_prep": {"hold": 0.096},
    "heisenberg_ground": {"hold": 5e-4},
    "heisenberg_ground_6": {"hold": 5e-3},
    "fluorescence": {"last_third": 0.12},
    "half_parity": {"final": math.exp(-2) / 2 + 0.005},
}
SETTINGS = {
    "bell_steer_ideal": ("bell_steer", {"efficiency": 1, "delay": 0}),
    "bell_steer_mild": ("bell_steer", {"efficiency": 0.95, "delay": 0.8}),
    "bell_steer_lossy": ("bell_steer", {"efficiency": 0.7, "delay": 0.8}),
    "bell_steer_local": ("bell_steer", {"controls": "local"}),
    "heisenberg_ground_6": ("heisenberg_ground", {"n": 6}),
}
DEVICES = {"fock": 0.18, "bit_flip": 0.063, "dicke": 0.068}
STUDENTS = {"fock_small": 1.1, "bit_flip_small": 1.2, "dicke_small": 1.1}  # of the teacher's hold
DETECTION = {  # a bound on the cost, and the runs of the independent simulator, unless it is exact
    "dolinar": (0.0367, [2000]),
    "adaptive_phase": (0.005, [400]),
    "purification": (0.005, []),
    "cavity_superposition": (0.115, []),
    "photon_box": (0.38, [100]),
}
CYCLES = {  # the cost to reach, and the runs of the independent simulator
    "reset": (0.0084, 2000),
    "binomial": (0.177, 200),
    "ramsey": (0.124, 1000),
    "tracking": (0.26, 4000),  # a lost lock is rare and dear
    "tracking_small": (1.05 * 0.255, 2000),
}
OTHERS = ("gkp", "bit_flip_memory", "magnetometer")
SEED = 2026  # of no run that chose a policy


def task_of(name):
    task, changes = SETTINGS.get(name, (name, {}))
    return dbctrl.load_task(task, **changes)


def test_the_shipped_policies_are_small_and_say_how_they_were_made():
    files = sorted(checkpoints_folder().glob("*.safetensors"))
    assert {file.stem for file in files} == {
        *AT_MOST,
        *DEVICES,
        *STUDENTS,
        *DETECTION,
        *CYCLES,
        *OTHERS,
    }
    listing = (checkpoints_folder() / "README.md").read_text("utf-8")
    for file in files:
        policy = dbctrl.load_policy(file.stem)
        assert file.stat().st_size < 200_000
        assert sum(weight.numel() for weight in policy.parameters()) < 15_000
        notes = policy.provenance
        command = (
            f"dbctrl distil {policy.task.name} " if "distil" in notes else notes["command"] + "`"
        )
        assert f"| `{file.stem}` | {policy.kind} | `{command}" in listing


@pytest.mark.parametrize("name", AT_MOST)
def test_a_policy_meets_its_figures_and_keeps_its_hold_four_times_as_long(name):
    task, policy = task_of(name), dbctrl.load_policy(name)
    found = dbctrl.score(task, policy, 2000, 4, SEED)
    for figure, bound in AT_MOST[name].items():
        assert getattr(found, figure) <= bound
    later = dbctrl.score(task, policy, 200, 4, SEED, 4 * task.duration)
    assert later.hold < 1.15 * found.hold + 3 * later.hold_error


@pytest.mark.parametrize("name", DEVICES)
def test_a_device_is_held_at_its_target_and_nearly_so_by_its_student(name):
    task, small = task_of(name), f"{name}_small"
    found, student = (
        dbctrl.score(task, dbctrl.load_policy(n), 400, seed=SEED) for n in (name, small)
    )
    assert found.hold < DEVICES[name] + 2 * found.hold_error
    excess = student.per_trajectory["hold"] - STUDENTS[small] * found.per_trajectory["hold"]
    assert excess.mean() < 2 * excess.std() / len(excess) ** 0.5


@pytest.mark.parametrize("name", DETECTION)
def test_an_independent_simulator_confirms_a_detection_policy(name):
    bound, runs = DETECTION[name]
    cost, error = getattr(known, name)(dbctrl.load_policy(name), *runs)
    assert cost < bound + 2 * error


@pytest.mark.parametrize("name", CYCLES)
def test_an_independent_simulator_confirms_a_laboratorys_policy(name):
    policy, (bound, runs) = dbctrl.load_policy(name), CYCLES[name]
    cost, error = getattr(cycles, policy.task.name)(policy, runs)
    assert cost < bound + 2 * error and error < 0.05 * bound


@pytest.mark.slow
def test_the_gkp_policy_beats_the_best_known_table_on_an_independent_exact_mean():
    assert memories.infidelity(memories.gkp(dbctrl.load_policy("gkp"), 2, levels=70)) < 0.175


@pytest.mark.parametrize("name", OTHERS)
def test_a_policy_does_clearly_better_than_no_control(name):
    policy = dbctrl.load_policy(name)
    task = dbctrl.load_task(name, **{"duration": 300} if name == "gkp" else {})
    gain = dbctrl.score(task, None, 256, seed=SEED).minus(
        dbctrl.score(task, policy, 256, seed=SEED)
    )
    assert gain["final"] > 3 * gain["final_error"]


def test_half_parity_does_not_beat_the_optimum_of_martin_et_al():
    found = dbctrl.score(task_of("half_parity"), dbctrl.load_policy("half_parity"), seed=SEED)
    assert (found.curve > (-found.times).exp() / 2 - 4 * found.curve_error).all()


@pytest.mark.slow
def test_single_qubit_controls_beat_every_baseline_that_has_them():
    task = task_of("bell_steer_local")
    comparison = dbctrl.evaluate("bell_steer_local", task, None, 400, seed=SEED, long_run=False)
    assert set(comparison.scores) == {
        "learned",
        "none",
        "constant",
        "linear",
        "linear_filter",
        "filter",
    }
    for name in set(comparison.scores) - {"learned"}:
        difference = comparison.difference(name)
        assert difference["hold"] > 4 * difference["hold_error"]
