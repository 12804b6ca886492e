"""`dbctrl refine`: one round of a refinement, from a file of records to the next controller."""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dbctrl.cli.fit import parameter_list
from dbctrl.cli.records import add_reading, describe, named_records, parsed, speaking_of_options
from dbctrl.errors import InputError
from dbctrl.locks import reserved_files
from dbctrl.storage.folder import output_folder

if TYPE_CHECKING:
    from dbctrl.laboratory.journal import Journal

_EXAMPLES = """examples:
  dbctrl refine runs/mine lab.npz --parameters rate,detuning,delay --folder refined --out next.c
  dbctrl refine refined more.npz --out third.c"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dbctrl refine",
        description="Fit a policy's model to its records, train it again, and export the "
        "controller to run next.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("policy", metavar="POLICY", help="the one that ran, or the folder of the round before")
    add(
        "records", type=Path, metavar="RECORDS", help="a file, a folder, a pattern or several files"
    )
    add("changes", nargs="*", default=[], help=argparse.SUPPRESS)
    add("--parameters", type=parameter_list, metavar="A,B=GUESS", help="to fit; default: as before")
    add(
        "--out", type=Path, metavar="FILE", help="NAME.c or NAME.onnx; default: ONNX, in the folder"
    )
    add("--folder", type=Path, metavar="DIR", help="for all rounds; default: a new one under runs/")
    add("--budget", type=int, default=2000, metavar="N", help="multiply-adds, if it has to distil")
    add("--effort", type=float, default=1.0, metavar="X", help="scales the training; default: 1")
    add("--seed", type=int, default=0, metavar="N", help="picks the noise; default: 0")
    add("--force", action="store_true", help="replace the exported files if they exist")
    add("--trust", action="store_true", help="import the class that the policy file names")
    add_reading(parser)
    return parser


def main(argv: list[str]) -> None:
    arguments = parsed(_parser(), argv)
    if arguments.changes:
        raise InputError(f"{arguments.changes[0]!r} is no file of records; check the path")
    out = arguments.out and arguments.out.expanduser()
    if out and out.suffix.lower() not in (".c", ".onnx"):
        raise InputError(f"--out {out} is neither C nor ONNX; end it in .c or .onnx")
    if out and out.exists() and not arguments.force:
        raise InputError(f"{out} exists; choose another --out, or add --force to replace it")

    from dbctrl.laboratory.journal import FILE_NAME, Journal
    from dbctrl.laboratory.refinement import PARENT

    folder, given = arguments.folder and arguments.folder.expanduser(), Path(arguments.policy)
    goes_on = (given.expanduser() / FILE_NAME).exists()
    if goes_on and folder and folder.resolve() != given.expanduser().resolve():
        raise InputError(
            f"the rounds so far are in {given}, and so is this one; leave out --folder"
        )
    with (
        output_folder(given.expanduser() if goes_on else folder, PARENT, "--folder") as folder,
        reserved_files(*filter(None, [out]), option="--out"),
    ):
        journal = Journal(folder, arguments.trust)
        if journal.round > 1 and not goes_on:
            raise InputError(f"{folder} holds earlier rounds; to go on, name it as the POLICY")
        _round(arguments, journal, goes_on, out)


def _round(
    arguments: argparse.Namespace, journal: "Journal", goes_on: bool, out: Path | None
) -> None:
    from dbctrl.inference.experiment import checked_experiment
    from dbctrl.laboratory.rounds import Round, checked_guesses
    from dbctrl.model.convert import as_count, as_number
    from dbctrl.storage.policy_file import load_policy

    policy = journal.controller(1) if goes_on else load_policy(arguments.policy, arguments.trust)
    if not (parameters := arguments.parameters or journal.notes.get("parameters")):
        raise InputError("name what to fit, as --parameters rate,detuning,delay")
    task, effort = policy.task, as_number(arguments.effort, "--effort")
    guesses, seed = checked_guesses(parameters, task), as_count(arguments.seed, "--seed", least=0)
    with speaking_of_options():
        records = named_records(arguments, task)
        print(describe(records), flush=True)
        known = (None, None, task.period, True, None, task, policy)
        checked_experiment(records, task.system, task.start, *known)
    if not journal.round:
        journal.begin(policy, task)
    journal.note(parameters=guesses)
    journal.add(records.values, task.period)

    lesson = Round(journal, guesses, effort, seed)
    done, probe = lesson.finished(), lesson.probe(len(records.values))
    print(f"\n{done.table()}\n", flush=True)
    out = out or journal.folder / f"controller_{journal.round + 1}.onnx"
    controller = _exported(probe or done.policy, out, arguments)
    journal.begin(controller, controller.task)
    print(f"The refined policy and the fitted task are in {journal.folder}.")
    again = f"dbctrl refine {shlex.quote(str(journal.folder))} RECORDS"
    if probe is None:
        print(f"Wrote the policy as {out}. To refine it further, run it, and then: {again}")
    else:
        print(f"Wrote {out}, a drive that only serves to settle that. Run it, and then: {again}")


def _exported(controller: Any, out: Path, arguments: argparse.Namespace) -> Any:
    """The controller as it was written. One that the format cannot hold teaches a network."""
    from dbctrl.deploy.c.export import export_c
    from dbctrl.deploy.distillation import distil
    from dbctrl.deploy.onnx_step import export_policy

    export = export_c if out.suffix.lower() == ".c" else export_policy
    try:
        export(controller, out, replace=True)
        return controller
    except InputError as refusal:
        if "distil" not in str(refusal):
            raise
    options = {"sizes": 1, "effort": arguments.effort, "seed": arguments.seed}
    found = distil(controller, arguments.budget, **options)
    print(f"{out} cannot hold this policy, so it was distilled:\n\n{found.table()}\n")
    export(found.policy, out, replace=True)
    return found.policy
