"""Stream time against the authors' C++ SymBi: one query at a time, one thread, counting.

    python -m benchmarks.symbi WORKLOADS EXPECTED_TSV --peer PATH [--only NAME] [--repeat N]

The folders and the counts are as `workload_counts.py` takes them. The two programs take turns, each
in a new process, and each query keeps the best time of each.
"""

import json
import re
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import click

from benchmarks.workload_counts import Counts, read_expected

# The peer miscounts some deletions by less than this. More would mean that it ran something else.
PEER_TOLERANCE = 0.01


def convert_data(source: Path, target: Path) -> Path:
    """The peer is directed, and marks a deletion by writing each id `n` as `-n-1`."""
    with source.open() as lines, target.open("w") as converted:
        for line in lines:
            kind, *fields = line.split()
            if kind == "v":
                converted.write(line)
                continue
            one, other = (int(end) if kind == "e" else -int(end) - 1 for end in fields[:2])
            converted.write(f"e {one} {other} {fields[2]}\ne {other} {one} {fields[2]}\n")
    return target


def convert_query(source: Path, target: Path) -> Path:
    target.write_text("t # s 1\n" + re.sub(r"(?m)^v .*", r"\g<0> -1", source.read_text()))
    return target


def time_peer(peer: Path, files: list[Path], expected: Counts) -> float:
    printed = subprocess.run([peer, *files], capture_output=True, text=True, check=True).stdout
    matches = int(re.search(r"numMatches: (\d+)", printed)[1])
    if abs(matches - sum(expected)) > PEER_TOLERANCE * sum(expected):
        raise click.ClickException(f"the peer counted {matches}, not {sum(expected)}")
    return float(re.search(r"Query Process: ([\d.e+]+)ms", printed)[1]) / 1000


def time_fyke(folder: Path, query: Path, expected: Counts) -> float:
    command = [sys.executable, "-m", "fyke_server.cli", "run", "--output=summary", "--no-initial"]
    command += ["--graph", folder / "graph.graph", "--events", folder / "stream.graph"]
    printed = subprocess.run([*command, "--query", query], capture_output=True, check=True).stdout
    summary = json.loads(printed)
    if (found := Counts(summary["positive"], summary["negative"])) != expected:
        raise click.ClickException(f"fyke counted {found} for {query}, not {expected}")
    return summary["stream_seconds"]


def report(times: dict[tuple[str, str], tuple[float, float]]) -> None:
    groups = defaultdict(list)
    for (workload, query), pair in times.items():
        groups[f"{workload} {query.split('-')[0]}"].append(pair)
    groups[f"all {len(times)}"] = list(times.values())
    print("\n| Queries | fyke, s | SymBi, s | Ratio |\n| --- | ---: | ---: | ---: |")
    for name, pairs in groups.items():
        own, peer = map(statistics.geometric_mean, zip(*pairs, strict=True))
        print(f"| {name} | {own:.3f} | {peer:.3f} | {own / peer:.2f} |")
    ratios = {" ".join(key): own / peer for key, (own, peer) in times.items()}
    slower = [f"{name} ({ratio:.2f})" for name, ratio in ratios.items() if ratio > 1]
    print(f"\nSlower than the peer: {', '.join(slower) or 'none'}")


@click.command()
@click.argument("workloads", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("expected_tsv", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--peer", required=True, type=click.Path(exists=True, resolve_path=True, path_type=Path)
)
@click.option("--only", metavar="NAME", multiple=True, help="Run only this workload.")
@click.option("--repeat", default=1, type=click.IntRange(1), help="Runs of each program a query.")
def main(
    workloads: Path, expected_tsv: Path, peer: Path, only: tuple[str, ...], repeat: int
) -> None:
    """Print each query's times, and then geometric means. A ratio below 1 favours fyke."""
    expected, times = read_expected(expected_tsv), {}
    for workload in only or expected:
        folder = workloads / workload
        with tempfile.TemporaryDirectory() as scratch:
            data = [
                convert_data(folder / name, Path(scratch, name))
                for name in ("graph.graph", "stream.graph")
            ]
            for name, counts in expected[workload].items():
                query = folder / "queries" / f"{name}.graph"
                files = [*data, convert_query(query, Path(scratch, "query"))]
                runs = [
                    (time_fyke(folder, query, counts), time_peer(peer, files, counts))
                    for _ in range(repeat)
                ]
                own, theirs = times[workload, name] = tuple(map(min, zip(*runs, strict=True)))
                print(f"{workload} {name}: {own:.3f} s against {theirs:.3f} s", flush=True)
    report(times)


if __name__ == "__main__":
    main()
