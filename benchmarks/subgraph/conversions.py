"""A workload's files in the forms that the peers read. Each function returns what it wrote."""

import re
from collections.abc import Callable
from pathlib import Path


def unchanged(source: Path, target: Path) -> Path:
    return source


def both_directions(source: Path, target: Path) -> Path:
    return _rewrite_edges(source, target, "e {0} {1} {2}\ne {1} {0} {2}\n".format)


def without_edge_labels(source: Path, target: Path) -> Path:
    return _rewrite_edges(source, target, "e {0} {1}\n".format)


def symbi_query(source: Path, target: Path) -> Path:
    target.write_text("t # s 1\n" + re.sub(r"(?m)^v .*", r"\g<0> -1", source.read_text()))
    return target


def alone_in_folder(source: Path, target: Path) -> Path:
    target.mkdir()
    (target / source.name).write_bytes(source.read_bytes())
    return target


def has_one_edge_label(files: list[Path]) -> bool:
    labels = set()
    for path in files:
        labels.update(re.findall(r"e \d+ \d+ (\d+)", path.read_text()))
    return len(labels) == 1


def _rewrite_edges(source: Path, target: Path, edge: Callable[[int, int, str], str]) -> Path:
    """SymBi and CaLiG both mark a deletion by writing each id `n` as `-n-1`."""
    with source.open() as lines, target.open("w") as converted:
        for line in lines:
            kind, *fields = line.split()
            if kind == "v":
                converted.write(line)
            else:
                one, other = (int(end) if kind == "e" else -int(end) - 1 for end in fields[:2])
                converted.write(edge(one, other, fields[2]))
    return target
