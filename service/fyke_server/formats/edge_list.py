"""Plain edge lists: a source and a target on each line, with `#` comments.

Spaces, tabs, a comma, a semicolon or a bar separate the two. An id that holds one of those goes in
double quotes, as in CSV, so that a third column can never pass for part of an id.
"""

import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.errors import InputError, excerpt
from fyke_server.formats.lines import FAILED_CELL, RecordSyntax
from fyke_server.formats.repeats import Repeats
from fyke_server.formats.text import Piece

_ID = rf'(?!{FAILED_CELL})[^\s\x00-\x1f,;|"]++|"(?:[^\x00-\x1f"]|"")++"'
_SEPARATOR = r"[ \t]*+[,;|][ \t]*+|[ \t]++"
_EMPTY_CELLS = r"(?:[ \t]*+[,;|])*+"  # Spreadsheets pad rows, and write empty ones, with these.

COLUMN_NAME = re.compile(
    r"""[~:]? (?: src | source | from | start | origin | sender | payer | parent | caller | dst
                | dest | destination | target | to | end | receiver | recipient | payee | child
                | callee )
        (?: [ _.-]? (?: node | vertex | account | user ) )? (?: [ _.-]? id )?""",
    re.IGNORECASE | re.VERBOSE,
)


class _Edge(NamedTuple):
    line: int
    ends: tuple[str, ...]


def _explain(line: str) -> str:
    if failed := re.search(FAILED_CELL, line):
        return f"{failed[0]!r} is a spreadsheet's error; if it is an id, put it in double quotes"
    columns = len(re.findall(_ID, line))
    if columns > 2:
        return (
            f"{excerpt(line)} has {columns} columns, but an edge list has only a source and a"
            " target; give --columns or --map for a table, or put double quotes around an id with"
            " a space or a comma"
        )
    return f"expected a source and a target, not {excerpt(line)}"


_SYNTAX = RecordSyntax(rf"(?:({_ID})(?:{_SEPARATOR})({_ID}))?{_EMPTY_CELLS}", _explain)


def is_edge(line: str) -> bool:
    return _SYNTAX.fits(line)


def read_edge_list(pieces: Iterable[Piece], repeats: Repeats) -> Iterator[Chunk]:
    """Each piece must hold whole lines."""
    top: list[_Edge] = []
    for piece in pieces:
        edges = _SYNTAX.split(piece)
        if '"' in piece.text or "\\" in piece.text:
            edges = [(_escaped(src), _escaped(dst)) for src, dst in edges]
        if len(top) < 2:
            numbered = (_Edge(line, ends) for line, ends in enumerate(edges, piece.line) if ends[0])
            top += islice(numbered, 2 - len(top))
            _refuse_header(piece.file, top)
        repeats.add(array("q", map(hash, filter(itemgetter(0), edges))).tobytes())
        events = [f'{{"src":"{src}","dst":"{dst}"}}\n' if src else "\n" for src, dst in edges]
        yield Chunk(piece.file, piece.lines, "".join(events).encode())


def _escaped(cell: str) -> str:
    """Turn a cell, quoted or not, into the inside of a JSON string."""
    text = cell[1:-1].replace('""', '"') if cell.startswith('"') else cell
    return text.replace("\\", "\\\\").replace('"', '\\"')


def _refuse_header(file: str, top: list[_Edge]) -> None:
    """A header would load as an edge between two made-up nodes, and nobody would notice."""
    if not top:
        return
    line, (src, dst) = top[0]
    numbers = [sum(end.isdigit() for end in edge.ends) for edge in top]
    words_above_numbers = numbers == [0, 2]
    if words_above_numbers or (COLUMN_NAME.fullmatch(src) and COLUMN_NAME.fullmatch(dst)):
        raise InputError(
            file,
            line,
            f"{src!r} and {dst!r} may be column names or an edge;"
            " give --map src=COLUMN --map dst=COLUMN for a header, or else --no-header",
        )
