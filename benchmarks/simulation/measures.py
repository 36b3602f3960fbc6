"""Each measure checks its answer against recomputing, and then prints a table."""

import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
import msgspec
import numpy as np

from benchmarks.simulation.baselines import Partition, keep_landmarks, split_match
from benchmarks.simulation.workload import Workload, batch_of, definitions, matched_nodes, undone
from fyke import Engine
from fyke.matchers.simulation.fixpoint import index_simulation
from fyke.matchers.simulation.joins import find_candidates
from fyke.store import Pin

STREAM, CALL, SINGLES, RECOMPUTED = 4000, 1000, 1000, 3
SHARES = [0.00001, 0.0001, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5]


@contextmanager
def standing(engine: Engine, **queries: dict) -> Iterator[None]:
    for name, definition in queries.items():
        engine.register(name, **definition)
    yield
    for name in queries:
        engine.drop(name)


def matcher_of(engine: Engine, name: str):
    return engine._queries[name].matcher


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


def single_updates(workload: Workload, kinds: list[str]) -> None:
    engine = workload.engine
    print("| Kind | Pattern | Rows | Recompute, ms | Mean, µs | p99, µs | Times faster |")
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for kind in kinds:
        ratios = []
        for shape, definition in definitions(kind).items():
            with standing(engine, update=definition):
                rows = engine.results("update")
                if not rows:
                    print(f"| {kind} | {shape} | 0 | | | | not measured |")
                    continue
                events = workload.updates(STREAM + SINGLES + RECOMPUTED, matched_nodes(rows))
                calls = [events[at : at + CALL] for at in range(0, STREAM, CALL)]
                mean = sum(timed(engine, call)["update"] for call in calls) / STREAM
                singles = [timed(engine, [event])["update"] for event in events[STREAM:-RECOMPUTED]]
                with standing(engine, recompute=definition | {"index": "recompute"}):
                    last = events[-RECOMPUTED:]
                    recompute = min(timed(engine, [event])["recompute"] for event in last)
                    check_same(engine, "update", "recompute")
            engine.apply(batch_of(undone(events)))
            ratios.append(recompute / mean)
            print(
                f"| {kind} | {shape} | {len(rows):,} | {1e3 * recompute:.1f} | {1e6 * mean:.1f} "
                f"| {1e6 * np.percentile(singles, 99):,.0f} | {ratios[-1]:,.0f} |",
                flush=True,
            )
        mean_ratio = statistics.geometric_mean(ratios)
        print(f"| **{kind}** | geometric mean | | | | | **{mean_ratio:,.0f}** |")


def large_steps(workload: Workload, kind: str, shape: str) -> dict[str, list[float]]:
    """One step's time as a share of recomputing: as fyke takes it, and by updating regardless."""
    engine, definition = workload.engine, definitions(kind)[shape]
    curves: dict[str, list[float]] = {"fyke": [], "update": []}
    queries = {
        "fyke": definition,
        "update": definition,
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
                matcher_of(engine, "update").may_rebuild = False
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


def first_results(workload: Workload) -> None:
    engine, store = workload.engine, workload.engine._graph.store
    print("| Regular pattern | JoinMatch, ms | SplitMatch, ms |\n| --- | ---: | ---: |")
    for shape, definition in definitions("regular").items():
        with standing(engine, q=definition | {"index": "recompute"}):
            matcher = matcher_of(engine, "q")
            sim = matcher._standing.sim
            joins = best_of_three(lambda matcher=matcher: list(matcher._join()))
            joined = sim.held.array().copy()

            def split(sim=sim) -> None:
                find_candidates(sim, store)
                split_match(Partition(), sim, store)

            splits = best_of_three(split)
            if not np.array_equal(joined, sim.held.array()):
                raise click.ClickException("JoinMatch and SplitMatch differ")
        print(f"| {shape} | {1e3 * joins:.0f} | {1e3 * splits:.0f} |")


def landmark_upkeep(workload: Workload) -> None:
    engine, graph = workload.engine, workload.engine._graph
    # Each edge of the ring has a bound above 1, so all its levels are distance vectors.
    with standing(engine, q=definitions("landmarks")["ring of 4"]):
        sim = matcher_of(engine, "q")._standing.sim
        events = workload.updates(3000, matched_nodes(engine.results("q")))
    pin = Pin(graph)
    engine.apply(batch_of([{"op": "batch", "events": events}]))
    sim.view.look_at(pin.stamp)
    keep_landmarks(sim, graph.store, pin.stamp, pin.stamp)  # Loads the kernel.
    began = time.perf_counter()
    keep_landmarks(sim, graph.store, pin.stamp, graph.stamp)
    upkeep, kept = time.perf_counter() - began, sim.levels.array()["level"].copy()
    rebuild = best_of_three(lambda: index_simulation(sim, graph.store, False))
    if not np.array_equal(kept, sim.levels.array()["level"]):
        raise click.ClickException("the kept distances differ from rebuilt ones")
    pin.release()
    engine.apply(batch_of(undone(events)))
    print(f"3,000 changes: {1e3 * upkeep:.1f} ms, {upkeep / rebuild:.1%} of {1e3 * rebuild:.0f} ms")


def index_bytes(workload: Workload, kinds: list[str]) -> dict[str, float]:
    """For each edge of the graph, with each kind's second pattern."""
    sizes = {}
    for kind in kinds:
        with standing(workload.engine, q=list(definitions(kind).values())[1]):
            sizes[kind] = workload.engine.describe("q").memory_bytes / len(workload.edges)
    return sizes
