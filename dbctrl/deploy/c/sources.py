"""The C files of an export: the step, its header, and a program that checks a build of it."""

import functools
import json
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import jinja2
import torch
from torch import Tensor

from dbctrl import __version__
from dbctrl.deploy.c.statements import (
    FloatStatements,
    IntegerStatements,
    array,
    integer_type,
    literal,
)
from dbctrl.deploy.graph import LARGEST_INPUT, Graph
from dbctrl.deploy.integers import IntegerGraph
from dbctrl.deploy.twin import Source
from dbctrl.deploy.vectors import Vectors
from dbctrl.detection.kinds import detections
from dbctrl.errors import InputError, warn

_LONGEST_NAME = 80
_MEANINGS = {
    "homodyne": "the increment over one period",
    "counting": "the number of clicks in the period",
    "discrete": "the index of the outcome, from 0",
}


def comment(text: str) -> str:
    """A name in quotes, as ASCII that can neither end a C comment nor form a trigraph."""
    quoted = json.dumps(str(text)[:_LONGEST_NAME])
    for pair, safe in (("*/", r"*\/"), ("/*", r"/\u002a"), ("??", r"?\u003f")):
        while pair in quoted:
            quoted = quoted.replace(pair, safe)
    return quoted


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dbctrl.deploy.c"),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["comment"] = comment
    environment.globals["version"] = __version__
    return environment


def word_type(integers: IntegerGraph) -> str:
    """The C type of the inputs, the outputs and the memory."""
    formats = (integers.nodes[0].format, integers.nodes[-1].format, integers.memory)
    return integer_type(*(own.reach for own in formats))


def _names(header: str, prefix: str) -> dict[str, str]:
    return {"header": header, "prefix": prefix, "PREFIX": prefix.upper()}


def step_files(
    source: Source, step: Graph | IntegerGraph, header: str, prefix: str
) -> tuple[str, str]:
    """The text of the C file, and of its header."""
    graph, ports = step if isinstance(step, Graph) else step.graph, step.ports
    columns = len(ports.gain)
    code: FloatStatements | IntegerStatements
    if isinstance(step, Graph):
        code, bits, word, size, conversions = FloatStatements(step), None, "float", 4, []
        most = torch.full((columns,), LARGEST_INPUT)
        least = -most
    else:
        code, bits, word = IntegerStatements(step, prefix), step.bits, word_type(step)
        size, conversions = int(word[3:-2]) // 8, _conversions(step)
        least, most = (bound[:columns] for bound in step.nodes[0].format[1:])
    constants = {"least": least, "most": most, **ports._asdict()}
    values = {
        **_names(header, prefix),
        "task": source.task,
        "kind": source.kind,
        "ports": ports,
        "code": code,
        "bits": bits,
        "word": word,
        "conversions": conversions,
        "columns": _meanings(source),
        "inputs": graph.nodes[0].size,
        "last": len(graph.nodes) - 1,
        "functions": graph.operations["functions"],
        "memory_bytes": size * max(graph.memory_size, 1),  # C has no empty arrays
        "port_constants": [
            array(name, values, "float")
            for name, values in constants.items()
            if isinstance(values, Tensor) and values.numel()
        ],
    }
    templates = _templates()
    return (
        templates.get_template("step.c.jinja").render(values),
        templates.get_template("step.h.jinja").render(values),
    )


def _meanings(source: Source) -> list[str]:
    stored = ", as the detector stores it" * (source.detector is not None)
    columns = detections(source.task.system, source.task.period)
    return [_MEANINGS[column.kind] + stored for column in columns]


def _conversions(step: IntegerGraph) -> list[str]:
    def number(value: float) -> str:
        return literal(value, "float").removesuffix("f")

    def span(node: int, i: int) -> str:
        own = step.nodes[node].format
        return f"from {int(own.low[i])} to {int(own.high[i])}"

    ports, lines = step.ports, []
    for i, gain in enumerate(ports.gain.tolist()):
        offset = float(ports.offset[:, i].double().sum())
        sample = f"(record[{i}] - {offset:.12g})" if offset else f"record[{i}]"
        lines.append(f"input[{i}] = {sample} * {number(gain)}, {span(0, i)}")
    if ports.flagged:
        lines.append(f"input[{len(lines)}] = 0 until the first sample has come, and then 1")
    for i, (zero, unit) in enumerate(zip(ports.zero.tolist(), ports.unit.tolist(), strict=True)):
        output = f"(output[{i}] + {number(zero)})" if zero else f"output[{i}]"
        lines.append(f"amplitudes[{i}] = {output} * {number(unit)}, output[{i}] {span(-1, i)}")
    return lines


def check_program(
    vectors: Vectors, faulty: Vectors, step: Graph | IntegerGraph, header: str, prefix: str
) -> str:
    def table(name: str, runs: Tensor, ctype: str = "float") -> str:
        rows = runs.flatten(0, 1)
        return array(name, rows if rows.numel() else torch.zeros(len(rows), 1), ctype)

    floats = [table("record", vectors.record), table("amplitudes", vectors.amplitudes)]
    floats.append(array("tolerance", vectors.tolerance, "float"))
    bits, words = None if isinstance(step, Graph) else step.bits, ("input", "output")
    exact = [table(n, getattr(vectors, n), f"{prefix}_word") for n in words] if bits else floats
    # Rounding errors grow with a saturated sample, so no tolerance serves a float step after one.
    unsaturated = int((faulty.record[0].isinf().any(1).cumsum(0) == 0).sum())
    steps = len(faulty.periods)
    return (
        _templates()
        .get_template("check.c.jinja")
        .render(
            **_names(header, prefix),
            bits=bits,
            steps=len(vectors.periods),
            faulty_steps=steps,
            compared=steps if bits else unsaturated,
            constants=[array("period", vectors.periods), *exact],
            float_constants=floats,
            faulty_constants=[
                table("faulty_record", faulty.record.view(torch.int32), "uint32_t"),
                table("faulty_amplitudes", faulty.amplitudes),
            ],
        )
    )


def run_check(files: Mapping[str, str]) -> str | None:
    """Build and run the checking program. Returns the compiler's name, or None if none works."""
    name = next((name for name in ("cc", "gcc", "clang") if shutil.which(name)), None)
    if name is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text, "utf-8")
        program = str(Path(folder, "check.exe"))
        sources = [str(Path(folder, file)) for file in files if file.lower().endswith(".c")]
        command = [name, "-std=c99", "-x", "c", *sources, "-o", program, "-lm"]
        try:
            subprocess.run(command, capture_output=True, check=True)
            ran = subprocess.run([program], capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            said = getattr(error, "stderr", b"").decode(errors="replace").strip() or str(error)
            warn(f"{name} could not build and run the step, so it is unchecked: {said[:300]}")
            return None
    if ran.returncode:
        raise InputError(
            f"the compiled step fails its test vectors ({ran.stdout.strip()}), so nothing was "
            "written; the policy must be accurate in float32, or be exported with bits"
        )
    return name
