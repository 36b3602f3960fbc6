"""Run a command, and then print its peak resident memory.

On Linux a new process's peak starts at its parent's, so a benchmark that holds a graph cannot
measure its own children. It runs them through this small script, which imports nothing of fyke.
"""

import os
import re
import resource
import sys


def metered(command: list[object]) -> list[str]:
    return [sys.executable, "-I", "-S", __file__, *map(str, command)]


def printed_peak_bytes(printed: str) -> int:
    return int(re.search(r"peak bytes: (\d+)", printed)[1])


def peak_bytes(who: int = resource.RUSAGE_SELF) -> int:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    status = os.spawnv(os.P_WAIT, sys.argv[1], sys.argv[1:])
    print(f"\npeak bytes: {peak_bytes(resource.RUSAGE_CHILDREN)}")
    sys.exit(status != 0)
