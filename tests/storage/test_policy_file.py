import json
import math
import pickle
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from safetensors import safe_open

import dbctrl
from dbctrl import InputError
from dbctrl.controllers.policies import POLICIES
from dbctrl.storage import policy_file
from dbctrl.storage.policy_kinds import build_policy
from support.small_tasks import decay_task
from support.training import Own, quick_task, same_weights

FIXTURE = Path(__file__).parents[1] / "fixtures" / "policy_format_1.safetensors"


def answer(policy, channels=2):
    samples = torch.linspace(-0.3, 0.3, 8 * channels).view(2, 4, channels)
    return policy(samples, policy.initial_state(2))[0]


def altered(tmp_path, weights=None, **metadata):
    """The fixture with some entries replaced; None removes one."""
    with safe_open(FIXTURE, "pt") as file:
        metadata = {k: v for k, v in (file.metadata() | metadata).items() if v is not None}
    weights = safetensors.torch.load_file(FIXTURE) | (weights or {})
    path = tmp_path / "altered.safetensors"
    safetensors.torch.save_file({k: v for k, v in weights.items() if v is not None}, path, metadata)
    return path


def test_format_1_is_read_and_still_gives_the_same_amplitudes():
    policy = dbctrl.load_policy(FIXTURE)
    recorded = json.loads(FIXTURE.with_suffix(".json").read_text())
    amplitudes, _ = policy(torch.tensor(recorded["samples"]), policy.initial_state(2))
    torch.testing.assert_close(amplitudes, torch.tensor(recorded["amplitudes"]))
    assert (policy.task.name, policy.task.delay) == ("qubit_prep", 0.05)
    assert policy.provenance["training"]["steps"] == 4


@pytest.mark.parametrize("kind", POLICIES)
def test_a_policy_comes_back_with_its_task(tmp_path, kind):
    task = quick_task(efficiency=0.9, limit=None)
    policy = POLICIES[kind](task)
    path = dbctrl.save_policy(tmp_path / "é ß.safetensors", policy, task, {"note": "<b>é</b>"})
    loaded = dbctrl.load_policy(str(path))
    assert torch.equal(answer(loaded), answer(policy))
    assert torch.equal(loaded.controls, task.system.controls)
    assert loaded.task.system.efficiencies.tolist() == [0.9, 0.9]
    assert loaded.provenance == {"note": "<b>é</b>"}


def test_a_task_made_in_python_and_float64_weights_survive(tmp_path):
    task = decay_task()
    policy = POLICIES["recurrent"](task, hidden=3).double()
    torch.nn.init.constant_(policy.head.bias, 1 / 3)
    dbctrl.save_policy(tmp_path, policy, task)
    loaded = dbctrl.load_policy(tmp_path)
    assert same_weights(loaded, policy)
    ours, theirs = (t.rollout(policy, trajectories=2, seed=0).expect for t in (task, loaded.task))
    torch.testing.assert_close(ours, theirs)


def test_a_users_class_needs_trust(tmp_path):
    task = quick_task()
    policy = build_policy(Own, task, {"width": 5})
    path = dbctrl.save_policy(tmp_path, policy, task)
    with pytest.raises(InputError, match="support.training:Own.*trust=True"):
        dbctrl.load_policy(path)
    assert same_weights(dbctrl.load_policy(path, trust=True), policy)


