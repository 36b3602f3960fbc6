"""Each query that Drasi can express, in both engines, on the same stream.

Both rates count the stream's own events. Drasi's changes are made ready before its clock starts,
while fyke's time includes decoding.
"""

import json
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import click

from benchmarks.jobs.drasi_changes import changes_for
from benchmarks.jobs.drasi_queries import QUERIES
from benchmarks.jobs.replay import calls_of, check_alerts, replay
from examples.jobs import JOBS
from examples.jobs.alerts import alerts
from fyke import Change

RUNNER = Path(__file__).with_name("drasi_runner.py")
LIMIT_SECONDS = 120


def run_drasi(python: Path, queries: list[str], changes: list[dict]) -> dict:
    named = {f"q{number}": query for number, query in enumerate(queries)}
    task = {"queries": named, "changes": changes, "limit_seconds": LIMIT_SECONDS}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "task.json")
        path.write_text(json.dumps(task))
        # Isolated, or this folder's drasi.py would hide the package.
        done = subprocess.run([python, "-I", RUNNER, path], capture_output=True, text=True)
        if done.returncode:
            raise click.ClickException(f"Drasi failed:\n{done.stderr[-1000:]}")
        return json.loads(path.read_text())


def as_changes(name: str, results: list[dict]) -> list[Change]:
    changes = []
    for seq, result in enumerate(results):
        for diff in result["results"]:
            sign = {"ADD": 1, "DELETE": -1}.get(diff["type"])
            rows = {sign: diff["data"]} if sign else {-1: diff.get("before"), 1: diff.get("after")}
            changes += [Change(query=name, seq=seq, diff=n, row=r) for n, r in rows.items() if r]
    return changes


def difference(raised: Counter, planted: Counter) -> str:
    counts = {
        "missed": (planted - raised).total(),
        "not planted": len(raised.keys() - planted.keys()),
        "repeated": sum(count for case, count in (raised - planted).items() if case in planted),
    }
    return ", ".join(f"{count:,} {what}" for what, count in counts.items() if count) or "the same"


def report(python: Path, events: int, jobs: list[str]) -> None:
    print("\n| Query | Planted | fyke, events/s | Drasi, events/s | Ratio | Drasi's alerts |")
    print("| --- | ---: | ---: | ---: | ---: | --- |")
    for job in map(JOBS.get, jobs):
        stream = job.generate(events)
        count, calls = len(stream.events), calls_of(stream.events)
        for name, definition in job.QUERIES.items():
            queries = {name: definition}
            (ours,) = replay(calls, queries)
            check_alerts(queries, ours, stream.cases)
            planted = Counter(case for case in stream.cases if case[0] == name)
            cells = "| | cannot be expressed"
            if name in QUERIES:
                theirs = run_drasi(python, QUERIES[name], [*changes_for(definition, stream.events)])
                rate, ratio = count / theirs["seconds"], theirs["seconds"] / ours.seconds
                changes = as_changes(name, theirs["results"])
                raised = Counter(case for case, _ in alerts(queries, changes))
                cells = (
                    f"{rate:,.0f} | {ratio:,.0f} | {difference(raised, planted)}"
                    if theirs["finished"]
                    else f"under {rate:,.0f} | over {ratio:,.0f} | stopped at {LIMIT_SECONDS} s"
                )
            print(
                f"| {name} | {planted.total():,} | {count / ours.seconds:,.0f} | {cells} |",
                flush=True,
            )
