"""What only the simulations are measured for. Each measure checks its answer."""

import time

import click
import numpy as np

from benchmarks.graphs import Workload, batch_of, matched_nodes, undone
from benchmarks.simulation.baselines import Partition, keep_landmarks, split_match
from benchmarks.simulation.patterns import definitions
from benchmarks.updates import best_of_three, matcher_of, standing
from fyke.matchers.simulation import rebuilding
from fyke.matchers.simulation.state import Simulation
from fyke.native.machine import INT_MAX
from fyke.store import Pin
from fyke.store.model import Store
from fyke.views.matches import Matches


def unsliced() -> Matches:
    return Matches(work_left=INT_MAX // 2)


def first_results(workload: Workload) -> None:
    engine, store = workload.engine, workload.engine._core._graph.store
    print("| Regular pattern | JoinMatch, ms | SplitMatch, ms |\n| --- | ---: | ---: |")
    for shape, definition in definitions("regular").items():
        with standing(engine, q=definition | {"index": "recompute"}):
            matcher = matcher_of(engine, "q")
            sim = matcher._query.sim
            joins = best_of_three(lambda matcher=matcher: list(matcher._join(unsliced())))
            joined = sim.held.array().copy()

            def split(sim=sim) -> None:
                rebuilding.begin_joins(sim, store)
                rebuilding.find_candidates(sim, store, unsliced())
                split_match(Partition(), sim, store)

            splits = best_of_three(split)
            if not np.array_equal(joined, sim.held.array()):
                raise click.ClickException("JoinMatch and SplitMatch differ")
        print(f"| {shape} | {1e3 * joins:.0f} | {1e3 * splits:.0f} |")


def _rebuild_distances(sim: Simulation, store: Store) -> None:
    """For the same landmarks. The matcher's own rebuild would choose them anew, by degree."""
    rebuilding.begin_index(sim, store)
    rebuilding.spread_goals(sim, store, unsliced())
    for need in range(sim.machine.needs):
        rebuilding.count_goals(sim, store, need, False, unsliced())
        rebuilding.spread_goals(sim, store, unsliced())


def landmark_upkeep(workload: Workload) -> None:
    engine, graph = workload.engine, workload.engine._core._graph
    # Each edge of the ring has a bound above 1, so all its levels are distance vectors.
    with standing(engine, q=definitions("landmarks")["ring of 4"]):
        sim = matcher_of(engine, "q")._query.sim
        events = workload.updates(3000, matched_nodes(engine.results("q")))
    pin = Pin(graph)
    engine.apply(batch_of([{"op": "batch", "events": events}]))
    sim.view.look_at(pin.stamp)
    keep_landmarks(sim, graph.store, pin.stamp, pin.stamp)  # Loads the kernel.
    began = time.perf_counter()
    keep_landmarks(sim, graph.store, pin.stamp, graph.stamp)
    upkeep, kept = time.perf_counter() - began, sim.levels.array()["level"].copy()
    rebuild = best_of_three(lambda: _rebuild_distances(sim, graph.store))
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