def test_no_module_is_imported_for_a_file(tmp_path, monkeypatch):
    (tmp_path / "strangers_module.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    for kind in ("strangers_module:Net", "strangers_module.Net"):
        with pytest.raises(InputError, match="strangers_module"):
            dbctrl.load_policy(altered(tmp_path, kind=kind))
    assert "strangers_module" not in sys.modules


def test_a_file_cut_anywhere_is_called_truncated(tmp_path):
    data = FIXTURE.read_bytes()
    for length in [0, 3, 8, 9, *range(50, len(data), 211), len(data) - 1]:
        (tmp_path / "cut").write_bytes(data[:length])
        with pytest.raises(InputError, match="truncated"):
            dbctrl.load_policy(tmp_path / "cut")


@pytest.mark.parametrize(
    "data",
    [
        pickle.dumps({"weights": [1.0, 2.0]}),
        b"time,record\n0,0.1\n",
        b'{"task":{"name":"results"}}',
        safetensors.torch.save({"weight": torch.ones(2)}),
        safetensors.torch.save({"weight": torch.ones(2)}, {"format": "pt"}),
    ],
    ids=["pickle", "csv", "json", "bare safetensors", "other safetensors"],
)
def test_a_foreign_file_is_called_so(tmp_path, data):
    (tmp_path / "other").write_bytes(data)
    with pytest.raises(InputError, match="not a dbctrl policy file"):
        dbctrl.load_policy(tmp_path / "other")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"format_version": "3", "kind": None}, "format 3, which is newer"),
        ({"format_version": "one"}, "damaged"),
        ({"kind": "transformer"}, "unknown kind 'transformer'"),
        ({"kind": None}, "damaged"),
        ({"task": "[]"}, "damaged"),
        ({"task": "[" * 100_000}, "damaged"),
        ({"task": "{}"}, "cannot be loaded"),
        ({"task": '{"hamiltonian": "h.npy"}'}, "refers to another file"),
        ({"settings": '{"hidden": 1e9}'}, "at most 2048"),
        ({"settings": '{"hidden": "many"}'}, "cannot be loaded"),
        ({"settings": '{"depth": 2}'}, "cannot be loaded"),
        ({"settings": '{"hidden": 5}'}, "wrong shape"),
        ({"weights": {"head.bias": None}}, "'head.bias' is missing"),
        ({"weights": {"extra": torch.ones(1)}}, "'extra' is unexpected"),
        ({"weights": {"head.bias": torch.full((9,), math.nan)}}, "not finite"),
        ({"weights": {"sample_scale": torch.full((2,), math.nan)}}, "not finite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_altered_file_is_refused_with_the_reason(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        dbctrl.load_policy(altered(tmp_path, **changes))


def test_a_file_beyond_the_size_limit_is_refused_unread(monkeypatch):
    monkeypatch.setattr(policy_file, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="above the limit"):
        dbctrl.load_policy(FIXTURE)


def test_a_shipped_name_is_found_beside_a_folder_of_that_name(tmp_path, monkeypatch):
    monkeypatch.setattr(policy_file, "checkpoints_folder", lambda: FIXTURE.parent)
    monkeypatch.chdir(tmp_path)
    (tmp_path / FIXTURE.stem).mkdir()
    (tmp_path / "empty").mkdir()
    assert dbctrl.load_policy(FIXTURE.stem).kind == "recurrent"
    with pytest.raises(InputError, match=f"does not exist.*{FIXTURE.stem}"):
        dbctrl.load_policy("policy_format")
    with pytest.raises(InputError, match="folder with no policy.safetensors"):
        dbctrl.load_policy("empty")


class Unsaid(torch.nn.Linear):
    """It does not keep its size in `settings`."""

    def __init__(self, task, size=2):
        super().__init__(size, 1)


def with_nan(task):
    policy = POLICIES["linear"](task)
    torch.nn.init.constant_(policy.head.bias, math.nan)
    return policy


def local(task):
    class Local(Own):
        pass

    return Local(task)


def with_another_head(task):
    policy = POLICIES["recurrent"](task)
    policy.head = torch.nn.Sequential(policy.head)
    return policy


@pytest.mark.parametrize(
    "build, message",
    [
        (with_nan, "'head.bias' is not finite"),
        (local, "inside a function"),
        (with_another_head, "leave its layers"),
        (lambda task: POLICIES["recurrent"](decay_task()), "the task that it was built for"),
        (lambda task: POLICIES["linear"](task, memory=2049), "at most 2048"),
        (lambda task: Unsaid(task, 3), "policy.settings"),
        (lambda task: torch.nn.Linear(2, 3), "must take the task first"),
        (lambda task: torch.nn.Sequential(torch.nn.Tanh()), "TypeError"),
    ],
)
def test_what_could_not_be_loaded_is_not_saved_and_replaces_nothing(tmp_path, build, message):
    task = quick_task()
    path = dbctrl.save_policy(tmp_path, POLICIES["linear"](task), task)
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"was not saved.*{message}"):
        dbctrl.save_policy(path, build(task), task)
    assert path.read_bytes() == before
