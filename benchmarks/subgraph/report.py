"""Write measured results into the docs.

A block replaces what stands between `<!-- subgraph:NAME -->` and `<!-- /subgraph:NAME -->`, in
whichever of the two pages has those. The blocks of a part that was not measured stay as they are.
"""

import json
from pathlib import Path

import click

from benchmarks.subgraph import RESULTS, peer_tables, plot, tables

PAGES = ("performance.md", "query-speeds.md")
PICTURE = "query-speeds.png"
TABLES = (tables.machine, tables.threads, tables.many, tables.single, tables.scale)


def blocks_of(results: dict) -> dict[str, str]:
    blocks = peer_tables.blocks(results["peers"]) if "peers" in results else {}
    return blocks | {
        make.__name__: make(results[make.__name__]) for make in TABLES if make.__name__ in results
    }


def rewrite(page: Path, blocks: dict[str, str]) -> set[str]:
    """Return the names of the blocks that have a place in this page."""
    text, placed = page.read_text(encoding="utf-8"), set()
    for name, block in blocks.items():
        before, opening, rest = text.partition(f"<!-- subgraph:{name} -->")
        _, closing, after = rest.partition(f"<!-- /subgraph:{name} -->")
        if opening and closing:
            text = f"{before}{opening}\n\n{block}\n\n{closing}{after}"
            placed.add(name)
    page.write_text(text, encoding="utf-8")
    return placed


@click.command(context_settings={"show_default": True})
@click.option(
    "--results", type=click.Path(exists=True, dir_okay=False, path_type=Path), default=RESULTS
)
@click.option(
    "--docs", type=click.Path(exists=True, file_okay=False, path_type=Path), default="docs"
)
@click.option("--print", "only_print", is_flag=True, help="Print the blocks, and write nothing.")
def main(results: Path, docs: Path, only_print: bool) -> None:
    """Rewrite the tables and the plot of the parts that the results hold."""
    measured = json.loads(results.read_text())
    blocks = blocks_of(measured)
    if only_print:
        click.echo("\n\n".join(f"## {name}\n\n{block}" for name, block in blocks.items()))
        return
    pages = [docs / page for page in PAGES if (docs / page).exists()]
    placed = {name for page in pages for name in rewrite(page, blocks)}
    if races := [race for race in peer_tables.races_of(measured.get("peers", [])) if race.times]:
        plot.draw(races, docs / PICTURE)
    if unplaced := sorted(blocks.keys() - placed):
        raise click.ClickException(f"{docs} has no pair of markers for {', '.join(unplaced)}")


if __name__ == "__main__":
    main()
