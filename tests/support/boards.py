"""Exported files as controllers, and policies that give every operation something to do."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl.controllers.policies import POLICIES
from support.small_tasks import X, Y, Z, decay_task

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror"]
SMALL = {
    "linear": {"memory": 3},
    "linear_filter": {"modes": 2},
    "window": {"window": 3, "hidden": 5},
    "recurrent": {"hidden": 5},
}


def gcc(*arguments):
    done = subprocess.run(["gcc", *STRICT, *map(str, arguments), "-lm"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def every_kind_task(**changes):
    """Clicks, a homodyne record and three outcomes; a control with a range; only the end counts."""
    strength = dbctrl.Control("strength", range=(0.5, 4))
    channels = [dbctrl.Channel(X, rate=30, counting=True), dbctrl.Channel(Z, rate=strength)]
    weak = [
        torch.diag(torch.tensor(pair, dtype=torch.float64)) for pair in ([0.6, 0.8], [0.8, 0.6])
    ]
    measurement = dbctrl.Measurement(weak, confusion=[[0.7, 0.1, 0.2], [0.1, 0.7, 0.2]])
    system = dbctrl.System(0 * Z, channels, controls=[Y, strength], measurements=[measurement])
    return decay_task(**{"system": system, "goal": "final", "duration": 0.3, **changes})


def lively(kind, task, std=0.5, **settings):
    torch.manual_seed(0)
    policy = POLICIES[kind](task, **SMALL[kind] | settings)
    torch.nn.init.normal_(policy.head.weight, std=std)
    return policy


class Compiled(dbctrl.Controller):
    """What a laboratory would write around the file."""

    def __init__(self, code, task, *flags):
        super().__init__()
        # Linked with -ffast-math, a library would change this process's arithmetic.
        gcc("-O2", *flags, "-fPIC", "-c", code, "-o", code.with_suffix(".o"))
        gcc("-shared", code.with_suffix(".o"), "-o", code.with_suffix(".so"))
        self.step = ctypes.CDLL(str(code.with_suffix(".so"))).policy_step
        header = code.with_suffix(".h").read_text()
        self.memory_size = int(re.search(r"#define POLICY_MEMORY_BYTES (\d+)", header)[1])
        self.outputs, self.reads_stored = len(task.control_names), task.detector

    def forward(self, samples, memory):
        records, memory = samples.float().contiguous().numpy(), memory.numpy().astype(np.uint8)
        found = np.zeros((*records.shape[:2], self.outputs), np.float32)
        for run, k in np.ndindex(records.shape[:2]):
            rows = (records[run, k], memory[run], found[run, k])
            self.step(*(ctypes.c_void_p(row.ctypes.data) for row in rows))
        return torch.from_numpy(found), torch.from_numpy(memory).float()


class OnnxController(dbctrl.Controller):
    """What a laboratory would write around the file."""

    def __init__(self, path):
        super().__init__()
        self.path = str(path)

    def initial_state(self, batch):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(self.path, options)
        return torch.zeros(batch, self.session.get_inputs()[1].shape[1])

    def forward(self, samples, memory):
        rows, memory = [], memory.numpy()
        for record in samples.float().unbind(1):
            row, memory = self.session.run(None, {"record": record.numpy(), "memory": memory})
            rows.append(row)
        return torch.from_numpy(np.stack(rows, 1)), torch.from_numpy(memory)


@torch.no_grad()
def amplitudes_in_the_loop(task, controller):
    return task.rollout(controller, trajectories=3, seed=1, dtype=torch.complex128).amplitudes
