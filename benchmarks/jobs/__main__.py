from pathlib import Path

import click

import fyke
from benchmarks.jobs import drasi, memory, pruning, rate
from examples.jobs import JOBS

PARTS = ["rate", "pruning", "memory", "drasi"]


@click.command()
@click.option("--events", default=1_000_000, show_default=True, help="Of each stream.")
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, help="[default: all]")
@click.option("--job", "jobs", type=click.Choice(list(JOBS)), multiple=True, default=list(JOBS))
@click.option(
    "--drasi",
    "python",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="PYTHON",
    help="An interpreter that has drasi-lib. Without it, that part is left out.",
)
@click.option("--drasi-events", default=10_000, show_default=True, help="At most, for that part.")
def main(
    events: int, parts: list[str], jobs: list[str], python: Path | None, drasi_events: int
) -> None:
    """Measure the five jobs of examples/jobs, and print Markdown tables."""
    if "drasi" in parts and not python:
        raise click.UsageError("--part drasi needs --drasi PYTHON")
    parts = parts or PARTS
    fyke.warm_up()
    if "rate" in parts:
        rate.report(events, jobs)
    if "pruning" in parts:
        pruning.report(events)
    if "memory" in parts:
        memory.report(events)
    if "drasi" in parts and python:
        drasi.report(python, min(events, drasi_events), jobs)


if __name__ == "__main__":
    main()
