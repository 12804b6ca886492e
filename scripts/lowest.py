"""Install the lowest versions that pyproject.toml allows, in a new environment, and test there.

Arguments after the options go to pytest. Without any, tests that touch every dependency are run.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = (
    "hdf5",
    "netcdf",
    "excel",
    "parquet",
    "tdms",
    "ptu",
    "onnx",
    "tensorboard",
    "sweep",
    "slurm",
)
TEST_TOOLS = ("hypothesis", "pytest", "qutip", "xlsxwriter")
TESTS = [
    "tests/released",
    "tests/records",
    "tests/cli/test_sweep.py",
    "tests/training/test_dashboards.py",
    "tests/training/test_cluster.py",
    "tests/solvers/test_against_qutip.py",
]


def lowest_pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    optional = project["optional-dependencies"]
    wanted = project["dependencies"] + [line for extra in EXTRAS for line in optional[extra]]
    wanted += [line for line in optional["test"] if line.partition(">=")[0] in TEST_TOOLS]
    return sorted({re.sub(r">=([\w.]+).*", r"==\1", line) for line in wanted})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--venv", type=Path, default=ROOT / "build" / "lowest")
    arguments, tests = parser.parse_known_args()
    python, pins = arguments.venv.resolve() / "bin" / "python", lowest_pins()
    print("installing", *pins, flush=True)
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", arguments.venv], check=True)
    install = [python, "-m", "pip", "install", "--no-compile", "--only-binary", "numpy,scipy"]
    # torch first, since another package's request for it would bring the newest.
    for group in ([pin for pin in pins if pin.startswith("torch==")], pins):
        if subprocess.run([*install, *group]).returncode:
            return 1
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    command = [python, "-m", "pytest", "-q", *(tests or TESTS)]
    return subprocess.run(command, cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
