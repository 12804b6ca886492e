"""The default job on devices drawn at random, against the best baseline of each.

    python -m benchmarks.devices --first 200 --count 12

Each row is one whole job, and takes minutes. A device depends only on its number.
"""

import argparse
import contextlib
import json
import math
import random
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml

import dbctrl
from dbctrl.cli.main import main as command
from dbctrl.evaluation.verdict import baseline_rows, best_baseline, outcome

Spec = dict[str, Any]

COLUMNS = (
    *("device", "kind", "η", "delay, periods", "unit", "winner of the race"),
    *("hold", "best baseline", "against it", "core-seconds"),
)


def _between(draw: random.Random, low: float, high: float) -> float:
    """Uniform in the logarithm, to three digits."""
    return float(f"{math.exp(draw.uniform(math.log(low), math.log(high))):.3g}")


def _channel(operator: str) -> Spec:
    return {"operator": operator, "rate": "rate"}


def _qubit(draw: random.Random, operator: str) -> Spec:
    angle = round(draw.uniform(0.5, 1) * math.pi, 2)
    return {
        "subsystems": [2],
        "hamiltonian": f"{_between(draw, 0.1, 3)}*rate*N",
        "channels": {"readout": _channel(operator)},
        "controls": ["X/2", "Y/2"][: draw.choice([1, 2])],
        "target": f"cos({angle}/2)*|0> + i*sin({angle}/2)*|1>",
    }


def _ladder(draw: random.Random, levels: int, operator: str, kerr: tuple[float, float]) -> Spec:
    return {
        "subsystems": [levels],
        "hamiltonian": f"-{_between(draw, *kerr)}*rate*N*(N - 1)/2",
        "channels": {"readout": _channel(operator)},
        "controls": ["x", "p"],
        "target": f"|{draw.choice([1, 2]) if operator == 'N' else 1}>",
        **({"truncations": {}} if levels == 3 else {}),
    }


def _pair(draw: random.Random) -> Spec:
    parities = {"zz": _channel("Z1*Z2/2"), "xx": _channel("X1*X2/2")}
    return {
        "subsystems": 2,
        "channels": dict(list(parities.items())[: draw.choice([1, 2])]),
        "controls": ["X1/2", "Z1/2", "X2/2"],
        "start": "|++>",
        "target": draw.choice(["unit(|00> + |11>)", "unit(|01> + |10>)"]),
    }


FAMILIES: dict[str, Callable[[random.Random], Spec]] = {
    "qubit, dispersive": lambda draw: _qubit(draw, "N"),
    "qubit, fluorescent": lambda draw: _qubit(draw, "a"),
    "two qubits, parity": _pair,
    "qutrit, dispersive": lambda draw: _ladder(draw, 3, "N", (1, 20)),
    "qutrit, fluorescent": lambda draw: _ladder(draw, 3, "a", (3, 20)),
    "cavity, dispersive": lambda draw: _ladder(draw, draw.choice([6, 7]), "N", (0.01, 0.3)),
    "cavity, parity": lambda draw: _ladder(draw, 6, "exp(i*pi*N)/2", (0.01, 0.3)),
}


def family(number: int) -> str:
    """Consecutive numbers go through all the families."""
    return list(FAMILIES)[number % len(FAMILIES)]


def device(number: int, unit: str | None = None) -> Spec:
    """A task file's contents, with no `training:`. `unit` is "s" or "us", or else drawn."""
    draw = random.Random(f"device {number}")
    drawn_unit = draw.choice(["s", "us"])
    per_microsecond = _between(draw, 0.3, 10)
    return {
        "name": f"device_{number}",
        "rate": per_microsecond * {"s": 1e6, "us": 1.0}[unit or drawn_unit],
        "start": "|0>",
        **FAMILIES[family(number)](draw),
        "T1": f"{_between(draw, 10, 100)}/rate",
        "efficiency": round(draw.uniform(0.2, 1), 2),
        "limit": f"{_between(draw, 3, 15)}*rate",
        "period": f"{_between(draw, 0.015, 0.04)}/rate",
        "delay": f"{draw.randint(0, 20)}*period",
        "duration": f"{draw.choice([200, 300, 400])}*period",
    }


def row(number: int, settings: Sequence[str]) -> list[str]:
    """Run `dbctrl train` on a device, and read its results."""
    spec, began = device(number), time.process_time()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        file, run = Path(folder, "device.yaml"), Path(folder, "run")
        file.write_text(yaml.safe_dump(spec, sort_keys=False), "utf-8")
        command(["train", f"+task={file}", "logger=none", f"hydra.run.dir={run}", *settings])
        rows = json.loads((run / "results.json").read_text("utf-8"))["controllers"]
        race = dbctrl.load_policy(run).provenance.get("race", {})
    best = best_baseline(rows) or "none"
    outcomes = {outcome(row, "hold") for row in baseline_rows(rows).values()}
    return [
        str(number),
        family(number),
        f"{spec['efficiency']:g}",
        spec["delay"].removesuffix("*period"),
        "s" if spec["rate"] > 1e3 else "µs",
        race.get("winner", ""),
        "{hold:.4f} ± {hold_error:.4f}".format(**rows["learned"]),
        f"{best}, {rows[best]['hold']:.4f}",
        "loses" if "wins" in outcomes else "ties" if "ties" in outcomes else "wins",
        f"{time.process_time() - began:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--first", type=int, default=200, help="the number of the first device")
    parser.add_argument("--count", type=int, default=12)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE", help="as for dbctrl train")
    arguments = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for number in range(arguments.first, arguments.first + arguments.count):
        print(f"| {' | '.join(row(number, arguments.settings))} |", flush=True)


if __name__ == "__main__":
    main()
