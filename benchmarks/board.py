"""Nanoseconds for one step of the exported C, beside onnxruntime."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime

import dbctrl
from dbctrl.deploy.c.export import export_c

POLICIES = ("fock_small", "bit_flip_small", "dicke_small", "qubit_prep", "bell_steer")
FLAGS = ("-std=c99", "-O2")
_REPEATS = 5
# Each step needs the last one's memory, so steps cannot overlap much: this is their latency.
_TIMER = r"""
#include "policy.h"
#include <stdio.h>
#include <time.h>
static float records[1000][POLICY_RECORDS], amplitudes[POLICY_CONTROLS];
static unsigned char memory[POLICY_MEMORY_BYTES];
int main(void)
{
    long k, steps = 100000, rows = (long)fread(records, sizeof records[0], 1000, stdin);
    clock_t start = clock();
    for (k = 0; k < steps; k++)
        policy_step(records[k % rows], memory, amplitudes);
    printf("%f", 1e9 * (double)(clock() - start) / CLOCKS_PER_SEC / (double)steps);
    return 0;
}
"""


def time_c(code: Path, records: np.ndarray) -> float:
    timer, program = code.with_name("timer.c"), code.with_name("timer")
    timer.write_text(_TIMER)
    subprocess.run(["cc", *FLAGS, timer, code, "-o", program, "-lm"], check=True)
    runs = (subprocess.check_output([program], input=records.tobytes()) for _ in range(_REPEATS))
    return min(map(float, runs))


def time_onnxruntime(file: Path, records: np.ndarray, memory_size: int) -> float:
    """With its buffers bound once, which is the fastest way to call it from Python."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    record, memory = records[-1:].copy(), np.zeros((1, memory_size), np.float32)
    results = session.run(None, {"record": record, "memory": memory})
    bound, value = session.io_binding(), onnxruntime.OrtValue.ortvalue_from_numpy
    for port, array in zip(session.get_inputs(), (record, memory), strict=True):
        bound.bind_ortvalue_input(port.name, value(array))
    for port, array in zip(session.get_outputs(), results, strict=True):
        bound.bind_ortvalue_output(port.name, value(array))
    times, steps = [], 2000
    for _ in range(_REPEATS):
        start = time.process_time()
        for _ in range(steps):
            session.run_with_iobinding(bound)
        times.append(1e9 * (time.process_time() - start) / steps)
    return min(times)


def board(folder: Path, quick: bool) -> list[list[str]]:
    rows = [["policy", "multiply-adds", "C, float", "C, 16 bits", "C, 8 bits", "onnxruntime"]]
    for name in POLICIES:
        policy, times = dbctrl.load_policy(name), []
        records = policy.task.rollout(trajectories=1, seed=0).records[0, :1000].float().numpy()
        with tempfile.TemporaryDirectory() as scratch:
            for bits in (None, 16, 8):
                done = export_c(policy, Path(scratch, "policy.c"), bits=bits, replace=True)
                times.append(time_c(done.files[0], records))
            onnx = dbctrl.export_policy(policy, Path(scratch, "policy.onnx"))
            times.append(time_onnxruntime(onnx.path, records, onnx.memory_size))
        rows.append([f"`{name}`", f"{done.multiply_adds:,}", *(f"{value:,.0f}" for value in times)])
    return rows
