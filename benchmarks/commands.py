"""The time of short commands, against that of starting Python and importing httpx.

    python -m benchmarks.commands [--runs N]

Each client command does a small job against a running server. `watch` is timed until its first
row, and the others until they end. Target: none takes over 3 times as long.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click

from tests.support.server import FYKE, clean_environment, serving

TARGET = 3
EXAMPLES = Path(__file__).parents[1] / "examples"
TABLE_FLAGS = ["--map", "src=payer", "--map", "dst=payee", "--map", "ts=paid_at"]


class Job(NamedTuple):
    name: str
    command: list[str | Path]
    answer: str  # Part of what it must print.
    ends: bool = True


BASELINE = Job('python -c "import httpx"', [sys.executable, "-c", "import httpx"], "")
JOBS = [
    Job("fyke --help", [FYKE, "--help"], "Commands:"),
    Job("fyke load, JSON Lines", [FYKE, "load", EXAMPLES / "payments.jsonl"], "Loaded 10 events"),
    Job("fyke load, CSV", [FYKE, "load", EXAMPLES / "transfers.csv", *TABLE_FLAGS], "Loaded 4 "),
    Job("fyke query add", [FYKE, "query", "add", "rings", EXAMPLES / "rings.cypher"], "is live"),
    Job("fyke query list", [FYKE, "query", "list"], "rings  running"),
    Job("fyke watch", [FYKE, "watch", "rings"], "birch", ends=False),
    Job("fyke query drop", [FYKE, "query", "drop", "rings"], "Dropped"),
]


def seconds_of(job: Job, environment: dict[str, str]) -> float:
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    started = time.perf_counter()
    with subprocess.Popen(job.command, env=environment, text=True, **pipes) as process:
        if job.ends:
            printed, complaint = process.communicate()
            seconds = time.perf_counter() - started
        else:
            printed = process.stdout.readline()
            seconds = time.perf_counter() - started
            process.terminate()
            complaint = process.communicate()[1]
    if job.answer not in printed or (job.ends and process.returncode):
        raise click.ClickException(f"{job.name} printed {printed!r} and {complaint!r}")
    return seconds


@click.command(help=__doc__)
@click.option("--runs", type=click.IntRange(min=1), default=9, show_default=True)
def main(runs: int) -> None:
    jobs = [BASELINE, *JOBS]
    with tempfile.TemporaryDirectory() as data, serving(Path(data)) as server:
        environment = clean_environment({"FYKE_URL": server.url})
        # An installed package has its bytecode, as httpx does. A first, untimed round writes it.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        rounds = [[seconds_of(job, environment) for job in jobs] for _ in range(1 + runs)]
    medians = [statistics.median(times) for times in zip(*rounds[1:], strict=True)]
    for job, seconds in zip(jobs, medians, strict=True):
        print(f"{job.name:<26}{seconds * 1000:>6.0f} ms{seconds / medians[0]:>7.2f} times")
    print(f"the slowest: {max(medians[1:]) / medians[0]:.2f} times (target: at most {TARGET})")


if __name__ == "__main__":
    main()
