"""`dbctrl evaluate`: a policy against the baselines, at its training point or away from it."""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import Any

from dbctrl.errors import InputError
from dbctrl.storage.folder import CONFIG_FILE, new_folder
from dbctrl.storage.results import FILE_NAME

_EXAMPLES = """examples:
  dbctrl evaluate bell_steer
  dbctrl evaluate runs/mine task.delay=0.1 --trajectories 10000
  dbctrl evaluate bell_steer task.efficiency=0.5,0.7,0.9 --baselines published,causal
  dbctrl evaluate bell_steer --bits 8,12,16"""
_MOST_VALUES = 10_000


def _whole_numbers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 8,12") from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _substeps(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a whole number") from None


def add_substeps(parser: argparse.ArgumentParser) -> None:
    meaning = "steps in a period; default: auto"
    parser.add_argument("--substeps", type=_substeps, default="auto", metavar="N", help=meaning)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dbctrl evaluate",
        description="Score a policy against the baselines on shared, fresh noise.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a shipped name, a run folder or a policy file")
    add("changes", nargs="*", default=[], metavar="task.KEY=VALUE", help="a,b,c sweeps the key")
    add("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    add("--trajectories", type=float, default=2000, metavar="N", help="default: 2000")
    add_substeps(parser)
    add("--seed", type=int, default=0, metavar="N", help="picks the noise; default: 0")
    add("--baselines", type=_names, metavar="A,B", help="default: all that apply")
    add("--effort", type=float, default=1.0, metavar="X", help="scales their tuning; default: 1")
    add("--bits", type=_whole_numbers, default=[], metavar="N,M", help="also score in fixed point")
    add("--trust", action="store_true", help="import the class that the policy file names")
    return parser


def _unquoted(value: Any) -> Any:
    """Hydra leaves the quoted strings of a sweep as objects."""
    if isinstance(value, dict):
        return {_unquoted(key): _unquoted(item) for key, item in value.items()}
    return list(map(_unquoted, value)) if isinstance(value, list) else getattr(value, "text", value)


def parse_changes(arguments: list[str]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The single values and the swept ones, by key, from overrides in Hydra's grammar."""
    from hydra.errors import HydraException

    from dbctrl.cli.overrides import parse

    fixed: dict[str, Any] = {}
    swept: dict[str, list[Any]] = {}
    for argument in arguments:
        name, _, text = argument.lstrip("+").partition("=")
        key = name.removeprefix("task.")
        if key == name or not key or not text:
            option = f"--{name} {text}" if f"--{name} " in _parser().format_help() else None
            raise InputError(
                f"{argument!r} is no change of the task; write {option or 'task.KEY=VALUE'}"
            )
        if key in fixed or key in swept:
            raise InputError(f"{name} is given twice; write {name}=A,B to sweep it")
        try:
            parsed = parse(f"value={text}")
            if not parsed.is_sweep_override():
                fixed[key] = parsed.value()
                continue
            values = itertools.islice(parsed.sweep_iterator(), _MOST_VALUES)
            swept[key] = [_unquoted(value) for value in values]
        except (HydraException, ValueError) as error:
            raise InputError(
                f"the value in {argument!r} cannot be read; use a number, a list [a,b], a sweep "
                "a,b,c or range(start,stop,step), and put an expression in quotes: \"'sqrt(2)'\""
            ) from error
        if not swept[key]:
            raise InputError(f"{argument!r} has no values; let the range stop after its start")
    return fixed, swept


def _folder_for(out: Path | None) -> Path:
    """A folder that can be written to, and that no other run has claimed."""
    if out is not None:
        for name in (FILE_NAME, CONFIG_FILE, "report.html"):
            if (out / name).exists():
                raise InputError(f"{out} already holds a run ({name}); choose another --out")
    parent = Path("runs", "evaluate")
    try:
        folder = out or new_folder(parent)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (InputError, OSError):
        raise InputError(f"cannot write to {out or parent}; give a folder with --out") from None
    return folder


def main(argv: list[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    fixed, swept = parse_changes(arguments.changes)

    from dbctrl.evaluation.comparison import evaluate
    from dbctrl.evaluation.sweeps import changed_task, sweep, sweep_points
    from dbctrl.evaluation.tables import comparison_table
    from dbctrl.reports.outputs import write_outputs
    from dbctrl.storage.policy_file import load_policy
    from dbctrl.tasks.spec import task_spec

    policy = load_policy(arguments.policy, trust=arguments.trust)
    task, points = changed_task(policy, fixed), sweep_points(policy, swept, fixed)
    names = ("trajectories", "substeps", "seed", "baselines", "effort", "bits")
    options = {name: getattr(arguments, name) for name in names}
    out = arguments.out and arguments.out.expanduser()
    created, folder = not (out and out.exists()), _folder_for(out)
    try:
        comparison = evaluate(policy, task, **options)
        rows = sweep(comparison, points, **options)
    except BaseException:
        if created and not any(folder.iterdir()):
            folder.rmdir()
        raise

    print(comparison_table({**comparison.to_dict(), "sweep": rows}))
    options["trajectories"] = int(options["trajectories"])
    config = {"policy": arguments.policy, "changes": arguments.changes, **options}
    config |= {"task": task_spec(task), "training": policy.provenance}
    paths = write_outputs(folder, comparison, config=config, sweep=rows)
    print(f"\nReport: {paths['report.html']}")
