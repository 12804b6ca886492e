"""Run a quiet command, and say every few seconds that it is still at work.

The Makefile installs through this, so it may import nothing that needs installing.
"""

import argparse
import subprocess
import sys
import time


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=float, default=6.0, metavar="SECONDS")
    parser.add_argument("label", help="the heartbeat repeats it up to its first comma")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()

    print(arguments.label, file=sys.stderr, flush=True)
    began, name = time.monotonic(), arguments.label.partition(",")[0]
    with subprocess.Popen(arguments.command) as process:
        while True:
            try:
                return process.wait(arguments.every)
            except subprocess.TimeoutExpired:
                print(f"  ... {name} ({time.monotonic() - began:.0f} s)", file=sys.stderr)
            except KeyboardInterrupt:
                return 130


if __name__ == "__main__":
    sys.exit(main())
