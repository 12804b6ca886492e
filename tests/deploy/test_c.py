import csv
import dataclasses
import subprocess

import pytest
import torch

import dbctrl
from dbctrl.cli.main import main
from dbctrl.controllers.policies import POLICIES
from dbctrl.deploy.c.export import export_c
from dbctrl.loop.whitening import with_detector
from support.boards import (
    SMALL,
    Compiled,
    amplitudes_in_the_loop,
    every_kind_task,
    gcc,
    lively,
    needs_gcc,
)
from support.small_tasks import OwnNetwork, decay_task, good_feedback

DETECTOR = {"gain": [[-2e-3, 4e-4], [1e-3, 3e-3]], "offset": [0.3, -1e-4], "memory": [0.6, -0.2]}


def two_records(**changes):
    return dbctrl.load_task("qubit_prep", duration=0.3, delay=0.02, **changes)


def assert_closes_the_loop(task, policy, folder, bits=None, tolerance=1e-4):
    done = export_c(policy, folder / "policy.c", task, bits=bits)
    found = amplitudes_in_the_loop(task, Compiled(done.files[0], task))
    wanted = amplitudes_in_the_loop(task, policy)
    assert done.compiler and wanted.std() > 0
    if bits:
        assert torch.equal(found, amplitudes_in_the_loop(task, done.twin))
    assert (found - wanted).abs().max() < tolerance * wanted.abs().max()
    return found


@needs_gcc
@pytest.mark.parametrize(("bits", "tolerance"), [(None, 1e-5), (16, 5e-3)])
@pytest.mark.parametrize("kind", SMALL)
def test_the_compiled_step_closes_the_loop_as_the_policy_does(kind, bits, tolerance, tmp_path):
    task = two_records(limit=[1.0, 2.0, 3.0])
    found = assert_closes_the_loop(task, lively(kind, task, 2), tmp_path, bits, tolerance)
    assert (found.abs() <= task.limits).all()
    assert 0.02 < (found.abs() > 0.999 * task.limits).double().mean() < 0.95


@needs_gcc
@pytest.mark.parametrize(("bits", "tolerance"), [(None, 1e-3), (16, 5e-3)])
def test_the_step_takes_the_samples_as_the_detector_stores_them(bits, tolerance, tmp_path):
    task = dataclasses.replace(two_records(), detector=DETECTOR)
    policy = with_detector(lively("recurrent", task), task.detector)
    assert_closes_the_loop(task, policy, tmp_path, bits, tolerance)


@needs_gcc
@pytest.mark.parametrize(
    ("kind", "bits", "detector"),
    [
        ("recurrent", None, {"gain": [1, -4, 1], "offset": [0, 9, 0], "memory": [[0, 0.5, 0]]}),
        ("recurrent", 22, None),
        ("window", 22, {"gain": [1, -4, 1], "offset": [0, 9, 0]}),
        ("linear", None, None),
    ],
)
def test_counts_outcomes_ranges_and_the_count_of_periods(kind, bits, detector, tmp_path):
    task = every_kind_task(detector=detector)
    found = assert_closes_the_loop(task, lively(kind, task, 6), tmp_path, bits, 1e-3)
    assert 1.749 < (found[..., 1] - 2.25).abs().max() <= 1.75  # it reaches an end of its range


@needs_gcc
@pytest.mark.parametrize("bits", [None, 20])
def test_tiny_units_and_no_limits(bits, tmp_path):
    rates = {"decay_rate": 1e9, "pump_rate": 4e9}
    task = dbctrl.load_task(
        "qubit_prep", **rates, period=1e-11, delay=0, duration=2e-10, limit=None
    )
    found = assert_closes_the_loop(task, lively("recurrent", task), tmp_path, bits, 1e-3)
    assert found.abs().max() > 1e9


@needs_gcc
def test_a_law_has_no_memory_and_still_exports(tmp_path):
    task = decay_task(duration=0.2)
    assert_closes_the_loop(task, good_feedback(task), tmp_path)


@needs_gcc
def test_names_stay_inside_their_comments(tmp_path):
    names = ["*/ #error out /*", "ends in a trigraph ??/\n#error \\"]
    task = decay_task(duration=0.1, name='*\\\n/ é "\u202e /*/', control_names=names)
    done = export_c(lively("linear", task), tmp_path / "my step é.c", task)
    gcc("-fsyntax-only", done.files[0], done.files[3])
    header = done.files[1].read_text()
    assert header.isascii() and "\n#error" not in header
    with pytest.raises(dbctrl.InputError, match="use no quotes"):
        export_c(lively("linear", task), tmp_path / 'a"b.c', task)


