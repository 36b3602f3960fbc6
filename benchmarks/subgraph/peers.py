"""fyke against the C++ peers, on one thread. They take turns on each query, and run it once."""

import tempfile
from pathlib import Path

import click

from benchmarks.engines import build_rows
from benchmarks.subgraph import programs
from benchmarks.subgraph.conversions import has_one_edge_label
from benchmarks.subgraph.programs import Program
from benchmarks.subgraph.runs import check, time_counting
from benchmarks.workload_counts import Workload

# Beyond this, one batch's JSON takes gigabytes, and the run takes minutes.
MOST_ROWS_BUILT = 3_000_000
# The store's time is taken off every query's, so one noisy run would move them all.
STORE_RUNS = 3


def measure(workload: Workload, paths: dict[Program, Path]) -> dict:
    sources = {name: workload.folder / f"{name}.graph" for name in ("graph", "stream")}
    if not all(program.edge_labels for program in paths):
        plain = has_one_edge_label(list(sources.values()))
        paths = {program: path for program, path in paths.items() if program.edge_labels or plain}
    together = time_counting(workload, workload.engine(workload.expected))
    stores = sorted(time_counting(workload, workload.engine([])) for _ in range(STORE_RUNS))

    queries = []
    with tempfile.TemporaryDirectory() as scratch:
        data = {
            program: {
                name: program.convert_data(source, Path(scratch, f"{program.name}-{name}"))
                for name, source in sources.items()
            }
            for program in paths
        }
        for query, expected in workload.expected.items():
            ours, theirs, best = _measure_fyke(workload, query), {}, None
            for program, path in paths.items():
                target = Path(scratch, f"{program.name}-{query}")
                file = program.convert_query(workload.query_file(query), target)
                outcome = programs.run(
                    program, path, data[program] | {"query": file}, expected, best
                )
                theirs[program.name] = outcome
                if seconds := outcome.get("seconds"):
                    best = min(best or seconds, seconds)
            queries.append({"query": query, "matches": sum(expected), **ours, "peers": theirs})
            _show(workload, queries[-1])
    return {
        "workload": workload.name,
        "updates": sum(map(len, workload.stream)),
        "store": stores[STORE_RUNS // 2],
        "together": together,
        "queries": queries,
    }


def _measure_fyke(workload: Workload, query: str) -> dict:
    ours = {"auto": time_counting(workload, workload.engine([query])), "rows": None}
    if (matches := sum(workload.expected[query])) <= MOST_ROWS_BUILT:
        ours["rows"], found = build_rows(workload.engine([query]), workload.stream)
        check(workload.name, found, {query: matches})
    engine = workload.engine([query], "dcs")
    ours["dcs"] = time_counting(workload, engine)
    return ours | {"dcs_bytes": engine.describe(query).memory_bytes}


def _show(workload: Workload, row: dict) -> None:
    theirs = ", ".join(
        f"{name} {outcome.get('fault') or format(outcome['seconds'], '.3f')}"
        for name, outcome in row["peers"].items()
    )
    click.echo(
        f"{workload.name} {row['query']}: fyke {row['auto']:.3f}, dcs {row['dcs']:.3f}, {theirs}"
    )
