"""The `.graph` format of the subgraph-matching literature, as events and as a pattern.

    v ID LABEL      e SRC DST LABEL      -v ID LABEL      -e SRC DST LABEL

Its edges are undirected, so each is stored with its ends in text order: `-e 2 1 0` then has the
identity of `e 1 2 0`.
"""

import re
from collections.abc import Iterable, Iterator

from fyke_server.ingest.errors import InputError, excerpt
from fyke_server.ingest.files.reading import Chunk
from fyke_server.ingest.text import COMMENT, Piece, whole_lines

# No character that JSON or a backquoted name would have to escape.
_WORD = r"[ \t]++([^\x00-\x20\"\\`]++)"
_RECORD = rf"(-?)(?:e{_WORD}{_WORD}{_WORD}|v{_WORD}{_WORD})"
_OP = {"": "", "-": '"op":"delete",'}

START = re.compile(_RECORD)
_LINE = re.compile(rf"(?m)^[ \t]*+(?:{COMMENT}|(?:{_RECORD})(?:[ \t]++{COMMENT}|[ \t]*+)|)\n")


def _records(piece: Piece) -> list[tuple[str, ...]]:
    """Return the groups of `_LINE` for each line. All are empty for a line with no record."""
    records = _LINE.findall(piece.text)
    if len(records) < len(piece.lines):
        for number, line in enumerate(piece.text.split("\n"), piece.line):
            if not _LINE.match(line + "\n"):
                expected = "expected 'v ID LABEL' or 'e SRC DST LABEL' (with '-' to delete)"
                raise InputError(piece.file, number, f"{expected}, not {excerpt(line)}")
    return records


def read_graph(pieces: Iterable[Piece]) -> Iterator[Chunk]:
    for piece in whole_lines(pieces):
        events = [
            f'{{{_OP[sign]}"src":"{src}","dst":"{dst}","type":"{kind}"}}\n'
            if src < dst
            else f'{{{_OP[sign]}"src":"{dst}","dst":"{src}","type":"{kind}"}}\n'
            if src
            else _node_event(sign, node, label)
            for sign, src, dst, kind, node, label in _records(piece)
        ]
        yield Chunk(piece.file, piece.lines, "".join(events).encode())


def _node_event(sign: str, node: str, label: str) -> str:
    if not node:
        return "\n"
    if sign:
        return f'{{"op":"delete","node":"{node}"}}\n'
    return f'{{"node":"{node}","labels":["{label}"]}}\n'


def pattern_as_query(file: str, text: str) -> str:
    """Write a pattern in the query language. Vertex `3` becomes the variable `v3`."""
    labels: dict[str, str] = {}
    edges: dict[tuple[str, str, str], int] = {}
    records = _records(Piece(file, 1, text + "\n"))
    for line, (sign, src, dst, kind, node, label) in enumerate(records, 1):
        if sign:
            raise InputError(file, line, "a pattern cannot delete; is this a file of events?")
        if node and labels.setdefault(node, label) != label:
            raise InputError(file, line, f"vertex {node} already has the label {labels[node]}")
        if src:
            # An edge listed both ways is one edge, as it is in the data.
            edges.setdefault((min(src, dst), max(src, dst), kind), line)
    for (src, dst, _), line in edges.items():
        for end in (src, dst):
            if end not in labels:
                raise InputError(file, line, f"vertex {end} has no 'v' line")
    if not labels:
        raise InputError(file, None, "the pattern has no vertices")
    paths = [f"({_variable(node)}:`{label}`)" for node, label in labels.items()]
    paths += [f"({_variable(src)})-[:`{kind}`]-({_variable(dst)})" for src, dst, kind in edges]
    return "MATCH " + ", ".join(paths)


def _variable(node: str) -> str:
    return f"v{node}" if node.isascii() and node.isdigit() else f"`v{node}`"