@needs_gcc
def test_the_command_writes_vectors_that_catch_a_wrong_build(tmp_path, capsys):
    task, out = two_records(), tmp_path / "board" / "policy.c"
    policy = lively("recurrent", task)
    command = ["export", str(dbctrl.save_policy(tmp_path, policy, task)), "--out", str(out)]
    main(command)
    # Gates 15 × (2 + 5) and head 9 × 5; products by two gates and by two samples.
    assert f"multiply-adds  {15 * 7 + 9 * 5 + 2 * 5 + 2 * 3} a step" in capsys.readouterr().out
    with out.with_name("policy_vectors.csv").open() as file:
        names, *rows = csv.reader(file)
    assert names == ["period", "record_0", "record_1", *(f"amplitudes_{j}" for j in range(3))]
    run = torch.tensor([[list(map(float, row)) for row in rows[: task.periods]]])
    torch.testing.assert_close(policy(run[..., 1:3], policy.initial_state(1))[0], run[..., 3:])

    code = out.read_text()
    out.write_text(code.replace("0.5f + 0.5f", "0.5f + 0.45f"))
    gcc(out, out.with_name("policy_check.c"), "-o", tmp_path / "check")
    ran = subprocess.run([tmp_path / "check"], capture_output=True, text=True)
    assert ran.returncode == 1 and ran.stdout.startswith("FAILED: policy_step")

    out.unlink()
    with pytest.raises(SystemExit):
        main(command)
    assert "policy.h exists" in capsys.readouterr().err and not out.exists()
    main([*command, "--force"])
    assert out.read_text() == code


@needs_gcc
def test_steps_with_prefixes_link_into_one_program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    task = two_records()
    policies = {"policy": lively("linear", task), "left": lively("recurrent", task)}
    policies |= {"Right2": lively("window", task)}
    export_c(policies["policy"], "policy.c", task, bits=20)
    dbctrl.export_policy(policies["Right2"], "Right2.c", task, bits=20, prefix="Right2_")
    main(["export", str(dbctrl.save_policy(tmp_path, policies["left"], task)), "--prefix", "left"])
    program = "".join(f'#include "{name}.h"\n' for name in policies) + "#include <stdio.h>\n"
    program += "int main(void) { const float record[2] = {0.1f, -0.05f};\n"
    for name in policies:
        program += f"""{{
            unsigned char memory[{name.upper()}_MEMORY_BYTES] = {{0}};
            float found[{name.upper()}_CONTROLS];
            {name}_step(record, memory, found);
            printf("%f ", (double)found[0]);
        }}"""
    (tmp_path / "main.c").write_text(program + "return 0; }\n")
    gcc("main.c", *(f"{name}.c" for name in policies), "-o", "main")
    found = subprocess.run(["./main"], capture_output=True, check=True).stdout.split()
    record = torch.tensor([[[0.1, -0.05]]])
    wanted = [p(record, p.initial_state(1))[0][0, 0, 0].item() for p in policies.values()]
    assert list(map(float, found)) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("build", [POLICIES["filter"], OwnNetwork])
def test_other_kinds_are_sent_to_distil(build, tmp_path):
    task = decay_task()
    with pytest.raises(dbctrl.InputError, match="dbctrl distil"):
        dbctrl.export_policy(build(task), tmp_path / "policy.c", task)
    assert not list(tmp_path.iterdir())


def test_a_policy_that_a_hook_alters_is_refused(tmp_path):
    task = decay_task(duration=0.1)
    policy = lively("window", task)
    policy.head.register_forward_hook(lambda module, given, result: 2 * result)
    with pytest.raises(dbctrl.InputError, match="differ from the policy's"):
        export_c(policy, tmp_path / "policy.c", task)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fpga"], "--fpga needs a word length"),
        (["--bits", "8", "--out", "a.onnx"], "end it in .c"),
        (["--out", "a.v"], "--bits N --fpga"),
        (["--bits", "32"], "use at most 24"),
        (["--bits", "1"], "bits"),
        (["--prefix", "2nd"], "cannot begin a name in C"),
        (["--prefix", "left", "--out", "a.onnx"], "end it in .c"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(["export", "qubit_prep", *options])
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
