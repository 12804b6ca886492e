"""The choice between online and offline, on a stand-in for W&B: no server is contacted."""

import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from dbctrl import DbctrlWarning
from dbctrl.training.dashboards import Wandb
from dbctrl.training.tracking import Tracker


@pytest.fixture
def wandb(monkeypatch, tmp_path):
    fake = mock.MagicMock()
    fake.setup().settings = SimpleNamespace(
        mode="online",
        api_key=None,
        identity_token_file=None,
        base_url="https://wandb.invalid",
        project=None,
    )
    monkeypatch.setitem(sys.modules, "wandb", fake)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    return fake


def config(mode="auto"):
    return {"logger": {"kind": "wandb", "mode": mode, "project": None, "entity": None}}


def modes_tried(wandb):
    return [call.kwargs["mode"] for call in wandb.init.call_args_list]


@pytest.mark.parametrize(
    "key, own_mode, wanted, expected",
    [
        (None, "online", "auto", "offline"),
        ("environment", "online", "auto", "online"),
        ("wandb.invalid", "online", "auto", "online"),
        ("elsewhere.invalid", "online", "auto", "offline"),
        ("environment", "offline", "auto", "offline"),
        ("environment", "online", "offline", "offline"),
        ("environment", "offline", "online", "online"),
        (None, "disabled", "auto", "disabled"),
    ],
)
def test_wandb_goes_online_only_when_it_is_set_up(
    wandb, monkeypatch, tmp_path, key, own_mode, wanted, expected
):
    wandb.setup().settings.mode = own_mode
    if key == "environment":
        monkeypatch.setenv("WANDB_API_KEY", "made-up")
    elif key:
        (tmp_path / "netrc").write_text(f"machine {key}\n  login user\n  password made-up\n")
    Wandb(tmp_path, "task", config(wanted))
    assert modes_tried(wandb) == [expected]


def test_asking_for_online_without_a_key_never_prompts(wandb, tmp_path):
    with pytest.warns(DbctrlWarning, match="wandb login"):
        Wandb(tmp_path, "task", config("online"))
    assert modes_tried(wandb) == ["offline"]


def test_a_server_that_cannot_be_reached_means_offline(wandb, tmp_path):
    wandb.setup().settings.api_key = "made-up"
    wandb.init.side_effect = [TimeoutError("no answer"), mock.MagicMock()]
    with pytest.warns(DbctrlWarning, match="no answer"):
        Wandb(tmp_path, "task", config())
    assert modes_tried(wandb) == ["online", "offline"]


def test_a_logger_that_fails_is_dropped_with_one_warning_and_still_closed(wandb, tmp_path):
    run = wandb.init.return_value
    run.log.side_effect = run.finish.side_effect = RuntimeError("broken pipe")
    tracker, module = Tracker(tmp_path, "task", config(), {}), mock.MagicMock()
    with pytest.warns(DbctrlWarning, match="broken pipe") as caught:
        tracker.stepped(module, {"loss": 1.0})
        tracker.stepped(module, {"loss": 1.0})
        tracker.close(failed=False)
    assert (len(caught), run.log.call_count, run.finish.call_count) == (1, 1, 1)
