"""Tell a file's format, and read its events."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from fyke_server.formats import graph
from fyke_server.formats.chunk import Chunk
from fyke_server.formats.edge_list import read_edge_list
from fyke_server.formats.json_events import read_json_lines, read_json_values
from fyke_server.formats.records import COMMENT
from fyke_server.formats.text import PIECE_BYTES, Piece, TextFile

Reader = Callable[[Iterable[Piece]], Iterator[Chunk]]

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# More than the bracket, since an edge list's ids may be `{GUID}` or `[::1]`.
_JSON_START = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[{\]]|$)')
_FIRST_RECORD = re.compile(rf"(?:\s++|{COMMENT})*+([^\n]*+)(\n?)")


def read_events(file: TextFile, piece_bytes: int = PIECE_BYTES) -> Iterator[Chunk]:
    """Yield a chunk for about every `piece_bytes` of the file. Raises `InputError`."""
    pieces = file.pieces(piece_bytes)
    head: list[Piece] = []
    record = ""
    for piece in pieces:
        head.append(piece)
        record, ended = first_record("".join(piece.text for piece in head))
        if ended or len(record) >= PIECE_BYTES:  # An array may be one line of any length.
            break
    return _reader_for(file.suffix, record)(chain(head, pieces))


def first_record(text: str) -> tuple[str, bool]:
    """Return the first line that is neither blank nor a comment, and whether it has ended."""
    found = _FIRST_RECORD.match(text)
    assert found, "the pattern matches the empty string"
    return found[1].rstrip(), bool(found[2])


def _reader_for(suffix: str, record: str) -> Reader:
    if suffix in _JSON_SUFFIXES or _JSON_START.match(record):
        one_a_line = record.startswith("{") and record.endswith("}")
        return read_json_lines if one_a_line else read_json_values
    if suffix == ".graph" or graph.START.match(record):
        return graph.read_graph
    return read_edge_list
