from pathlib import Path

import click

import fyke
from benchmarks.simulation import measures
from benchmarks.simulation.workload import KINDS, Workload, definitions, edge_list, power_law

PARTS = ["updates", "steps", "first", "landmarks", "memory"]


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    from matplotlib.figure import Figure  # In the `bench` extra.

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes, shares = figure.subplots(), [100 * share for share in measures.SHARES]
    for kind, both in curves.items():
        (line,) = axes.loglog(shares, both["fyke"], marker="o", markersize=3, label=kind)
        regardless = both["update"]
        axes.loglog(shares[: len(regardless)], regardless, ":", color=line.get_color())
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="Edges changed in one step, %", ylabel="Time, as a share of recomputing")
    axes.legend(title="Dotted: never starting afresh")
    figure.savefig(path, dpi=110)


def report_steps(workload: Workload, kinds: list[str], picture: Path | None) -> None:
    print("| Kind | At 5% | Worst of any size | Crossover |\n| --- | ---: | ---: | ---: |")
    curves = {}
    for kind in kinds:
        both = curves[kind] = measures.large_steps(workload, kind, list(definitions(kind))[1])
        at_five, worst = both["fyke"][measures.SHARES.index(0.05)], max(both["fyke"])
        print(f"| {kind} | {at_five:.2f} | {worst:.2f} | {measures.crossover(both['update'])} |")
        for name, ratios in both.items():
            click.echo(f"{kind}, {name}: {' '.join(f'{ratio:.3f}' for ratio in ratios)}", err=True)
    if picture:
        plot(curves, picture)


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
        measures.single_updates(workload, kinds)
    if "steps" in parts:
        report_steps(workload, kinds, picture)
    if "first" in parts:
        measures.first_results(workload)
    if "landmarks" in parts:
        measures.landmark_upkeep(workload)
    if "memory" in parts:
        for kind, size in measures.index_bytes(workload, kinds).items():
            print(f"{kind}: {size:.1f} bytes an edge")


main()
