import shutil
import sys

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl.cli.main import main
from dbctrl.deploy import fpga
from dbctrl.deploy.c.export import export_c
from dbctrl.deploy.twin import IntegerPolicy
from support.boards import every_kind_task, lively
from support.small_tasks import decay_task

needs_verilator = pytest.mark.skipif(not shutil.which("verilator"), reason="needs Verilator")


def assert_same_logic(twin):
    """By da4ml's own interpreter, on inputs over their whole range."""
    pytest.importorskip("da4ml")
    torch.manual_seed(0)
    given = [
        (own.low + torch.rand(300, len(own.low)) * (own.high - own.low)).round()
        for own in (twin.integers.nodes[0].format, twin.integers.memory)
    ]
    found = fpga.traced(twin.integers).predict(torch.cat(given, 1).numpy(), n_threads=1)
    np.testing.assert_array_equal(found, torch.cat(twin.step(*given), 1))


@pytest.mark.parametrize(("kind", "bits"), [("linear", 5), ("window", 8), ("recurrent", 16)])
def test_the_logic_has_the_twins_bits(kind, bits):
    task = every_kind_task(
        detector={"gain": [1, -3, 1], "offset": [0, 7, 0], "memory": [[0, 0.5, 0]]}
    )
    assert_same_logic(IntegerPolicy(lively(kind, task), bits, task))


@needs_verilator
def test_the_verilog_closes_the_loop_bit_for_bit(tmp_path, capsys):
    pytest.importorskip("da4ml")
    task, out = decay_task(), tmp_path / "my board" / "policy.c"
    file = dbctrl.save_policy(tmp_path, lively("recurrent", task, hidden=2), task)
    main(["export", str(file), "--out", str(out), "--bits", "10", "--fpga", "--trajectories", "8"])
    printed = capsys.readouterr().out
    assert f"gives the twin's bits on {4 * task.periods} closed-loop steps" in printed
    assert "period 0.02, delay 0.04" in printed and "no board has run it" in printed
    stages = list(out.parent.glob("policy_fpga/src/policy_stage*.v"))
    assert f"latency        {len(stages)} cycles" in printed
    assert "[29:20] memory[1]" in (out.parent / "policy_fpga" / "buses.txt").read_text()


@pytest.mark.slow
@needs_verilator
def test_wrong_verilog_is_refused(tmp_path, monkeypatch):
    pytest.importorskip("da4ml")
    shifted = fpga._shifted
    monkeypatch.setattr(fpga, "_shifted", lambda x, bits: shifted(x - 1, bits))
    task = decay_task()
    with pytest.raises(dbctrl.InputError, match="differs from the integer step"):
        export_c(lively("linear", task), tmp_path / "policy.c", task, bits=5, fpga=True)
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "da4ml", None)
    task = decay_task()
    with pytest.raises(dbctrl.InputError, match=r"pip install '\.\[fpga\]'"):
        export_c(lively("linear", task), tmp_path / "policy.c", task, bits=8, fpga=True)
