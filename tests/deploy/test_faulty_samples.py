"""In every exported form a NaN counts as no signal, and an infinity saturates."""

import dataclasses
import math
import subprocess

import pytest
import torch

import dbctrl
from dbctrl.controllers.policies import POLICIES
from dbctrl.deploy.onnx_step import onnx_step
from dbctrl.deploy.twin import Source
from support.boards import SMALL, Compiled, OnnxController, every_kind_task, gcc, lively, needs_gcc

FAULTS = (math.nan, math.inf, -math.inf)
# Float32 misses this offset by a tenth of the noise, so its second part matters.
DETECTOR = {"gain": [1, -2e-7, 1], "offset": [0, 0.3, 0], "memory": [[0, 0.6, 0]]}


def faulty_runs(source):
    """One run for each fault in each column, and last a sound one."""
    runs = source.samples(1, "faults").repeat(len(FAULTS) * source.columns + 1, 1, 1)
    for k in range(len(runs) - 1):
        runs[k, 4, k // len(FAULTS)] = FAULTS[k % len(FAULTS)]
    return runs


@torch.no_grad()
def answers(controller, runs):
    return controller(runs, controller.initial_state(len(runs)))[0]


def traced_answers(source, runs):
    step, rows = onnx_step(source), []
    memory = step.start.new_zeros(len(runs), step.start.shape[1])
    for record in runs.unbind(1):
        amplitudes, memory = step(record, memory)
        rows.append(amplitudes)
    return torch.stack(rows, 1)


@needs_gcc
@pytest.mark.parametrize("detector", [None, DETECTOR])
@pytest.mark.parametrize("kind", SMALL)
def test_c_under_fast_math_and_onnx_agree(kind, detector, tmp_path):
    task = every_kind_task(detector=detector)
    policy = lively(kind, task)
    source, code = Source.of(policy, task), dbctrl.export_c(policy, tmp_path / "a.c", task).files[0]
    runs = faulty_runs(source)
    found = answers(Compiled(code, task, "-O3", "-ffast-math"), runs)
    torch.testing.assert_close(found, traced_answers(source, runs), atol=1e-3, rtol=1e-3)
    if detector is None:  # the first columns' NaNs, and their infinities as samples that are large
        same = runs.nan_to_num(0, 2.0**40, -(2.0**40))
        torch.testing.assert_close(found[::3], answers(policy, same)[::3], atol=1e-3, rtol=0)
        assert torch.equal(found, answers(Compiled(code, task, "-O3", "-ffast-math"), same))


@needs_gcc
def test_the_integer_step_keeps_its_bits_under_fast_math(tmp_path):
    task = every_kind_task(detector=DETECTOR)
    policy = lively("recurrent", task)
    done = dbctrl.export_c(policy, tmp_path / "a.c", task, bits=16)
    runs = faulty_runs(Source.of(policy, task))
    found = answers(Compiled(done.files[0], task, "-O3", "-ffast-math"), runs)
    assert torch.equal(found, answers(done.twin, runs))


@needs_gcc
@pytest.mark.parametrize("bits", [None, 12])
def test_the_check_program_notices_a_build_that_lets_a_nan_through(bits, tmp_path):
    task = dbctrl.load_task("qubit_prep", duration=0.3)
    policy = lively("recurrent", task)
    code, _, _, check = dbctrl.export_c(policy, tmp_path / "a.c", task, bits=bits).files
    said = []
    for text in (code.read_text(), code.read_text().replace("size >= 0x7f800000u", "0")):
        code.write_text(text)
        gcc("-O2", "-ffast-math", code, check, "-o", tmp_path / "check")
        said.append(subprocess.run([tmp_path / "check"], capture_output=True, text=True).stdout)
    assert said[0].startswith("passed") and "row 0 of the run with NaNs" in said[1]


def test_an_onnx_filter_outlives_a_sample_that_its_state_rules_out(tmp_path):
    pytest.importorskip("onnxruntime")
    qubit = {"channels": ["Z"], "controls": ["Y"], "limit": 8, "start": "|0>", "target": "|1>"}
    task = dbctrl.load_task(qubit | {"period": 0.05, "duration": 0.5})
    task = dataclasses.replace(task, detector={"gain": 2, "offset": 1})
    policy = POLICIES["filter"](task)
    file = OnnxController(dbctrl.export_policy(policy, tmp_path / "a.onnx", task).path)
    runs = torch.ones(4, 6, 1)
    runs[:, 0], runs[:3, 1, 0] = 0, torch.tensor(FAULTS)
    amplitudes, memory = file(runs, file.initial_state(4))
    assert amplitudes.isfinite().all() and memory.isfinite().all()
    assert torch.equal(amplitudes[0], amplitudes[3]) and torch.equal(memory[0], memory[3])
