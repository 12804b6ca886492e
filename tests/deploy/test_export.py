import json
import sys

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl.cli.main import main
from dbctrl.controllers.copies import traceable
from dbctrl.controllers.policies import POLICIES
from dbctrl.deploy import onnx_step as export
from dbctrl.loop.whitening import with_detector
from support.boards import OnnxController, every_kind_task, lively
from support.small_tasks import OwnNetwork, decay_task

onnxruntime = pytest.importorskip("onnxruntime")


def loud_policy(kind, task):
    torch.manual_seed(0)
    policy = POLICIES[kind](task)
    torch.nn.init.normal_(policy.head.weight, std=2)
    return policy


def assert_same_loop(task, policy, path):
    with torch.no_grad():
        ours, theirs = (
            task.rollout(controller, trajectories=5, seed=1).amplitudes
            for controller in (policy, OnnxController(path))
        )
    assert 0.05 < (ours.abs() == task.limits).double().mean() < 0.95
    torch.testing.assert_close(theirs, ours, rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", sorted(set(POLICIES) - {"recurrent"}))  # that one is below
def test_the_file_closes_the_loop_as_the_policy_does(kind, tmp_path):
    task = decay_task(limit=[1.0, 2.0], delay=0.02, duration=0.3)
    policy = loud_policy(kind, task)
    assert_same_loop(task, policy, export.export_policy(policy, tmp_path / "a.onnx", task).path)


def test_the_command_exports_a_recurrent_policy_with_its_metadata(tmp_path, capsys):
    task, out = decay_task(limit=[1.0, 2.0], control_names=["x", "η"]), tmp_path / "step é.onnx"
    policy = loud_policy("recurrent", task)
    command = ["export", str(dbctrl.save_policy(tmp_path, policy, task)), "--out", str(out)]
    main(command)
    printed = capsys.readouterr().out
    # Gates 96 × (1 + 32) and head 4 × 32, with their biases or their elementwise products.
    assert f"weights        {96 * 33 + 2 * 96 + 4 * 32 + 4:,}" in printed
    assert f"multiply-adds  {96 * 33 + 4 * 32 + 2 * 32 + 1 + 3 * 2:,} a step" in printed
    assert_same_loop(task, policy, out)

    session, data = onnxruntime.InferenceSession(str(out)), out.read_bytes()
    assert [(port.name, port.shape) for port in session.get_inputs() + session.get_outputs()] == [
        ("record", ["batch", 1]),
        ("memory", ["batch", 32]),
        ("amplitudes", ["batch", 2]),
        ("next_memory", ["batch", 32]),
    ]
    notes = {key: json.loads(v) for key, v in session.get_modelmeta().custom_metadata_map.items()}
    assert (notes["period"], notes["delay"], notes["limits"]) == (0.02, 0.04, [1, 2])
    assert notes["control_names"] == ["x", "η"]
    controls = np.array(notes["controls"]["real"]) + 1j * np.array(notes["controls"]["imag"])
    np.testing.assert_allclose(controls, task.system.controls)
    assert b".py" not in data  # no paths of this computer

    with pytest.raises(SystemExit):
        main(command)
    assert "add --force" in capsys.readouterr().err
    assert out.read_bytes() == data


class TwoMemories(torch.nn.Module):
    """An LSTM's pair, with the batch on axis 1 and a start that is not zero."""

    def __init__(self):
        super().__init__()
        self.cell = torch.nn.LSTM(1, 2, batch_first=True)

    def initial_state(self, batch):
        return torch.zeros(1, batch, 2), torch.ones(1, batch, 2)

    def forward(self, samples, memory):
        return self.cell(samples, memory)


def test_any_memory_becomes_one_row_that_starts_at_zero():
    torch.manual_seed(0)
    network, samples = TwoMemories(), torch.randn(3, 4, 1)
    step = export.Step(traceable(network, torch.float32, 1), torch.tensor([0.05, 9.0]))
    wanted, memory = network(samples, network.initial_state(3))[0], torch.zeros(3, 4)
    for k in range(4):
        amplitudes, memory = step(samples[:, k], memory)
        torch.testing.assert_close(amplitudes, wanted[:, k].clamp(-step.limits, step.limits))


class Branching(OwnNetwork):
    def forward(self, samples, memory):
        return (samples if samples.sum() > 0 else -samples).expand(-1, -1, 2), memory


class Measuring(OwnNetwork):
    def forward(self, samples, memory):
        return samples.expand(len(samples), -1, 2), memory * 2


class Counting(OwnNetwork):
    calls = 0

    def forward(self, samples, memory):
        self.calls += 1
        return samples.expand(-1, -1, 2) * self.calls, memory * 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Branching, "cannot be written as ONNX.*torch.where"),
        (Measuring, r"in place of len\(x\)"),
        (Counting, "amplitudes differ"),
    ],
)
def test_a_policy_that_onnx_cannot_hold_is_refused(build, message, tmp_path):
    task = decay_task()
    with pytest.raises(dbctrl.InputError, match=message):
        export.export_policy(build(task), tmp_path / "a.onnx", task)
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    task = decay_task()
    with pytest.raises(dbctrl.InputError, match=r"pip install '\.\[onnx\]'"):
        export.export_policy(OwnNetwork(task), tmp_path / "a.onnx", task)


def test_the_file_takes_raw_samples_of_every_kind_and_comes_with_vectors(tmp_path):
    detector = {"gain": [1, -2e-3, 1], "offset": [0, 0.3, 0], "memory": [[0, 0.6, 0], [0, -0.2, 0]]}
    task = every_kind_task(detector=detector)
    policy = with_detector(lively("recurrent", task), task.detector)
    export.export_policy(policy, tmp_path / "a.onnx", task)
    rows = np.loadtxt(tmp_path / "a_onnx_vectors.csv", np.float32, delimiter=",", skiprows=1)
    run = torch.from_numpy(rows[: int(rows[:, 0].max()) + 1])[None]
    assert not run[0, :3, 2].any() and (run[0, 3:, 2] - 0.3).abs().max() < 0.01
    for controller in (policy, OnnxController(tmp_path / "a.onnx")):
        found = controller(run[..., 1:4], controller.initial_state(1))[0]
        torch.testing.assert_close(found, run[..., 4:], atol=1e-3, rtol=0)
