"""Time and memory to read a long CSV file, beside NumPy: `python -m benchmarks.reading`."""

import argparse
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
import resource, sys, time
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
before, start = peak(), time.process_time()
read(sys.argv[1])
print(f"{time.process_time() - start:5.2f} s, peak {peak():.2f} GiB ({before:.2f} after imports)")
"""


def main(rows: int = 2_000_000, samples: int = 1000) -> None:
    rng, times = np.random.default_rng(0), np.arange(samples) * 0.02
    noise = rng.normal(0, 0.14, (samples, 2))
    shot = [f",{t:.2f},{i!r},{q!r}\n" for t, (i, q) in zip(times, noise.tolist(), strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        with path.open("w", encoding="utf-8") as file:
            file.write("shot,time (µs),I,Q\n")
            file.writelines(str(k).join(["", *shot]) for k in range(rows // samples))
        print(f"{rows:,} rows, {path.stat().st_size / 2**20:.0f} MiB")
        for name, setup in _READERS.items():
            print(f"{name:<22}", end="", flush=True)
            subprocess.run([sys.executable, "-c", setup + _TIMED, path], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    main(parser.parse_args().rows)
