"""Payments into the library from a CSV file, against the same payments as JSON Lines.

    python -m benchmarks.tables [--edges N] [--runs N]

Each has an id, two accounts, a time and an amount. The time runs from opening the file until the
last is in the graph, by the calls that `fyke run` makes. Target: the CSV is at least as fast.
"""

import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import polars as pl

from fyke import Engine, EventBatch
from fyke_server.ingest.files.events import check_ambiguity, read_events
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.text import TextFile

EDGES_PER_ACCOUNT = 10
EDGES_PER_WRITE = 500_000
START_MS = 1_700_000_000_000
LARGE = 9_990  # About one payment in a thousand is over this, and each of those is checked.
CHECK = (
    f"MATCH (a)-[t:PAID]->(b) WHERE t.amount > {LARGE}"
    " RETURN t.id AS id, a AS src, b AS dst, t.ts AS ts, t.amount AS amount"
)


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float


def write_payments(table: Path, json_lines: Path, edges: int) -> pl.DataFrame:
    """Write both files, and return the large payments."""
    rng, accounts, large = np.random.default_rng(1), edges // EDGES_PER_ACCOUNT, []
    with table.open("wb") as rows, json_lines.open("wb") as events:
        for start in range(0, edges, EDGES_PER_WRITE):
            numbers = np.arange(start, min(start + EDGES_PER_WRITE, edges))
            payments = pl.select(
                id="t" + pl.Series(numbers).cast(pl.String),
                src="a" + pl.Series(rng.integers(accounts, size=len(numbers))).cast(pl.String),
                dst="a" + pl.Series(rng.zipf(1.2, len(numbers)) % accounts).cast(pl.String),
                ts=pl.Series(START_MS + 250 * numbers),
                amount=pl.Series(rng.integers(1, 1_000_000, len(numbers)) / 100),
            )
            payments.write_csv(rows, include_header=not start)
            native = payments.with_columns(type=pl.lit("PAID"), props=pl.struct("amount"))
            native.drop("amount").write_ndjson(events)
            large.append(payments.filter(pl.col("amount") > LARGE))
    return pl.concat(large)


def load(path: Path, mapping: Mapping, edges: int, large: pl.DataFrame) -> Timing:
    engine = Engine()
    started, cpu_started = time.perf_counter(), time.process_time()
    with TextFile(str(path)) as file:
        check_ambiguity(file, mapping)
    with TextFile(str(path)) as file:
        for chunk in read_events(file, mapping=mapping):
            engine.tally(EventBatch.from_json(chunk.json_lines))
    timing = Timing(time.perf_counter() - started, time.process_time() - cpu_started)
    found = sorted(tuple(row[name] for name in large.columns) for row in engine.match(CHECK))
    if engine.statistics().edges != edges or found != sorted(large.rows()):
        raise click.ClickException(f"the graph from {path.name} is not the one that was written")
    return timing


@click.command(help=__doc__)
@click.option("--edges", type=click.IntRange(min=10_000), default=10_000_000, show_default=True)
@click.option("--runs", type=click.IntRange(min=1), default=3, show_default=True)
def main(edges: int, runs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table, json_lines = Path(folder, "payments.csv"), Path(folder, "payments.jsonl")
        files = [(table, Mapping(type="PAID")), (json_lines, Mapping())]
        for size, repeats in [(10_000, 1), (edges, runs)]:  # The first loads the kernels.
            large = write_payments(table, json_lines, size)
            rounds = [[load(*file, size, large) for file in files] for _ in range(repeats)]
    medians = [
        Timing(*map(statistics.median, zip(*timings, strict=True)))
        for timings in zip(*rounds, strict=True)
    ]
    for name, (seconds, cpu_seconds) in zip(["CSV", "JSON Lines"], medians, strict=True):
        print(f"{name}: {edges / seconds:,.0f} edges a second, {cpu_seconds:.2f} s of CPU time")
    ratio = medians[1].seconds / medians[0].seconds
    print(f"CSV runs at {ratio:.2f} times the rate of JSON Lines (target: at least 1)")


if __name__ == "__main__":
    main()
