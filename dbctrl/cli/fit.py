"""`dbctrl fit`: a task's parameters from measured records, written as a task file."""

import argparse
import os
import shlex
from pathlib import Path

from dbctrl.cli.records import (
    describe,
    named_policy,
    named_records,
    named_spec,
    named_starts,
    parsed,
    records_parser,
    speaking_of_options,
)
from dbctrl.errors import InputError
from dbctrl.locks import reserved_files

_EXAMPLES = """  dbctrl fit lab.csv --task device.yaml --parameters efficiency,rate,detuning,drive
  dbctrl fit lab.npz --task fluorescence --parameters efficiency=0.4,detuning --out mine.yaml
  dbctrl fit volts.mat --task device.yaml --parameters efficiency,detector --start starts.txt
  dbctrl fit lab.npz --task device.yaml --policy runs/mine --parameters rate,delay"""


def parameter_list(text: str) -> dict[str, float | None]:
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
    add(
        "--parameters", type=parameter_list, metavar="A,B=GUESS", help="also detector, delay, shift"
    )
    add("--out", type=Path, default="fitted.yaml", metavar="FILE", help="default: fitted.yaml")
    add("--force", action="store_true", help="replace that file, and the page beside it")
    arguments = parsed(parser, argv)
    out = arguments.out.expanduser()
    if os.path.isdir(out) or out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--out {out} is no YAML file; give a name such as fitted.yaml")
    page = out.with_suffix(".html")
    with reserved_files(out, page, option="--out"):
        if not arguments.force and (taken := [path for path in (out, page) if path.exists()]):
            raise InputError(
                f"{taken[0]} exists; choose another --out, or add --force to replace it"
            )
        _fit(arguments, out, page)


def _fit(arguments: argparse.Namespace, out: Path, page: Path) -> None:
    spec = named_spec(arguments)

    from dbctrl.tasks.language.schema import resolve

    problem = resolve(spec)
    if not arguments.parameters:
        names = ",".join(dict.fromkeys([*problem.numbers(), "detector"]))
        raise InputError(f"name what to fit, as --parameters {names}")
    for name in arguments.parameters.keys() - {"detector", "delay", "shift"}:
        if not name.startswith("spread."):
            problem.require_number(name)

    from dbctrl.atomic import write_atomically
    from dbctrl.inference.fit import fit
    from dbctrl.reports.fit_page import fit_page
    from dbctrl.tasks.spec import build_task

    task = build_task(spec)
    with speaking_of_options():
        records, starts = named_records(arguments, task), named_starts(arguments, task)
        print(describe(records), flush=True)
        given = {"policy": named_policy(arguments), "start": starts, "substeps": arguments.substeps}
        found = fit(task, records, arguments.parameters, **given)
    assert found.check is not None
    print(f"\n{found.table()}\n\n{found.check.table()}", flush=True)  # first, as saving may fail
    found.save(out)
    source = f"{arguments.records[0]}: {describe(records)}"
    print(f"\nTests of the model: {write_atomically(page, fit_page(found, source))}")
    print(f"Wrote {out}. To train on it: dbctrl train {shlex.quote(f'+task={out}')}")
