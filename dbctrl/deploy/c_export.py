"""Exporting a step as C, with its test vectors and, on request, its Verilog."""

import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.controllers.laws import LinearLaw
from dbctrl.deploy import c_files
from dbctrl.deploy.fpga import Hardware, require_da4ml, write_project
from dbctrl.deploy.graph import Graph
from dbctrl.deploy.integers import IntegerGraph, as_word_length
from dbctrl.deploy.twin import IntegerPolicy, Source, run_graph
from dbctrl.deploy.vectors import Vectors, float_vectors, integer_vectors
from dbctrl.errors import InputError
from dbctrl.tasks.task import Task


class ExportedC(NamedTuple):
    """What `export_c` wrote and measured.

    Attributes:
        files: the C file, its header, the test vectors and the program that checks them.
        operations: the multiplications by "weights", the "products" of two signals and the
            "functions" in one step.
        memory_size: the numbers carried from step to step.
        checked_steps: the rows of the test vectors.
        compiler: the one whose build passed them, or None if none was found.
        error: how far the step in floats is from the policy, relative to the largest amplitude.
        twin: with `bits`, the controller that gives the same bits in Python.
        hardware: with `fpga`, the Verilog project.
    """

    files: tuple[Path, ...]
    operations: dict[str, int]
    memory_size: int
    checked_steps: int
    compiler: str | None
    error: float
    twin: IntegerPolicy | None
    hardware: Hardware | None

    @property
    def multiply_adds(self) -> int:
        return self.operations["weights"] + self.operations["products"]


def planned_files(path: Path, fpga: bool) -> list[Path]:
    """What an export to `path` writes. The last is a folder if `fpga`."""
    if path.suffix.lower() != ".c" or re.search(r"""["'\\]|\?\?""", path.name):
        raise InputError(
            f"{path.name!r} cannot name a C file; end it in .c, and use no quotes, backslash or ??"
        )
    if not path.name.isprintable():
        raise InputError(f"{path.name!r} holds a control character; choose another name")
    endings = (".h", "_vectors.csv", "_check.c", *["_fpga"] * fpga)
    return [path, *(path.with_name(path.stem + ending) for ending in endings)]


def require_free(paths: list[Path], replace: bool, remedy: str) -> None:
    for path in paths:
        if path.exists() and path.is_dir() != path.name.endswith("_fpga"):
            kind = "folder" if path.is_dir() else "file"
            raise InputError(f"{path} is a {kind}, and is in the way; choose another name")
        if path.exists() and not replace:
            raise InputError(f"{path} exists; choose another name, or {remedy}")


def export_c(
    policy: nn.Module | LinearLaw,
    path: str | Path,
    task: Task | None = None,
    *,
    bits: int | None = None,
    fpga: bool = False,
    replace: bool = False,
) -> ExportedC:
    """Write one step of `policy` as C99, with its detector, input scaling and clip.

        void policy_step(const float *record, void *memory, float *amplitudes);

    `record` [column] is the newest sample to arrive, `amplitudes` is [control], and `memory` is
    POLICY_MEMORY_BYTES that start as zeros. Beside NAME.c go NAME.h, NAME_vectors.csv and
    NAME_check.c. Nothing is written if a C compiler is installed and its build fails the vectors.

    Args:
        policy: a linear, window or recurrent policy, or a `LinearLaw`. For others see `distil`.
        path: the file to write, which ends in .c.
        task: by default the policy's own.
        bits: compute in integers of this word length, from 2 to 24.
        fpga: also write the integer step as Verilog, into the folder NAME_fpga.
        replace: allow existing files.

    Example:
        >>> done = dbctrl.export_c(dbctrl.load_policy("qubit_prep"), "policy.c")
        >>> [file.name for file in done.files]
        ['policy.c', 'policy.h', 'policy_vectors.csv', 'policy_check.c']
    """
    paths = planned_files(Path(path).expanduser(), fpga)
    require_free(paths, replace, "pass replace=True")
    bits = None if bits is None else as_word_length(bits)
    if fpga and bits is None:
        raise InputError("an FPGA takes the step in integers; give a word length, such as bits=8")
    if fpga:
        require_da4ml()
    source = Source.of(policy, task)
    graph = source.graph()
    step: Graph | IntegerGraph = graph
    with progress.stage("making the test vectors", announce=False):
        vectors, twin = float_vectors(source, graph.ports.low, graph.ports.high), None
        error = _disagreement(graph, vectors)
        if bits is not None:
            twin = IntegerPolicy(policy, bits, source.task)
            step, vectors = twin.integers, integer_vectors(source, twin)
    header = paths[1].name
    texts = [*c_files.step_files(source, step, header), vectors.csv()]
    texts.append(c_files.check_program(vectors, step, header))
    files = dict(zip(paths, texts, strict=False))
    with progress.stage("compiling the step to check it", announce=False):
        compiler = c_files.run_check({file.name: text for file, text in files.items()})
    hardware = write_project(twin, paths[-1]) if fpga and twin is not None else None
    written = tuple(write_atomically(file, text) for file, text in files.items())
    rows = len(vectors.periods)
    return ExportedC(
        written, graph.operations, graph.memory_size, rows, compiler, error, twin, hardware
    )


@torch.no_grad()
def _disagreement(graph: Graph, vectors: Vectors) -> float:
    """Catches a policy that was altered, as by a hook, in a way that its graph does not show."""
    gaps = (run_graph(graph, vectors.record)[0] - vectors.amplitudes).abs()
    if not (gaps <= vectors.tolerance).all():
        raise InputError(
            f"the exported step's amplitudes differ from the policy's by up to "
            f"{float(gaps.max()):.3g}, so nothing was written; make a plain recurrent policy of it "
            "with `dbctrl distil`"
        )
    return float(gaps.max()) / (float(vectors.amplitudes.abs().max()) or 1)
