"""One job of a sweep, in a process of its own."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

from dbctrl.cli import train
from dbctrl.cli.main import as_command
from dbctrl.formatting import printable
from dbctrl.training.settings import Request


def run_in_a_child(request: Request, number: int, working: Path) -> tuple[int, str]:
    """The child's exit code, and its error. Its stderr is passed on, under the job's number."""
    print(printable(f"[{number}] {request.command}"), file=sys.stderr, flush=True)
    paths = os.pathsep.join(os.path.abspath(path) for path in [*sys.path, ""])
    environment = os.environ | {"PYTHONPATH": paths, "PYTHONIOENCODING": "utf-8"}
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    error = last = ""
    with subprocess.Popen(command, cwd=working, env=environment, stdin=pipe, stderr=pipe) as child:
        assert child.stdin is not None and child.stderr is not None
        pickle.dump(request, child.stdin)
        child.stdin.flush()
        try:
            for raw in child.stderr:
                if line := raw.decode(errors="replace").rstrip():
                    print(f"[{number}] {line}\n", end="", file=sys.stderr, flush=True)
                    error, last = line[7:] if line.startswith("error: ") else error, line
        except KeyboardInterrupt:  # the terminal has told the child too, which closes its logs
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(10)
            raise
        code = child.wait()
    return code, error or f"exit code {code}, after: {last}"


def _main() -> None:
    request = pickle.load(sys.stdin.buffer)

    def end_with_the_parent() -> None:
        while os.read(0, 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    with as_command():
        train.run(request)


if __name__ == "__main__":
    _main()
