"""Three rules against a program in differential dataflow, and a ring with and without an order.

The stream's lines are `+ SRC DST AMOUNT` or the same with `-`. The peer is run as
`PEER QUERY FOLDER batch`, and prints its time and its counts as JSON. Neither side is timed while
it parses or loads.
"""

import json
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click

from benchmarks.checks import check
from benchmarks.engines import build_rows, loaded, tally
from benchmarks.planner.timing import in_batches, medians
from fyke import Definition, Engine, EventBatch

CALL = 1000  # The peer's steps have as many updates.
RING = "MATCH (a)-->(b)-->(c)-->(a) {} RETURN a, b, c"
RULES = {
    "triangles": RING.format("WHERE a < b AND a < c"),
    "fanin": "MATCH (a)-[t]->(b) WHERE t.amount > 5000 "
    "WITH b, count(DISTINCT a) AS n WHERE n >= 5 RETURN b, n",
    "reach-any": "MATCH (:Root)-/ -+ /->(n) RETURN DISTINCT n",
}


def _events(file: Path) -> Iterator[dict]:
    for sign, src, dst, amount in map(str.split, file.read_text().splitlines()):
        rest = {"props": {"amount": int(amount)}} if sign == "+" else {"op": "delete"}
        yield {"src": src, "dst": dst} | rest


class Stream:
    def __init__(self, folder: Path) -> None:
        roots = [
            {"node": node, "labels": ["Root"]}
            for node in (folder / "roots.txt").read_text().split()
        ]
        self.graph = in_batches([*roots, *_events(folder / "initial.txt")], 50_000)
        self.updates = in_batches(_events(folder / "updates.txt"), CALL)
        self.rows: dict[str, int] = {}  # Each query's, after its last run.

    def run(
        self, query: str | None, feed: Callable[[Engine, list[EventBatch]], tuple] = tally
    ) -> float:
        engine = loaded(self.graph, {"q": Definition(query=query)} if query else {})
        seconds, _ = feed(engine, self.updates)
        if query and query not in self.rows:
            self.rows[query] = engine.count("q")
        return seconds


def report(folder: Path, peers: list[Path], rounds: int) -> None:
    stream, rows = Stream(folder), {}

    def run_peer(name: str) -> float:
        for peer in peers:  # Each build has only some of the queries.
            done = subprocess.run([peer, name, folder, "batch"], capture_output=True, check=False)
            if done.returncode == 0:
                answer = json.loads(done.stdout)
                rows[name] = answer["rows"]
                return answer["stream"]
        raise click.ClickException(f"no --peer has the query {name}")

    print("\n| Rule | Peer, s | fyke, s | The store alone, s | Speed, less the store |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, query in RULES.items():
        runs = partial(run_peer, name), partial(stream.run, query), partial(stream.run, None)
        peer, whole, store = medians(dict(enumerate(runs)), rounds).values()
        check(f"the rows of {name}", stream.rows[query], rows[name])
        print(
            f"| {name} | {peer:.2f} | {whole:.2f} | {store:.2f} | {peer / (whole - store):.2f} |",
            flush=True,
        )


def report_ring(folder: Path, rounds: int) -> None:
    stream, queries = Stream(folder), [RING.format(""), RULES["triangles"]]
    print("\n| Changes are | No condition, s | `a < b AND a < c`, s | Ratio |")
    print("| --- | ---: | ---: | ---: |")
    for name, feed in (("written as rows", build_rows), ("only counted", tally)):
        plain, ordered = medians(
            {each: partial(stream.run, each, feed) for each in queries}, rounds
        ).values()
        check("the rings with no condition", stream.rows[queries[0]], 3 * stream.rows[queries[1]])
        print(f"| {name} | {plain:.2f} | {ordered:.2f} | {ordered / plain:.2f} |", flush=True)
