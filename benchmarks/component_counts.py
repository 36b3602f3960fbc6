"""Stream an edge list through `scc`, and check the rows that the changes add up to.

    python -m benchmarks.component_counts FILE --components 203 --largest 803

The figures are the file's known ones, with a single node counted as a component. A random half of
the edges is then deleted, one step each, and the components must be those that NetworkX finds.
"""

import random
from collections import Counter, defaultdict
from pathlib import Path

import click
import networkx
import numpy as np

from fyke import Engine

CHECKS = 10  # While the edges are deleted.


def components(rows: Counter[tuple[str, str]]) -> set[frozenset[str]]:
    members = defaultdict(set)
    for (node, name), count in rows.items():
        if count not in (0, 1):
            raise click.ClickException(f"the changes add up to {count} rows for {node}")
        members[name] |= {node} if count else set()
    return {frozenset(nodes) for nodes in members.values() if nodes}


@click.command(help=__doc__)
@click.argument("path", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--components", "count", type=int, required=True)
@click.option("--largest", type=int, required=True)
def main(path: Path, count: int, largest: int) -> None:
    delimiter = "," if ".csv" in path.suffixes else None
    ends = np.loadtxt(path, np.int64, delimiter=delimiter, usecols=(0, 1)).astype(str)
    edges, engine, rows = [*map(tuple, ends.tolist())], Engine(), Counter()
    engine.register("q", "CALL scc({min_size: 1})")

    def stream(op: str, pairs: list[tuple[str, str]]) -> set[frozenset[str]]:
        for change in engine.apply({"op": op, "src": src, "dst": dst} for src, dst in pairs):
            rows[change.row["node"], change.row["component"]] += change.diff
        return components(rows)

    found = stream("insert", edges)
    if (len(found), max(map(len, found))) != (count, largest):
        raise click.ClickException(
            f"{len(found)} components, the largest of {max(map(len, found))}"
        )
    left = sorted(set(edges))
    random.Random(1).shuffle(left)
    size = len(left) // (2 * CHECKS) + 1
    for _ in range(CHECKS):
        found, left = stream("delete", left[:size]), left[size:]
        expected = networkx.strongly_connected_components(networkx.DiGraph(left))
        if found != set(map(frozenset, expected)):
            raise click.ClickException(f"with {len(left):,} edges left, NetworkX finds others")
    print(f"{path.name}: {count:,} components, and {len(found):,} as in NetworkX with half deleted")


if __name__ == "__main__":
    main()
