"""A picture of every query's speed-up against its fastest peer."""

from pathlib import Path
from statistics import geometric_mean

from benchmarks.subgraph.peer_tables import Race


def draw(races: list[Race], path: Path) -> None:
    from matplotlib.figure import Figure  # In the `bench` extra.

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    groups = list(dict.fromkeys(race.group for race in races))
    for peer, marker in zip(sorted({race.fastest for race in races}), "os^Dv", strict=False):
        won = [race for race in races if race.fastest == peer]
        places = [groups.index(race.group) for race in won]
        axes.scatter([race.speed_up for race in won], places, marker=marker, alpha=0.7, label=peer)
    mean = geometric_mean(race.speed_up for race in races)
    axes.axvline(1, color="black", linewidth=1)
    axes.axvline(mean, color="grey", linestyle="--", label=f"Geometric mean, {mean:.2f}")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("The fastest peer's time over fyke's. Right of 1, fyke is faster.")
    axes.set_yticks(range(len(groups)), groups)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)
