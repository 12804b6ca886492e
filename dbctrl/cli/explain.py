"""`dbctrl explain`: the error budget of a policy's loop."""

import argparse
import json
import math
from pathlib import Path

from dbctrl.cli.evaluate import parse_changes
from dbctrl.errors import InputError
from dbctrl.storage.folder import output_folder

_NAMES = ("budget.png", "budget.json")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "dbctrl explain",
        description="Rank the numbers of a device by how much they limit a policy.",
    )
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a shipped name, a run folder or a policy file")
    add("changes", nargs="*", default=[], metavar="task.KEY=VALUE", help="changes the task")
    add("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    add("--slopes", action="store_true", help="only the elasticities: remove and train nothing")
    add("--effort", type=float, default=1.0, metavar="X", help="scales the work; default: 1")
    add("--seed", type=int, default=0, metavar="N", help="picks the noise; default: 0")
    add("--trust", action="store_true", help="import the class that the policy file names")
    arguments = parser.parse_intermixed_args(argv)
    fixed, swept = parse_changes(arguments.changes)
    if swept:
        raise InputError(f"task.{min(swept)} has several values; give one")
    out = arguments.out and arguments.out.expanduser()
    with output_folder(out, Path("runs", "explain"), "--out", names=_NAMES) as folder:
        picture, numbers = (folder / name for name in _NAMES)
        if picture.exists() or numbers.exists():
            raise InputError(f"{out} already holds an error budget; choose another --out")

        from dbctrl.atomic import write_atomically
        from dbctrl.evaluation.sweeps import changed_task
        from dbctrl.laboratory.budget import explain
        from dbctrl.storage.policy_file import load_policy

        policy = load_policy(arguments.policy, trust=arguments.trust)
        options = {"remove": not arguments.slopes, "effort": arguments.effort}
        found = explain(policy, changed_task(policy, fixed), seed=arguments.seed, **options)
        print(found.table())
        rows = [r._asdict() | ({"value": None} if math.isnan(r.value) else {}) for r in found.rows]
        summary = {key: getattr(found, key) for key in ("figure", "cost", "cost_error", "floor")}
        write_atomically(numbers, json.dumps({"format": 1, **summary, "numbers": rows}, indent=1))
        print(f"\nChart: {found.plot(picture)}")
