"""Check `fyke run` against known match counts.

    python -m benchmarks.workload_counts WORKLOADS EXPECTED_TSV [--only NAME]

WORKLOADS has a folder for each workload, with `graph.graph`, `stream.graph` and `queries/*.graph`.
EXPECTED_TSV has the columns `workload`, `query`, `positive` and `negative`.
"""

import csv
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import click


class Counts(NamedTuple):
    positive: int
    negative: int


def read_expected(path: Path) -> dict[str, dict[str, Counts]]:
    expected: defaultdict[str, dict[str, Counts]] = defaultdict(dict)
    with path.open(newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            counts = Counts(int(row["positive"]), int(row["negative"]))
            expected[row["workload"]][row["query"]] = counts
    return dict(expected)


def count(folder: Path, queries: list[str]) -> dict[str, Counts]:
    """Run all of a workload's queries together, so that its graph is loaded once."""
    command = [sys.executable, "-m", "fyke_server.cli", "run", "--output=summary", "--no-initial"]
    command += ["--graph", folder / "graph.graph", "--events", folder / "stream.graph"]
    command += ["--query", *(folder / "queries" / f"{query}.graph" for query in queries)]
    result = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if result.returncode != 0:
        raise click.ClickException(f"`fyke run` ended with {result.returncode} on {folder}")
    summaries = map(json.loads, result.stdout.splitlines())
    return {line["query"]: Counts(line["positive"], line["negative"]) for line in summaries}


@click.command()
@click.argument("workloads", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("expected_tsv", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--only", metavar="NAME", multiple=True, help="Check only this workload.")
def main(workloads: Path, expected_tsv: Path, only: tuple[str, ...]) -> None:
    """Exit with status 1 unless every count in EXPECTED_TSV is reproduced."""
    expected = read_expected(expected_tsv)
    if not expected or not expected.keys() >= set(only):
        raise click.ClickException(f"{expected_tsv} has counts for {sorted(expected)} only")
    differences = 0
    for workload in only or expected:
        wanted = expected[workload]
        found = count(workloads / workload, list(wanted))
        wrong = [query for query in wanted if found.get(query) != wanted[query]]
        for query in wrong:
            print(f"{workload} {query}: expected {wanted[query]}, found {found.get(query)}")
        print(f"{workload}: {len(wanted) - len(wrong)} of {len(wanted)} queries agree", flush=True)
        differences += len(wrong)
    sys.exit(1 if differences else 0)


if __name__ == "__main__":
    main()
