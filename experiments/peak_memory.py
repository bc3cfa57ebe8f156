"""Peak memory, for the studies that report it. Windows cannot tell it, and gives NaN."""

import math
import os
import subprocess
import sys

_MEGABYTES = (1 if sys.platform == "darwin" else 1024) / 1e6


def peak_megabytes() -> float:
    """The most that this process has held so far."""
    try:
        import resource
    except ImportError:
        return math.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MEGABYTES


def wait_for_peak(process: subprocess.Popen) -> float:
    """Wait until `process` has ended, and return the most megabytes that it held."""
    if not hasattr(os, "wait4"):
        process.wait()
        return math.nan
    _, process.returncode, usage = os.wait4(process.pid, 0)
    return usage.ru_maxrss * _MEGABYTES
