"""Time a first `fyke demo`: from its start, with an empty kernel cache, to the first match.

    python -m benchmarks.first_demo

Also reports the longest wait between two lines of output, which is how long a user who reads a log
goes without a sign of life. A terminal shows a running clock throughout.
"""

import os
import subprocess
import sys
import time
from itertools import pairwise
from tempfile import TemporaryDirectory

MATCH = "+ ring"


def timed_lines() -> list[tuple[float, str]]:
    """Run the demo to its end, and return each line with the seconds at which it came."""
    command = [sys.executable, "-m", "fyke_server.cli", "demo", "--seconds", "2"]
    with TemporaryDirectory() as cache:
        started = time.perf_counter()
        with subprocess.Popen(
            command,
            env=os.environ | {"FYKE_CACHE_DIR": cache},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as demo:
            lines = [(time.perf_counter() - started, line) for line in demo.stdout]
    if demo.returncode != 0 or not any(MATCH in line for _, line in lines):
        sys.exit("The demo failed:\n" + "".join(line for _, line in lines))
    return lines


def main() -> None:
    lines = timed_lines()
    first_match = next(seconds for seconds, line in lines if MATCH in line)
    moments = [0.0, *(seconds for seconds, _ in lines if seconds <= first_match)]
    silence = max(later - earlier for earlier, later in pairwise(moments))
    print(f"first match after {first_match:.1f} s; longest wait for a line {silence:.1f} s")


if __name__ == "__main__":
    main()
