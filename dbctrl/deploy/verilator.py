"""Closing a task's loop with generated Verilog, beside the twin that it must equal."""

import contextlib
import ctypes
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl import progress
from dbctrl.deploy.twin import IntegerPolicy
from dbctrl.errors import InputError
from dbctrl.solvers.noise import derive_seed

_TRAJECTORIES = 4


class Bus(NamedTuple):
    """`numbers` of `width` bits, the first in the lowest, each with `fraction` bits."""

    numbers: int
    width: int
    signed: bool
    fraction: int


@torch.no_grad()
def check_in_verilator(
    project: Path, module: str, buses: tuple[Bus, Bus], twin: IntegerPolicy
) -> int:
    """The steps of whole closed-loop runs that were compared; 0 if Verilator is not installed."""
    if not all(map(shutil.which, ("verilator", "make"))):
        return 0
    with progress.stage("Verilator is building a simulator"):
        simulated = _Simulated(twin, _built(project, module), project / "src" / "memfiles", buses)
    with progress.stage("closing the loop with the Verilog"):
        twin.task.rollout(simulated, trajectories=_TRAJECTORIES, seed=derive_seed(0, "verilog"))
    return simulated.steps


def _built(project: Path, module: str) -> ctypes.CDLL:
    """da4ml's test bench as a library. Its own makefile fails with Debian 12's Verilator."""
    source, build = project / "src", project.with_name("build")
    command = [
        *("verilator", "--cc", "--exe", "--build", "-j", "0", "-Wno-fatal", "--Mdir", str(build)),
        *(f"-I{source}", f"-I{source / 'static'}", str(source / f"{module}.v")),
        *(str(project / "sim" / f"{module}_binder.cc"), "-o", "simulator.so"),
        "-Wfuture-WIDTHTRUNC",  # a name in da4ml's sources that Verilator 5.006 does not know
        *("-CFLAGS", "-std=c++17 -fPIC", "-LDFLAGS", "-shared"),
        *("-MAKEFLAGS", "OPT_FAST=-O0 OPT_GLOBAL=-O0"),  # for one use, optimising does not pay
    ]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(
            f"Verilator could not build the step ({' '.join(done.stderr.split())[:300]}), so "
            "nothing was written; it needs version 5 and a C++17 compiler"
        )
    return ctypes.CDLL(str(build / "simulator.so"))


class _Simulated(IntegerPolicy):
    """The twin, with each step taken by the Verilog and compared with its own."""

    def __init__(
        self, twin: IntegerPolicy, library: ctypes.CDLL, tables: Path, buses: tuple[Bus, Bus]
    ) -> None:
        vars(self).update(vars(twin))
        self.library, self.tables, self.buses, self.steps = library, tables, buses, 0

    def step(
        self, record: Float[Tensor, "batch input"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch control"], Float[Tensor, "batch memory"]]:
        into, out = self.buses
        given = (torch.cat([record, memory], 1) * 2.0**into.fraction).int().contiguous()
        raw = given.new_zeros(len(given), out.numbers)
        with contextlib.chdir(self.tables):  # where the Verilog reads its tables
            pointers = (ctypes.c_void_p(array.data_ptr()) for array in (given, raw))
            self.library.inference(*pointers, ctypes.c_size_t(len(given)), ctypes.c_size_t(1))
        half = out.signed * 2 ** (out.width - 1)
        found = ((raw.double() + half) % 2**out.width - half) / 2.0**out.fraction
        output, kept = super().step(record, memory)
        if not torch.equal(found, torch.cat([output, kept], 1)):
            raise InputError(
                "the Verilog that da4ml generated differs from the integer step, so nothing was "
                "written; try another word length"
            )
        self.steps += len(record)
        return found[:, : output.shape[1]], found[:, output.shape[1] :]
