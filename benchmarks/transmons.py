"""Fit and filter the public records of two parities of three transmons.

    python -m benchmarks.transmons PATH/measurements.npz

The records are those of Convy et al. (arXiv:2110.10378): `src/data/measurements.npz` in the GitHub
repository IanConvy/bayesian-error-correction. Halfway through each shot one qubit, or none, was
flipped. The fit and the filter know each shot's start, but nothing of its flip.
"""

import argparse
import time
from pathlib import Path

import torch

import dbctrl

TASK = {
    "subsystems": [2, 2, 2],
    "efficiency": 0.5,
    "channels": {
        "parity12": {"operator": "Z1*Z2", "rate": 2.35},
        "parity23": {"operator": "Z2*Z3", "rate": 2.35},
        **{f"flip{k}": {"operator": f"X{k}", "rate": 0.04, "efficiency": 0} for k in (1, 2, 3)},
    },
    "start": "|000>",
    "target": "|000>",
    "period": 0.032,
    "duration": 192 * 0.032,
}
FLIPS = torch.tensor([0b000, 0b100, 0b010, 0b001])


def main(path: Path) -> None:
    # The array is [start, flip, parity, shot, sample].
    records = dbctrl.read_records(path, axes="shot,shot,channel,shot,time")
    shots = torch.arange(len(records.values))
    first, flipped = shots // (len(shots) // 8), FLIPS[shots // (len(shots) // 32) % 4]
    starts = torch.eye(8)[first]

    dbctrl.fit(TASK, records.values[::20, :20], ["detector"], start=starts[::20])  # compiles
    began, working = time.perf_counter(), time.process_time()
    found = dbctrl.fit(TASK, records, ["efficiency", "detector"], start=starts)
    seconds = time.perf_counter() - began, time.process_time() - working
    populations = found.replay(records, start=starts).final_state.diagonal(0, 1, 2).real
    confidence, named = populations.max(1)
    right = (named == first ^ flipped).double()
    print(found.table())
    print(f"The fit took {seconds[0]:.1f} s ({seconds[1]:.1f} s of processor time).")
    print(
        f"The final state is right in {right.mean():.1%} ± {right.std() / len(right) ** 0.5:.1%} "
        f"of {len(right)} shots, at a stated confidence of {confidence.mean():.1%}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path, help="measurements.npz")
    main(parser.parse_args().path)
