"""Exporting a step as C, with its test vectors and, on request, its Verilog."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.controllers.laws import LinearLaw
from dbctrl.deploy.c import sources
from dbctrl.deploy.fpga import Hardware, require_da4ml, write_project
from dbctrl.deploy.graph import Graph
from dbctrl.deploy.integers import IntegerGraph, as_word_length
from dbctrl.deploy.twin import IntegerPolicy, Source, run_graph
from dbctrl.deploy.vectors import Vectors, float_vectors, integer_vectors, with_faults
from dbctrl.errors import InputError
from dbctrl.locks import reserved_files, reserved_folder
from dbctrl.tasks.task import Task

PREFIX = "policy"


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


def as_prefix(prefix: str) -> str:
    """The start of the names in C, without the underscore that follows it."""
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(
            f"prefix={prefix!r} cannot begin a name in C; use a letter, and then letters, digits "
            "or underscores"
        )
    return prefix.rstrip("_")


@contextlib.contextmanager
def reserved(paths: list[Path], replace: bool, option: str, remedy: str) -> Iterator[None]:
    """Hold the `planned_files`, which must be new unless they may be replaced."""
    with contextlib.ExitStack() as stack:
        for path in paths:
            taken, is_folder = os.path.exists(path), path.name.endswith("_fpga")
            stack.enter_context(
                reserved_folder(path, option) if is_folder else reserved_files(path, option=option)
            )
            if (taken if is_folder else path.exists()) and not replace:
                raise InputError(f"{path} exists; choose another name, or {remedy}")
        yield


def export_c(
    policy: nn.Module | LinearLaw,
    path: str | Path,
    task: Task | None = None,
    *,
    bits: int | None = None,
    fpga: bool = False,
    replace: bool = False,
    prefix: str = PREFIX,
) -> ExportedC:
    """Write one step of `policy` as C99, with its detector, input scaling and clip.

        void policy_step(const float *record, void *memory, float *amplitudes);

    `record` [column] is the newest sample to arrive, `amplitudes` is [control], and `memory` is
    POLICY_MEMORY_BYTES that start as zeros. Beside NAME.c go NAME.h, NAME_vectors.csv and
    NAME_check.c. Nothing is written if a C compiler is installed and its build fails the vectors.

    Args:
        policy: a built-in policy with no quantum filter, or a `LinearLaw`. For others see `distil`.
        path: the file to write, which ends in .c.
        task: by default the policy's own.
        bits: compute in integers of this word length, from 2 to 24.
        fpga: also write the integer step as Verilog, into the folder NAME_fpga.
        replace: allow existing files.
        prefix: begins every name, so that several steps can be linked into one program. "left"
            gives left_step and LEFT_MEMORY_BYTES.

    Example:
        >>> done = dbctrl.export_c(dbctrl.load_policy("qubit_prep"), "policy.c")
        >>> [file.name for file in done.files]
        ['policy.c', 'policy.h', 'policy_vectors.csv', 'policy_check.c']
    """
    paths = planned_files(Path(path).expanduser(), fpga)
    bits, prefix = None if bits is None else as_word_length(bits), as_prefix(prefix)
    if fpga and bits is None:
        raise InputError("an FPGA takes the step in integers; give a word length, such as bits=8")
    if fpga:
        require_da4ml()
    with reserved(paths, replace, "path", "pass replace=True"):
        return write_c(policy, paths, task, bits, fpga, prefix)


def write_c(
    policy: nn.Module | LinearLaw,
    paths: list[Path],
    task: Task | None,
    bits: int | None,
    fpga: bool,
    prefix: str,
) -> ExportedC:
    """`export_c`, once its arguments are checked and its files reserved."""
    source = Source.of(policy, task)
    graph = source.graph()
    step: Graph | IntegerGraph = graph
    with progress.stage("making the test vectors", announce=False):
        vectors, twin = float_vectors(source, graph.ports.low, graph.ports.high), None
        error = _disagreement(graph, vectors)
        if bits is not None:
            twin = IntegerPolicy(policy, bits, source.task)
            step, vectors = twin.integers, integer_vectors(source, twin)
        record = with_faults(vectors.record[0])
        answers = run_graph(graph, record) if twin is None else twin(record, twin.initial_state(1))
    header = paths[1].name
    texts = [*sources.step_files(source, step, header, prefix), vectors.csv()]
    texts.append(sources.check_program(vectors, Vectors(record, answers[0]), step, header, prefix))
    files = dict(zip(paths, texts, strict=False))
    with progress.stage("compiling the step to check it", announce=False):
        compiler = sources.run_check({file.name: text for file, text in files.items()})
    module = prefix if prefix == PREFIX else f"{prefix}_step"  # "small" is a word of Verilog
    hardware = write_project(twin, paths[-1], module) if fpga and twin is not None else None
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
