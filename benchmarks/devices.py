"""The default job on devices drawn at random, against the best baseline of each.

    python -m benchmarks.devices --first 300 --count 20

Each row is one whole job, and takes minutes. A device depends only on its number.
`benchmarks.results` puts the table into the manual.
"""

import argparse
import math
import random
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml

import dbctrl
from benchmarks import optimum
from benchmarks.jobs import CONTEST, RUNS, contest, job, minutes, results_of
from benchmarks.pages import Rows, markdown
from dbctrl.formatting import estimate
from dbctrl.resources import conf_folder

Spec = dict[str, Any]
DRAWN = range(300, 320)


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


def _drifting(draw: random.Random) -> Spec:
    size, time = _between(draw, 0.5, 3), _between(draw, 10, 100)
    drift = {"normal": f"{size}*rate", "correlation_time": f"{time}/rate"}
    changes = {"format": 3, "delta": 0, "spread": {"delta": drift}, "hamiltonian": "delta*N"}
    return _qubit(draw, "a") | changes | {"controls": ["X/2", "Y/2"]}


def _built_in(name: str, **changes: Any) -> Spec:
    return yaml.safe_load((conf_folder() / "task" / f"{name}.yaml").read_text("utf-8")) | changes


def _confusion(draw: random.Random, least: float, most: float) -> list[list[float]]:
    up, down = (_between(draw, least, most) for _ in range(2))
    return [[round(1 - up, 8), up], [down, round(1 - down, 8)]]


def _reset(draw: random.Random) -> Spec:
    spec = _built_in("reset", T1=_between(draw, 10, 100), time_cost=_between(draw, 0.003, 0.05))
    readout = {"rate": _between(draw, 2, 12), "efficiency": round(draw.uniform(0.2, 0.8), 2)}
    for name in "IQ":
        spec["channels"][name] |= readout
    return spec | {"delay": f"{draw.randint(0, 2)}*period"}


def _tracking(draw: random.Random) -> Spec:
    spec = _built_in("tracking", sigma=_between(draw, 0.06, 0.2), T2=_between(draw, 10, 60))
    kind = draw.choice(["normal", "telegraph"])
    spec["spread"]["delta"] = {kind: "sigma", "correlation_time": _between(draw, 500, 5000)}
    spec["measurements"]["shot"]["confusion"] = _confusion(draw, 0.01, 0.15)
    return spec


def _binomial(draw: random.Random) -> Spec:
    lifetime, period = _between(draw, 300, 1500), _between(draw, 10, 40)
    spec = _built_in("binomial", T1=lifetime, period=period, duration="100*period")
    spec["measurements"]["parity"]["confusion"] = _confusion(draw, 0.002, 0.04)
    return spec | {"break_even": "1.5*T1"}


def _bit_flips(draw: random.Random) -> Spec:
    loop = {"efficiency": round(draw.uniform(0.3, 1), 2), "delay": f"{draw.randint(0, 8)}*period"}
    return _built_in("bit_flip_memory", flip=_between(draw, 0.005, 0.05), **loop)


# Each holds a state, in a loop that is drawn too.
HELD: dict[str, Callable[[random.Random], Spec]] = {
    "qubit, dispersive": lambda draw: _qubit(draw, "N"),
    "qubit, fluorescent": lambda draw: _qubit(draw, "a"),
    "qubit, drifting": _drifting,
    "two qubits, parity": _pair,
    "qutrit, dispersive": lambda draw: _ladder(draw, 3, "N", (1, 20)),
    "qutrit, fluorescent": lambda draw: _ladder(draw, 3, "a", (3, 20)),
    "cavity, dispersive": lambda draw: _ladder(draw, draw.choice([6, 7]), "N", (0.01, 0.3)),
    "cavity, parity": lambda draw: _ladder(draw, 6, "exp(i*pi*N)/2", (0.01, 0.3)),
}
# Each is a built-in task with other numbers.
JOBS = {"reset": _reset, "tracking": _tracking, "binomial": _binomial, "bit flips": _bit_flips}
FAMILIES = [*list(HELD)[:3], *JOBS, *list(HELD)[3:]]


def family(number: int) -> str:
    """Consecutive numbers go through all the families."""
    return FAMILIES[number % len(FAMILIES)]


def device(number: int, unit: str | None = None) -> Spec:
    """A task file's contents, with no `training:`. `unit` is "s" or "us", or else drawn."""
    draw, name = random.Random(f"device {number}"), {"name": f"device_{number}"}
    if family(number) in JOBS:
        return JOBS[family(number)](draw) | name
    drawn_unit = draw.choice(["s", "us"])
    per_microsecond = _between(draw, 0.3, 10)
    is_prompt = family(number) in FAMILIES[:2]  # with no delay, their optimum is known
    return name | {
        "rate": per_microsecond * {"s": 1e6, "us": 1.0}[unit or drawn_unit],
        "start": "|0>",
        **HELD[family(number)](draw),
        "T1": f"{_between(draw, 10, 100)}/rate",
        "efficiency": round(draw.uniform(0.2, 1), 2),
        "limit": f"{_between(draw, 3, 15)}*rate",
        "period": f"{_between(draw, 0.015, 0.04)}/rate",
        "delay": f"{draw.randint(0, 20) * (not is_prompt)}*period",
        "duration": f"{draw.choice([200, 300, 400])}*period",
    }


def row(number: int, parent: Path = RUNS) -> list[str]:
    """Run `dbctrl train` on a device, and read its results."""
    parent.mkdir(parents=True, exist_ok=True)
    file = parent.resolve() / f"device_{number}.yaml"
    file.write_text(yaml.safe_dump(device(number), sort_keys=False), "utf-8")
    task, folder = dbctrl.load_task(file), job(f"{file} logger=none", parent)
    best = estimate(*optimum.optimum(task)) if optimum.applies(task) else ""
    facts = [str(number), family(number), str(task.delay_periods)]
    return [*facts, *contest(results_of(folder))[1:], best, minutes(folder)]


def table(numbers: Sequence[int] = DRAWN) -> Rows:
    header = ["device", "kind", "delay, periods", *CONTEST[1:], "optimum", "minutes"]
    return [header, *map(row, numbers)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--first", type=int, default=DRAWN.start, help="the first one's number")
    parser.add_argument("--count", type=int, default=len(DRAWN))
    arguments = parser.parse_args()
    print(markdown(table(range(arguments.first, arguments.first + arguments.count))))


if __name__ == "__main__":
    main()
