"""Time and memory to read a long CSV file, beside NumPy."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

_READERS = {
    "dbctrl.read_records": "import dbctrl; read = dbctrl.read_records",
    "numpy.loadtxt": "import numpy; read = lambda p: numpy.loadtxt(p, delimiter=',', skiprows=1)",
}
_TIMED = """
import sys, time
from benchmarks.memory import peak
before, start = peak(), time.process_time()
read(sys.argv[1])
print(f"{time.process_time() - start:.1f} s,{peak():.2f} GB,{before:.2f} GB")
"""


def reading(folder: Path, quick: bool) -> list[list[str]]:
    shots, samples = 2000, 1000
    rows = [["reader", "time", "peak memory", "after the imports"]]
    rng, times = np.random.default_rng(0), np.arange(samples) * 0.02
    noise = rng.normal(0, 0.14, (samples, 2))
    shot = [f",{t:.2f},{i!r},{q!r}\n" for t, (i, q) in zip(times, noise.tolist(), strict=True)]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "long.csv")
        with path.open("w", encoding="utf-8") as file:
            file.write("shot,time (µs),I,Q\n")
            file.writelines(str(k).join(["", *shot]) for k in range(shots))
        for name, setup in _READERS.items():
            found = subprocess.check_output([sys.executable, "-c", setup + _TIMED, path], text=True)
            rows.append([f"`{name}`", *found.strip().split(",")])
    return rows
