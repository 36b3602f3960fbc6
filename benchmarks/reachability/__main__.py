import functools
from pathlib import Path

import click

import fyke
from benchmarks.graphs import Workload, edge_list, power_law
from benchmarks.reachability import measures
from benchmarks.reachability.queries import KINDS, definitions
from benchmarks.updates import report_steps, single_updates

PARTS = ["updates", "steps", "growth", "locality"]


def report_growth(edges: int, kinds: list[str]) -> None:
    print("| Kind | Edges | Update, µs | Recompute, ms | Bytes an edge |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for size in (edges, 10 * edges):
        workload = Workload.load(power_law(size))
        for kind in kinds:
            first = next(iter(definitions(workload, kind).values()))
            mean, recompute, per_edge = measures.growth(workload, first)
            print(
                f"| {kind} | {size:,} | {1e6 * mean:.2f} | {1e3 * recompute:.0f} | {per_edge:.1f} |"
            )


@click.command()
@click.option("--edges", default=1_000_000, show_default=True, help="Of the power-law graph.")
@click.option("--graph", type=click.Path(exists=True, path_type=Path), help="Use this edge list.")
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, default=PARTS)
@click.option("--kind", "kinds", type=click.Choice(KINDS), multiple=True, default=KINDS)
def main(edges: int, graph: Path | None, parts: list[str], kinds: list[str]) -> None:
    """Time paths, components and keyword search against recomputing, and print Markdown tables."""
    fyke.warm_up()
    if {"updates", "steps"} & set(parts):
        workload = Workload.load(edge_list(graph) if graph else power_law(edges))
        named = {kind: definitions(workload, kind) for kind in kinds}
    for kind in kinds if "updates" in parts else []:
        scipy = functools.partial(measures.scipy_seconds, workload)
        single_updates(workload, {kind: named[kind]}, scipy if kind == "components" else None)
    if "steps" in parts:
        each = {
            f"{kind}, {name}": definition
            for kind in kinds
            for name, definition in named[kind].items()
        }
        report_steps(workload, each)
    if "growth" in parts:
        report_growth(edges, kinds)
    if "locality" in parts:
        measures.locality(edges // 2)


main()
