"""Where can one still fly with at most one stop, when a route closes?

    python examples/air_routes.py NODES.csv EDGES.csv --from AUS --close AUS LHR

The files are shaped like Kelvin R. Lawrence's air-routes data: `~id`, `~label` and `code:string`
for nodes, and `~from`, `~to` and `~label` for edges.
"""

import csv
from pathlib import Path

import click

from fyke import Engine

ONE_STOP = """
    MATCH (home:airport {code: $home})-/ :route*1..2 /->(there:airport)
    WHERE there.code <> $home
    RETURN there.code AS code
"""
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def read(path: Path, columns: list[str]) -> list[list[str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file)
        if missing := [column for column in columns if column not in (rows.fieldnames or [])]:
            raise click.ClickException(f"{path} has no column {missing[0]}")
        return [[row[column] for column in columns] for row in rows]


def itinerary(engine: Engine, code: str) -> str:
    witness = engine.witness("one stop", {"code": code})
    return " > ".join(node["props"]["code"] for node in witness.nodes)


@click.command(help=__doc__)
@click.argument("nodes", type=FILE)
@click.argument("edges", type=FILE)
@click.option("--from", "home", required=True, help="An airport's code.")
@click.option("--close", "closed", nargs=2, required=True, help="The codes at a route's ends.")
def main(nodes: Path, edges: Path, home: str, closed: tuple[str, str]) -> None:
    engine, places = Engine(), read(nodes, ["~id", "~label", "code:string"])
    ids = {code: id for id, label, code in places if label == "airport"}
    if unknown := [code for code in (home, *closed) if code not in ids]:
        raise click.ClickException(f"{nodes} has no airport {unknown[0]}")
    engine.apply(
        {"node": id, "labels": [kind], "props": {"code": code}} for id, kind, code in places
    )
    links = read(edges, ["~from", "~to", "~label"])
    engine.apply({"src": src, "dst": dst, "type": kind} for src, dst, kind in links)

    engine.register("one stop", ONE_STOP, params={"home": home})
    print(f"{engine.count('one stop')} airports are within one stop of {home}.")
    src, dst = closed
    changes = engine.apply({"op": "delete", "src": ids[src], "dst": ids[dst], "type": "route"})
    print(
        f"Closing {src} > {dst} loses:", *sorted(each.row["code"] for each in changes) or ["none"]
    )
    if {"code": dst} in engine.results("one stop"):
        print(f"{dst} is still reached by {itinerary(engine, dst)}.")


if __name__ == "__main__":
    main()
