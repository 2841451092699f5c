"""Seconds and memory."""

import subprocess
import sys
import time


def fastest(work, times=5):
    """The least time of several runs, and the last result."""
    seconds = []
    for _ in range(times):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def measured(*arguments):
    """The output, seconds and peak memory in GB of a new Python process."""
    start, command = time.perf_counter(), [sys.executable, "-c", _STARTER, *map(str, arguments)]
    *lines, peak = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    return "\n".join(lines), time.perf_counter() - start, int(peak) * 1024 / 1e9


# A process starts with the peak memory of its parent, so a small one stands between.
_STARTER = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
