"""Memory and time when the graph and its stream are ten times as large.

Both sizes run the small workload's queries, since the generator draws others for each size. A
class's queries stand together, which spares loads of the large graph. Each run is a new process
that reads parsed batches from a file one by one, so its peak is the engine's and not the input's.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import click

import fyke
from benchmarks.engines import Counts, loaded, tally
from benchmarks.metered import metered, peak_bytes
from benchmarks.subgraph.runs import check
from benchmarks.workload_counts import Workload, read_batches

FILES = ("graph", "stream")


def measure(workload: Workload, tenfold: Path) -> list[dict]:
    classes = defaultdict(list)
    for query in workload.expected:
        classes[query.split("-")[0]].append(query)
    # Every other one, from rare labels to common.
    groups = {"no query": []} | {name: queries[::2] for name, queries in classes.items()}
    rows = {
        name: {"workload": workload.name, "class": name, "queries": queries}
        for name, queries in groups.items()
    }
    for size, folder in ("small", workload.folder), ("large", tenfold):
        with tempfile.TemporaryDirectory() as scratch:
            for name in FILES:
                _save(folder / f"{name}.graph", Path(scratch, name))
            for name, queries in groups.items():
                run = rows[name][size] = _in_new_process(workload, scratch, queries)
                counts = {query: Counts(*pair) for query, pair in run.pop("counts").items()}
                if size == "small":
                    check(workload.name, counts, workload.expected)
                run["matches"] = sum(map(sum, counts.values()))
                click.echo(f"{size}, {name}: {run['seconds']:.3f} s, {run['peak_bytes'] >> 20} MiB")
    return list(rows.values())


def _save(source: Path, target: Path) -> None:
    with target.open("wb") as file:
        for batch in read_batches(source):
            pickle.dump(batch.to_bytes(), file)


def _saved(path: Path) -> Iterator[fyke.EventBatch]:
    with path.open("rb") as file:
        while file.peek(1):
            yield fyke.EventBatch.from_bytes(pickle.load(file))


def _in_new_process(workload: Workload, scratch: str, queries: list[str]) -> dict:
    command = metered([sys.executable, "-m", __name__, workload.folder, scratch, *queries])
    result = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if result.returncode != 0:
        raise click.ClickException(f"the run of {queries} on {workload.name} failed")
    return json.loads(result.stdout.splitlines()[0])


@click.command()
@click.argument("folder", type=Path)
@click.argument("scratch", type=Path)
@click.argument("queries", nargs=-1)
def _run(folder: Path, scratch: Path, queries: tuple[str, ...]) -> None:
    definitions = Workload(folder, {}).definitions(queries)
    fyke.warm_up(definitions=[fyke.Definition(query="MATCH (a)-->(b)"), *definitions.values()])
    baseline = peak_bytes()
    engine = loaded(_saved(scratch / "graph"), definitions)
    before, first_seq = {query: engine.count(query) for query in queries}, engine.seq
    seconds, counts = tally(engine, _saved(scratch / "stream"))
    run = {"seconds": seconds, "updates": engine.seq - first_seq, "counts": counts}
    run |= {"baseline_bytes": baseline, "peak_bytes": peak_bytes()}

    # No counts are known for the large graph, so the changes must add up to a count from scratch.
    for query, (positive, negative) in counts.items():
        engine.drop(query)
        engine.register(query, **definitions[query].model_dump())
        check(
            "recounting", {query: before[query] + positive - negative}, {query: engine.count(query)}
        )
    click.echo(json.dumps(run))


if __name__ == "__main__":
    _run()
