"""`dbctrl fit`: a task's parameters from measured records, written as a task file."""

import argparse
import shlex
from pathlib import Path

from dbctrl.cli.records import (
    describe,
    named_records,
    named_spec,
    parsed,
    records_parser,
    speaking_of_options,
)
from dbctrl.errors import InputError

_EXAMPLES = """  dbctrl fit lab.csv --task device.yaml --parameters efficiency,rate,detuning,drive
  dbctrl fit lab.npz --task fluorescence --parameters efficiency=0.4,detuning --out mine.yaml"""


def _parameters(text: str) -> dict[str, float | None]:
    parts = [part.partition("=") for part in text.split(",") if part.strip()]
    try:
        return {
            name.strip().removeprefix("task."): float(guess) if equals else None
            for name, equals, guess in parts
        }
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as rate,drive=2") from None


def main(argv: list[str]) -> None:
    parser = records_parser("fit", "Find a task's parameters by maximum likelihood.", _EXAMPLES)
    add = parser.add_argument
    add("--parameters", type=_parameters, metavar="A,B=GUESS", help="the names to fit")
    add("--out", type=Path, default="fitted.yaml", metavar="FILE", help="default: fitted.yaml")
    add("--force", action="store_true", help="replace the file if it exists")
    arguments = parsed(parser, argv)
    out = arguments.out.expanduser()
    if out.is_dir() or out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--out {out} is no YAML file; give a name such as fitted.yaml")
    if out.exists() and not arguments.force:
        raise InputError(f"{out} exists; choose another --out, or add --force to replace it")
    spec = named_spec(arguments)

    from dbctrl.tasks.language.schema import resolve

    problem = resolve(spec)
    if not arguments.parameters:
        raise InputError(f"name what to fit, as --parameters {','.join(problem.numbers())}")
    for name in arguments.parameters:
        problem.require_number(name)

    from dbctrl.inference.fit import fit
    from dbctrl.tasks.spec import build_task

    task = build_task(spec)
    with speaking_of_options():
        records = named_records(arguments, task)
        print(describe(records))
        found = fit(task, records, arguments.parameters, substeps=arguments.substeps)
    print(f"\n{found.table()}\n")
    found.save(out)
    print(f"Wrote {out}. To train on it: dbctrl train {shlex.quote(f'+task={out}')}")
