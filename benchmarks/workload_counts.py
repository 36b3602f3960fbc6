"""Check each plan and thread count against known match counts.

    python -m benchmarks.workload_counts WORKLOADS EXPECTED_TSV [--only NAME] [--index PLAN]
        [--threads N]

WORKLOADS has a folder for each workload, with `graph.graph`, `stream.graph` and `queries/*.graph`.
EXPECTED_TSV has the columns `workload`, `query`, `positive` and `negative`.
"""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import product
from pathlib import Path

import click

from benchmarks.engines import Counts, loaded, tally
from fyke import Definition, Engine, EventBatch
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.files.queries import read_query
from fyke_server.ingest.text import TextFile

PLANS = ("auto", "dcs", "none")


def read_expected(path: Path, only: Iterable[str] = ()) -> dict[str, dict[str, Counts]]:
    expected: defaultdict[str, dict[str, Counts]] = defaultdict(dict)
    with path.open(newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            counts = Counts(int(row["positive"]), int(row["negative"]))
            expected[row["workload"]][row["query"]] = counts
    if not expected or not expected.keys() >= set(only):
        raise click.ClickException(f"{path} has counts for {sorted(expected)} only")
    return {workload: expected[workload] for workload in only or expected}


def read_bodies(path: Path) -> Iterator[bytes]:
    """The JSON Lines of each batch that `fyke run` would make of a file."""
    with TextFile(str(path)) as file:
        for chunk in read_events(file):
            if not chunk.json_lines.isspace():
                yield chunk.json_lines


def read_batches(path: Path) -> Iterator[EventBatch]:
    return map(EventBatch.from_json, read_bodies(path))


class Workload:
    """A workload's files, parsed once for any number of engines."""

    def __init__(self, folder: Path, expected: dict[str, Counts]) -> None:
        self.name, self.folder, self.expected = folder.name, folder, expected

    @cached_property
    def graph(self) -> list[EventBatch]:
        return list(read_batches(self.folder / "graph.graph"))

    @cached_property
    def stream(self) -> list[EventBatch]:
        return list(read_batches(self.folder / "stream.graph"))

    def query_file(self, query: str) -> Path:
        return self.folder / "queries" / f"{query}.graph"

    def definitions(self, queries: Iterable[str], index: str = "auto") -> dict[str, Definition]:
        read = {query: read_query(str(self.query_file(query)), index=index) for query in queries}
        fields = {query: read[query].definition.model_dump(exclude={"sinks"}) for query in read}
        return {query: Definition.of(fields[query]) for query in read}

    def engine(self, queries: Iterable[str], index: str = "auto", threads: int = 1) -> Engine:
        return loaded(self.graph, self.definitions(queries, index), threads)


def wrong_queries(workload: Workload, plans: Iterable[str], threads: Iterable[int]) -> set[str]:
    """Run the queries together, so that the graph is loaded once for each combination."""
    expected, wrong = workload.expected, set()
    busiest = max(expected, key=lambda query: sum(expected[query]))
    for index, count in product(plans, threads):
        # Threads share out the queries if there are several, and the changes if there is one.
        alone = [[busiest]] if index == "none" and count > 1 else []
        for queries in [list(expected), *alone]:
            _, found = tally(workload.engine(queries, index, count), workload.stream)
            for query in queries:
                if found[query] != expected[query]:
                    wrong.add(query)
                    print(
                        f"{workload.name} {query} (one of {len(queries)}, index {index}, "
                        f"threads {count}): expected {expected[query]}, found {found[query]}"
                    )
    return wrong


@click.command(context_settings={"show_default": True})
@click.argument("workloads", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("expected_tsv", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--only", metavar="NAME", multiple=True, help="Check only this workload.")
@click.option("--index", "plans", type=click.Choice(PLANS), multiple=True, default=PLANS)
@click.option("--threads", type=click.IntRange(1), multiple=True, default=(1, 2))
def main(
    workloads: Path,
    expected_tsv: Path,
    only: tuple[str, ...],
    plans: tuple[str, ...],
    threads: tuple[int, ...],
) -> None:
    """Exit with status 1 unless every combination reproduces every count in EXPECTED_TSV."""
    differences = 0
    for name, expected in read_expected(expected_tsv, only).items():
        wrong = wrong_queries(Workload(workloads / name, expected), plans, threads)
        print(f"{name}: {len(expected) - len(wrong)} of {len(expected)} queries agree", flush=True)
        differences += len(wrong)
    sys.exit(1 if differences else 0)


if __name__ == "__main__":
    main()
