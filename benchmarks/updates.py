"""Time updates against recomputing. Each measure checks its answer, and then prints a table."""

import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import msgspec
import numpy as np

from benchmarks.graphs import Workload, batch_of, matched_nodes, undone
from fyke import Engine

STREAM, CALL, SINGLES, RECOMPUTED = 4000, 1000, 1000, 8
SHARES = [0.00001, 0.0001, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5]

# Another program's seconds for a definition on the graph as it is, given fyke's rows to check.
Peer = Callable[[dict, list[dict]], float]


@contextmanager
def standing(engine: Engine, **queries: dict) -> Iterator[None]:
    for name, definition in queries.items():
        engine.register(name, **definition)
    yield
    for name in queries:
        engine.drop(name)


def matcher_of(engine: Engine, name: str):
    return engine._core._queries[name].matcher


def timed(engine: Engine, events: list[dict]) -> dict[str, float]:
    """Each query's own time, with its rows written, and without decoding or the store's update."""
    batch = batch_of(events)
    before = {name: engine.describe(name).seconds for name in engine.queries()}
    engine.advance(batch)
    return {name: engine.describe(name).seconds - seconds for name, seconds in before.items()}


def best_of_three(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def check_same(engine: Engine, *names: str) -> None:
    results = [Counter(map(msgspec.json.encode, engine.results(name))) for name in names]
    if any(result != results[0] for result in results):
        raise click.ClickException(f"the results of {names} differ")


def update_seconds(
    engine: Engine, definition: dict, events: list[dict]
) -> tuple[float, list[float], float]:
    """Apply the events while the definition stands under the name `update`.

    Return the mean time of the first `STREAM`, which come in calls; the time of each that follows;
    and the least time to recompute after one of the last `RECOMPUTED`.
    """
    calls = [events[at : at + CALL] for at in range(0, STREAM, CALL)]
    mean = sum(timed(engine, call)["update"] for call in calls) / STREAM
    singles = [timed(engine, [event])["update"] for event in events[STREAM:-RECOMPUTED]]
    with standing(engine, recompute=definition | {"index": "recompute"}):
        last = events[-RECOMPUTED:]
        recompute = min(filter(None, (timed(engine, [event])["recompute"] for event in last)))
        check_same(engine, "update", "recompute")
    return mean, singles, recompute


def single_updates(
    workload: Workload, kinds: dict[str, dict[str, dict]], peer: Peer | None = None
) -> None:
    """`kinds` holds named definitions. The baseline is the faster of recomputing and the peer."""
    engine = workload.engine
    print("| Kind | Pattern | Rows | Recompute, ms | Mean, µs | p99, µs | Times faster |")
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for kind, definitions in kinds.items():
        ratios = []
        for shape, definition in definitions.items():
            with standing(engine, update=definition):
                rows = engine.results("update")
                if not rows:
                    print(f"| {kind} | {shape} | 0 | | | | not measured |")
                    continue
                peer_seconds = peer(definition, rows) if peer else math.inf
                events = workload.updates(STREAM + SINGLES + RECOMPUTED, matched_nodes(rows))
                mean, singles, recompute = update_seconds(engine, definition, events)
            engine.apply(batch_of(undone(events)))
            # An update of a type that the query does not see costs the baseline nothing either.
            seen = np.count_nonzero(singles) / len(singles)
            ratios.append(seen * min(recompute, peer_seconds) / mean)
            of_peer = f" (peer {1e3 * peer_seconds:.1f})" if peer else ""
            print(
                f"| {kind} | {shape} | {len(rows):,} | {1e3 * recompute:.1f}{of_peer} "
                f"| {1e6 * mean:.2f} | {1e6 * np.percentile(singles, 99):,.0f} "
                f"| {ratios[-1]:,.0f} |",
                flush=True,
            )
        mean_ratio = statistics.geometric_mean(ratios)
        print(f"| **{kind}** | geometric mean | | | | | **{mean_ratio:,.0f}** |")


def large_steps(workload: Workload, definition: dict) -> dict[str, list[float]]:
    """One step's time as a share of recomputing: as fyke takes it, and by updating regardless."""
    engine = workload.engine
    curves: dict[str, list[float]] = {"fyke": [], "update": []}
    queries = {
        "fyke": definition,
        # Names with the very same definition would share one matcher, and its time.
        "update": definition | {"query": definition["query"] + " // regardless"},
        "recompute": definition | {"index": "recompute"},
    }
    engine.register("matches", **definition)
    matched = matched_nodes(engine.results("matches"))
    engine.drop("matches")
    for share in SHARES:
        events = workload.updates(max(2, round(share * len(workload.edges))), matched)
        # Far past its crossover, updating regardless takes minutes and shows nothing.
        wanted = queries if max(curves["update"], default=0) < 3 else queries.keys() - {"update"}
        with standing(engine, **{name: queries[name] for name in queries if name in wanted}):
            if "update" in wanted:
                matcher_of(engine, "update").never_recompute()
            seconds = timed(engine, [{"op": "batch", "events": events}])
            check_same(engine, *wanted)
        engine.apply(batch_of(undone(events)))
        for name in curves.keys() & wanted:
            curves[name].append(seconds[name] / seconds["recompute"])
    return curves


def crossover(ratios: list[float]) -> str:
    """Where updating comes to take as long as recomputing, by interpolating the logarithms."""
    for at, ratio in enumerate(ratios):
        if ratio >= 1 and at > 0:
            logs = np.log([ratios[at - 1], ratio]), np.log(SHARES[at - 1 : at + 1])
            return f"{np.exp(np.interp(0, *logs)):.1%}"
    return f"above {SHARES[-1]:.0%}"


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    from matplotlib.figure import Figure  # In the `bench` extra.

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes, shares = figure.subplots(), [100 * share for share in SHARES]
    for kind, both in curves.items():
        (line,) = axes.loglog(shares, both["fyke"], marker="o", markersize=3, label=kind)
        regardless = both["update"]
        axes.loglog(shares[: len(regardless)], regardless, ":", color=line.get_color())
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="Edges changed in one step, %", ylabel="Time, as a share of recomputing")
    axes.legend(title="Dotted: never starting afresh")
    figure.savefig(path, dpi=110)


def report_steps(workload: Workload, kinds: dict[str, dict], picture: Path | None = None) -> None:
    print("| Kind | At 5% | Worst of any size | Crossover |\n| --- | ---: | ---: | ---: |")
    curves = {}
    for kind, definition in kinds.items():
        both = curves[kind] = large_steps(workload, definition)
        at_five, worst = both["fyke"][SHARES.index(0.05)], max(both["fyke"])
        print(f"| {kind} | {at_five:.2f} | {worst:.2f} | {crossover(both['update'])} |")
        for name, ratios in both.items():
            click.echo(f"{kind}, {name}: {' '.join(f'{ratio:.3f}' for ratio in ratios)}", err=True)
    if picture:
        plot(curves, picture)
