"""The cases on the subgraph workloads: with no query, and with each query.

The readers of their files are not public, so this checkout reads the files for both sides.
"""

import pickle
from functools import partial
from pathlib import Path

from benchmarks.baseline import streams
from benchmarks.baseline.comparison import Measure
from benchmarks.subgraph.peers import MOST_ROWS_BUILT
from benchmarks.workload_counts import Workload, read_bodies


def store_cases(workloads: list[Workload], scratch: Path) -> dict[str, Measure]:
    return {each.name: partial(streams.store, scratch / each.name) for each in workloads}


def query_cases(
    workloads: list[Workload], scratch: Path, *, builds_rows: bool
) -> dict[str, Measure]:
    """Every query if its matches are only counted, and otherwise those that have few enough."""
    return {
        f"{each.name}: {query}": partial(
            streams.query,
            scratch / each.name,
            definition.model_dump(exclude_defaults=True),
            matches,
            builds_rows=builds_rows,
        )
        for each in workloads
        for query, definition in each.definitions(each.expected).items()
        if (matches := sum(each.expected[query])) <= MOST_ROWS_BUILT or not builds_rows
    }


def save(workloads: list[Workload], cases: list[str], scratch: Path) -> None:
    """Write the events that these cases will read."""
    wanted = {case.partition(":")[0] for case in cases}
    for each in workloads:
        if each.name in wanted and not (scratch / each.name).exists():
            files = (each.folder / f"{name}.graph" for name in ("graph", "stream"))
            (scratch / each.name).write_bytes(
                pickle.dumps([[*read_bodies(file)] for file in files])
            )
