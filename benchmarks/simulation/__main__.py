from pathlib import Path

import click

import fyke
from benchmarks.graphs import Workload, edge_list, power_law
from benchmarks.simulation import measures
from benchmarks.simulation.patterns import KINDS, definitions
from benchmarks.updates import report_steps, single_updates

PARTS = ["updates", "steps", "first", "landmarks", "memory"]


@click.command()
@click.option("--edges", default=1_000_000, show_default=True, help="Of the power-law graph.")
@click.option("--graph", type=click.Path(exists=True, path_type=Path), help="Use this edge list.")
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, default=PARTS)
@click.option("--kind", "kinds", type=click.Choice(KINDS), multiple=True, default=list(KINDS))
@click.option("--plot", "picture", type=click.Path(path_type=Path), help="Draw the steps here.")
def main(
    edges: int, graph: Path | None, parts: list[str], kinds: list[str], picture: Path | None
) -> None:
    """Time the simulations against recomputing, and print Markdown tables."""
    fyke.warm_up()
    workload = Workload.load(edge_list(graph) if graph else power_law(edges))
    held = workload.engine.statistics()
    print(f"{held.nodes:,} nodes and {held.edges:,} edges\n")
    if "updates" in parts:
        single_updates(workload, {kind: definitions(kind) for kind in kinds})
    if "steps" in parts:
        report_steps(workload, {kind: [*definitions(kind).values()][1] for kind in kinds}, picture)
    if "first" in parts:
        measures.first_results(workload)
    if "landmarks" in parts:
        measures.landmark_upkeep(workload)
    if "memory" in parts:
        for kind, size in measures.index_bytes(workload, kinds).items():
            print(f"{kind}: {size:.1f} bytes an edge")


main()
