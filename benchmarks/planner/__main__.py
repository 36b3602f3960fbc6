from pathlib import Path

import click

import fyke
from benchmarks.planner import busy, copies, differential, phrasings

PARTS = ["phrasings", "busy", "ring", "differential", "copies", "registering"]
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command()
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, help="[default: all]")
@click.option("--rounds", default=5, show_default=True, help="Each figure is their median.")
@click.option("--phrasings", "lists", type=FILE, help="A TOML file of lists of equivalent queries.")
@click.option("--finbench", type=FOLDER, help="Has FinBench's snapshot/, on which those are run.")
@click.option("--stream", type=FOLDER, help="Has initial.txt, updates.txt and roots.txt.")
@click.option("--peer", "peers", type=FILE, multiple=True, help="A build of the peer. Repeatable.")
def main(
    parts: list[str],
    rounds: int,
    lists: Path | None,
    finbench: Path | None,
    stream: Path | None,
    peers: list[Path],
) -> None:
    """Print Markdown tables. A part is left out if a path that it needs is not given."""
    parts = parts or PARTS
    fyke.warm_up()
    if "phrasings" in parts and lists and finbench:
        phrasings.report(lists, finbench, rounds)
    if "busy" in parts:
        busy.report(rounds)
    if "ring" in parts and stream:
        differential.report_ring(stream, rounds)
    if "differential" in parts and stream and peers:
        differential.report(stream, peers, rounds)
    if "copies" in parts:
        copies.report()
    if "registering" in parts:
        copies.report_registering(rounds)


if __name__ == "__main__":
    main()
