"""`dbctrl new`."""

import pytest

import dbctrl
from dbctrl.cli.main import main


def test_it_writes_a_task_with_its_comments_and_replaces_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["new", "reset"])
    assert "dbctrl train +task=reset.yaml" in capsys.readouterr().out
    path = tmp_path / "reset.yaml"
    assert path.read_text("utf-8").startswith("# Reset")
    assert dbctrl.load_task(path).spec == dbctrl.load_task("reset").spec
    path.write_text("mine")
    for arguments, message in ((["reset"], "exists already"), (["rest"], "no built-in task")):
        with pytest.raises(SystemExit):
            main(["new", *arguments])
        assert message in capsys.readouterr().err and path.read_text() == "mine"
