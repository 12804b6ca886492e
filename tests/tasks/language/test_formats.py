"""The keys of format 2 beside older files that use the same words, and QuTiP objects in a task."""

import json
import math

import pytest
import qutip as qt
import torch

import dbctrl
from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.schema import override, parameter_values
from dbctrl.tasks.spec import build_task, task_spec

BASE = {"channels": ["Z"], "controls": ["X"], "start": "|0>", "target": "|1>"}
BASE |= {"period": 0.1, "duration": 1}
NEW_WORDS = [*keys.LATER_KEYS, "rho", "tr", "thermal", "purity", "ptrace", "expect", "displace"]


def again(task):
    return build_task(json.loads(json.dumps(task_spec(task))))


@pytest.mark.parametrize("stamp", [{}, {"format": 1}])
@pytest.mark.parametrize("word", NEW_WORDS)
def test_a_parameter_with_the_name_of_a_new_key_stays_a_parameter(word, stamp):
    spec = stamp | BASE | {word: 0.25, "twice": f"2*{word}", "hamiltonian": "twice*Z"}
    task = again(dbctrl.load_task(spec))
    assert task.system.hamiltonian[0, 0] == 0.5
    assert task.spec["format"] == 1 and parameter_values(task.spec)[word] == 0.25
    assert word not in override(spec, {"hamiltonian": "X"})


def test_new_words_stay_free_for_subsystems_states_and_variables():
    spec = BASE | {"subsystems": {"detector": 2}, "goal": "|1>", "target": "goal"}
    task = dbctrl.load_task(spec | {"hamiltonian": "sum(cost*Z[detector] for cost in 1..2)"})
    assert task.target[1] == 1 and task.system.hamiltonian[0, 0] == 3
    with pytest.raises(InputError, match="so it is a parameter here, not the key"):
        dbctrl.load_task(spec, goal="final")
    with pytest.raises(InputError, match="in format 2, task.goal is a key"):
        dbctrl.load_task(spec | {"format": 2, "goal": "final"})


@pytest.mark.parametrize(
    "start", [(qt.basis(2, 0) + 1j * qt.basis(2, 1)).unit().dag(), "bra", "<0|*U"]
)
def test_a_bra_stands_for_its_own_state(start):
    names = {"bra": qt.Qobj([[1, -1j]]).unit(), "U": "(1 - i*X)/sqrt(2)"}
    used = {
        name: value for name, value in names.items() if isinstance(start, str) and name in start
    }
    task = again(dbctrl.load_task(BASE | used | {"start": start}))
    assert torch.allclose(task.start, dbctrl.tensor([1, 1j]) / 2**0.5)


def test_a_plain_row_is_a_ket():
    task = dbctrl.load_task(BASE | {"row": [[1, "i"]], "start": "unit(row)"})
    assert torch.allclose(task.start, dbctrl.tensor([1, 1j]) / 2**0.5)


def test_tensor_dims_must_agree():
    ket, swapped = qt.basis([2, 3], [0, 1]), qt.qeye(3) & qt.sigmaz()
    spec = {"start": ket, "target": ket, "period": 1, "duration": 1}
    for subsystems in (None, [2, 3], [6]):
        task = dbctrl.load_task(spec, subsystems=subsystems, hamiltonian=qt.num(6))
        assert again(task).system.dimension == 6
        with pytest.raises(InputError, match="tensor dims"):
            dbctrl.load_task(spec, subsystems=subsystems, hamiltonian=swapped)


@pytest.mark.parametrize("scale", [1e-34, 1e30])
def test_entries_in_si_units_survive(scale):
    tiny = qt.Qobj([[0, scale], [scale, 0]])
    task = again(dbctrl.load_task(BASE | {"h": tiny, "hamiltonian": f"h/{scale}"}))
    assert torch.allclose(task.system.hamiltonian, dbctrl.pauli("X"))


def test_channels_that_depend_on_time():
    channel = {"operator": "a + exp(i*t)*Z", "rate": "2*t^2", "phase": "t/2"}
    from_file = dbctrl.load_task(BASE | {"channels": [channel]})
    a, z = dbctrl.annihilation(2), dbctrl.pauli("Z")
    made = dbctrl.Channel([a, [z, "exp(1j*t)"]], lambda t: 2 * t**2, phase=lambda t: t / 2)
    numbers = {"start": [1, 0], "target": [0, 1], "period": 0.1, "duration": 1}
    from_python = dbctrl.Task(system=dbctrl.System(0 * z, [made]), **numbers)
    turned = (a + z * complex(math.cos(0.75), math.sin(0.75))) * torch.tensor(-0.375j).exp()
    for task in (from_file, again(from_file), again(from_python)):
        operators, rates = task.system.channels_at([0.75])
        assert float(rates) == pytest.approx(1.125)
        assert torch.allclose(operators[0, 0], turned, atol=1e-6)
    with pytest.raises(InputError, match="it is -0.05 at t=0.55; keep it finite and at least 0"):
        dbctrl.load_task(BASE | {"channels": [{"operator": "Z", "rate": "0.5 - t"}]})
