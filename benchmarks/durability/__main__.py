"""What the log, snapshots and budgets cost a real server.

python -m benchmarks.durability [--part ingestion|restart|runaway] [--edges N]
"""

import click

import fyke
from benchmarks.durability import ingestion, restart, runaway

PARTS = ["ingestion", "restart", "runaway"]


@click.command(context_settings={"show_default": True})
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, default=PARTS)
@click.option("--events", type=click.IntRange(10_000), default=2_000_000, help="For ingestion.")
@click.option("--edges", type=click.IntRange(1_000_000), default=10_000_000, help="For restart.")
@click.option("--rounds", type=click.IntRange(1), default=3)
def main(parts: tuple[str, ...], events: int, edges: int, rounds: int) -> None:
    fyke.warm_up()
    if "ingestion" in parts:
        ingestion.report(events, rounds)
    if "restart" in parts:
        restart.report(edges, rounds)
    if "runaway" in parts:
        runaway.report()


if __name__ == "__main__":
    main()
