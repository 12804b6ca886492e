"""The most memory that this process has held."""

import resource
import sys
from pathlib import Path


def peak() -> float:
    """In GB. On Linux `ru_maxrss` would begin at the size of the process that started this one."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
