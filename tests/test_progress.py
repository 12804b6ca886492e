import subprocess
import sys
import time
from pathlib import Path

import pytest

from dbctrl import progress
from dbctrl.errors import InputError


def wait_for(capsys, words):
    text, deadline = "", time.monotonic() + 30
    while words not in text and time.monotonic() < deadline:
        time.sleep(0.01)
        text += capsys.readouterr().err
    assert words in text
    return text


def test_stages_are_quiet_unless_shown(capsys):
    with progress.stage("fitting"):
        progress.say("half way")
    assert capsys.readouterr() == ("", "")


def test_a_stage_is_announced_on_stderr_and_the_stream_is_given_back(capsys):
    before = sys.stderr
    quiet = progress.stage("compiling", announce=False)
    with progress.shown(), progress.shown(), progress.stage("fitting"), quiet:
        assert progress.is_shown()
    assert capsys.readouterr() == ("", "fitting\n")
    assert sys.stderr is before and not progress.is_shown()


def test_silence_brings_a_heartbeat_that_names_the_stages(capsys):
    with progress.shown(0.02), progress.stage("fitting") as fitting:
        fitting.detail = "round 3"
        with progress.stage("compiling", announce=False):
            wait_for(capsys, "... fitting: round 3; compiling (")
        wait_for(capsys, "... fitting: round 3 (")


def test_a_heartbeat_starts_on_a_line_of_its_own(capsys):
    with progress.shown(0.02):
        sys.stderr.write("\r 50%")
        wait_for(capsys, "50%\n  ... working")


@pytest.mark.parametrize("text", ["soon", "-1", "nan"])
def test_a_bad_heartbeat_is_named(monkeypatch, text):
    monkeypatch.setenv("DBCTRL_HEARTBEAT", text)
    with pytest.raises(InputError, match="DBCTRL_HEARTBEAT"), progress.shown():
        pass


def test_the_installer_s_wrapper_speaks_while_it_waits_and_keeps_the_exit_code():
    script = Path(__file__).parents[1] / "scripts" / "heartbeat.py"
    child = [sys.executable, "-c", "import time; time.sleep(0.5); raise SystemExit(3)"]
    done = subprocess.run(
        [sys.executable, script, "--every", "0.1", "installing", *child], capture_output=True
    )
    assert done.returncode == 3
    assert done.stderr.startswith(b"installing") and b"... installing (" in done.stderr
