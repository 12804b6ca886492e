"""The real W&B client, offline or against a stand-in on loopback."""

import json
import os
import socket
from unittest import mock

import pytest
import wandb

import dbctrl
from dbctrl import DbctrlWarning
from dbctrl.training import dashboards
from dbctrl.training.dashboards import Tracker, Wandb, wandb_mode
from support.training import quick_task
from support.wandb_server import Server

KEY = "0" * 40


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """A user who has no key yet, and whose W&B is the stand-in."""
    wandb.teardown()
    monkeypatch.chdir(tmp_path)
    with Server() as running:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://{running.address}")
        monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        monkeypatch.delenv("WANDB_MODE")
        yield running
        wandb.teardown()
        running.shutdown()


def config():
    return {"logger": {"kind": "wandb", "mode": "auto", "project": None, "entity": None}}


def attempt(folder, steps, resumed=True):
    """One start of a job, which logs these steps."""
    dashboard = Wandb(folder, "task", config(), resumed)
    run = dashboard.run
    seen = {"id": run.id, "dir": run.dir, "offline": run.offline, "first": dashboard.first_step}
    for step in steps:
        dashboard.log_together(step, "validation_hold", {"learned": 1 / (1 + step)})
    dashboard.close(failed=False)
    return seen


@pytest.mark.parametrize(
    "place, own_mode, wanted, expected",
    [
        (None, "online", "auto", "offline"),
        ("environment", "online", "auto", "online"),
        ("netrc", "online", "auto", "online"),
        ("netrc's default", "online", "auto", "online"),
        ("settings", "online", "auto", "online"),
        ("another host", "online", "auto", "offline"),
        ("environment", "offline", "auto", "offline"),
        ("environment", "online", "offline", "offline"),
        ("netrc", "offline", "online", "online"),
        (None, "disabled", "auto", "disabled"),
    ],
)
def test_wandb_goes_online_wherever_it_finds_a_key(
    server, monkeypatch, tmp_path, place, own_mode, wanted, expected
):
    monkeypatch.setenv("WANDB_MODE", own_mode)
    heads = {
        "netrc": f"machine {server.address}",
        "netrc's default": "default",
        "another host": "machine elsewhere.invalid",
    }
    if place in heads:
        (tmp_path / "netrc").write_text(f"{heads[place]}\n  login user\n  password {KEY}\n")
    elif place == "settings":
        (tmp_path / "settings").write_text(f"[default]\napi_key = {KEY}\n")
    elif place:
        monkeypatch.setenv("WANDB_API_KEY", KEY)
    assert wandb_mode(wanted) == expected


def test_a_missing_or_broken_key_never_prompts(monkeypatch):
    with pytest.warns(DbctrlWarning, match="has no key"):
        assert wandb_mode("online") == "offline"
    monkeypatch.setenv("WANDB_API_KEY", "short")
    with pytest.warns(DbctrlWarning, match="cannot use its key"):
        assert wandb_mode("auto") == "offline"


def test_a_resumed_job_continues_its_run_under_the_users_own_names(server, monkeypatch, tmp_path):
    own = {"RUN_GROUP": "mine", "NAME": "trial", "JOB_TYPE": "scan", "PROJECT": "cavity"}
    for name, value in {**own, "DIR": str(tmp_path / "logs"), "API_KEY": KEY}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    first = attempt(tmp_path / "run", [0, 1, 2])
    attempt(tmp_path / "run", [0, 1, 2, 3, 4])
    assert first["dir"].startswith(str(tmp_path / "logs")) and list(server.runs) == [first["id"]]
    assert [json.loads(line)["_step"] for line in server.history[first["id"]]] == [0, 1, 2, 3, 4]
    names = [server.runs[first["id"]][key] for key in ("groupName", "displayName", "jobType")]
    assert [*names, server.runs[first["id"]]["project"]] == list(own.values())


def test_an_offline_run_is_continued_too_also_one_of_the_first_release(tmp_path):
    first, second = attempt(tmp_path / "run", [0, 2]), attempt(tmp_path / "run", [0, 2, 4])
    assert first["offline"] and first["dir"].startswith(str(tmp_path / "run"))
    assert (second["id"], second["first"]) == (first["id"], 2)
    os.remove(tmp_path / "run" / "wandb-run.json")
    assert attempt(tmp_path / "run", [])["id"] == first["id"]
    assert attempt(tmp_path / "run", [], resumed=False)["id"] != first["id"]


@pytest.mark.slow
def test_a_server_that_does_not_answer_means_offline(monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setattr(dashboards, "_CONNECT_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{mute.getsockname()[1]}")
        with pytest.warns(DbctrlWarning, match="could not go online"):
            assert attempt(tmp_path / "run", [0])["offline"]


def test_a_logger_that_fails_is_dropped_with_one_warning_and_still_closed(monkeypatch, tmp_path):
    broken = mock.MagicMock()
    broken.log.side_effect = broken.close.side_effect = RuntimeError("broken pipe")
    monkeypatch.setitem(dashboards.DASHBOARDS, "wandb", lambda *arguments: broken)
    tracker = Tracker(tmp_path, "task", config(), {})
    with pytest.warns(DbctrlWarning, match="broken pipe") as caught:
        dbctrl.train(quick_task(), trainer={"callbacks": [tracker]}, progress=False)
        tracker.close(failed=False)
    assert (len(caught), broken.log.call_count, broken.close.call_count) == (1, 1, 1)


@pytest.mark.parametrize("steps", [4, 24])
def test_the_winner_alone_is_charted_by_its_goal_and_in_order(monkeypatch, tmp_path, steps):
    dashboard = mock.MagicMock()
    monkeypatch.setitem(dashboards.DASHBOARDS, "wandb", lambda *arguments: dashboard)
    tracker = Tracker(tmp_path, "task", config(), {"rule": {"final": 0.2}})
    options = {"trainer": {"callbacks": [tracker]}, "steps": steps, "progress": False}
    history = dbctrl.train(quick_task(goal="final"), **options).history
    wanted = [
        mock.call(
            row["step"], "validation_final", {"learned": row["validation_final"], "rule": 0.2}
        )
        for row in history
    ]
    assert dashboard.log_together.call_args_list == wanted
    logged = [call.args[0] for call in dashboard.log.call_args_list]
    assert logged == sorted(set(logged)) and logged[-1] == steps
    assert steps > 4 or logged == [1, 2, 3, 4]
