"""`dbctrl evaluate`: a policy against the baselines, at its training point or away from it."""

import argparse
from pathlib import Path
from typing import Any

from dbctrl.errors import InputError
from dbctrl.storage.folder import CONFIG_FILE, output_folder
from dbctrl.storage.results import FILE_NAME

_EXAMPLES = """examples:
  dbctrl evaluate bell_steer
  dbctrl evaluate runs/mine task.delay=0.1 --trajectories 10000
  dbctrl evaluate bell_steer task.efficiency=0.5,0.7,0.9 --baselines published,causal
  dbctrl evaluate bell_steer --bits 8,12,16"""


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


def parse_changes(arguments: list[str]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The single values and the swept ones, by key, from overrides in Hydra's grammar."""
    from dbctrl.cli.overrides import value_of, values_in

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
        values = [value_of(value) for value in values_in(name, text)]
        if len(values) > 1 or text.startswith("range("):
            swept[key] = values
        else:
            (fixed[key],) = values
    return fixed, swept


def main(argv: list[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    fixed, swept = parse_changes(arguments.changes)
    out = arguments.out and arguments.out.expanduser()
    with output_folder(out, Path("runs", "evaluate"), "--out") as folder:
        for name in (FILE_NAME, CONFIG_FILE, "report.html"):
            if (folder / name).exists():
                raise InputError(f"{out} already holds a run ({name}); choose another --out")
        _evaluate(arguments, fixed, swept, folder)


def _evaluate(
    arguments: argparse.Namespace, fixed: dict[str, Any], swept: dict[str, list[Any]], folder: Path
) -> None:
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
    comparison = evaluate(policy, task, **options)
    rows = sweep(comparison, points, **options)
    print(comparison_table({**comparison.to_dict(), "sweep": rows}))
    options["trajectories"] = int(options["trajectories"])
    config = {"policy": arguments.policy, "changes": arguments.changes, **options}
    config |= {"task": task_spec(task), "training": policy.provenance}
    paths = write_outputs(folder, comparison, config=config, sweep=rows)
    print(f"\nReport: {paths['report.html']}")
