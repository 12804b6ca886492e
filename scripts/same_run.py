"""Fail unless two run folders ended with the same weights, to within a tolerance."""

import argparse
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs=2, type=Path)
    parser.add_argument("--tolerance", type=float, default=0.0)
    arguments = parser.parse_args()
    if not all((folder / "results.json").exists() for folder in arguments.folders):
        sys.exit("a run has not finished")
    first, second = (load_file(folder / "policy.safetensors") for folder in arguments.folders)
    gap = max(np.abs(first[k].astype(float) - second[k]).max(initial=0) for k in first)
    print(f"{arguments.folders[1].name}: the weights differ from one process's by {gap:.1e}")
    return int(not gap <= arguments.tolerance)


if __name__ == "__main__":
    sys.exit(main())
