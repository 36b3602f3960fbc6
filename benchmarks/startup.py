"""The time from starting `fyke serve` to its first answer, with the kernels cached.

    python -m benchmarks.startup

The time runs until /readyz answers. A query, an event and a result follow, so that work which was
merely put off would show in the second figure.
"""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from tests.support.server import Server

TARGET_SECONDS = 3


def start_once() -> tuple[float, float]:
    """Return the seconds until ready, and until the first result."""
    with tempfile.TemporaryDirectory() as data, closing(Server(Path(data))) as server:
        started = time.perf_counter()
        server.start()
        ready = time.perf_counter()
        server.register("pairs", "MATCH (a)-->(b)-->(a) RETURN a")
        server.send({"src": "x", "dst": "y"}, {"src": "y", "dst": "x"})
        rows = server.rows("pairs")
        answered = time.perf_counter()
    if sorted(row["a"] for row in rows) != ["x", "y"]:
        sys.exit(f"wrong answer: {rows}")
    return ready - started, answered - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    print("One start to fill the kernel cache...", file=sys.stderr)
    start_once()
    ready, answered = zip(*(start_once() for _ in range(runs)), strict=True)
    for name, times in [("ready", ready), ("first result", answered)]:
        spread = f"{min(times):.2f} to {max(times):.2f}"
        print(f"start to {name}: median {statistics.median(times):.2f} s ({spread}, {runs} runs)")
    print(f"target: ready in under {TARGET_SECONDS} s")


if __name__ == "__main__":
    main()
