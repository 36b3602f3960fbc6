"""Tell a file's format, and read its events."""

import hashlib
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from fyke_server.formats import graph
from fyke_server.formats.chunk import Chunk
from fyke_server.formats.edge_list import read_edge_list
from fyke_server.formats.errors import InputError, excerpt
from fyke_server.formats.json_events import read_json_lines, read_json_values
from fyke_server.formats.json_files import with_mapping
from fyke_server.formats.layout import MAX_COLUMNS, find_layout
from fyke_server.formats.lines import COMMENT
from fyke_server.formats.mapping import Mapping, flag_of
from fyke_server.formats.repeats import Repeats
from fyke_server.formats.text import PIECE_BYTES, Piece, TextFile, gathered, joined, whole_lines

Reader = Callable[[Iterable[Piece]], Iterator[Chunk]]

_TOP_CHARS = 256 << 10  # Where a header is looked for.

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# More than the bracket, since an edge list's ids may be `{GUID}` or `[::1]`.
_JSON_START = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[{\]]|$)')
_FIRST_RECORD = re.compile(rf"(?:\s++|{COMMENT})*+([^\n]*+)(\n?)")
_NO_MAPPING = Mapping()


def read_events(
    file: TextFile,
    piece_bytes: int = PIECE_BYTES,
    mapping: Mapping = _NO_MAPPING,
    say: Callable[[str], None] = lambda _: None,
    origin: str | None = None,
) -> Iterator[Chunk]:
    """Yield a chunk for about every `piece_bytes` of the file. Raises `InputError`.

    `say` gets remarks for the user, such as each row that was skipped. `origin` starts the ids
    of `parallel`, in place of one from the file's path.
    """
    if conflict := mapping.conflict():
        raise InputError(file.name, None, conflict)
    with Repeats() as repeats:
        yield from _read(file, piece_bytes, mapping, say, repeats, origin or _origin(file.name))
        if count := repeats.count():
            edges = "1 edge was" if count == 1 else f"{count:,} edges were"
            say(f"{file.name}: {edges} replaced by a later row; --parallel keeps every row")


def first_record(text: str) -> tuple[str, bool]:
    """Return the first line that is neither blank nor a comment, and whether it has ended."""
    found = _FIRST_RECORD.match(text)
    assert found, "the pattern matches the empty string"
    return found[1].rstrip(), bool(found[2])


def _read(
    file: TextFile,
    size: int,
    mapping: Mapping,
    say: Callable[[str], None],
    repeats: Repeats,
    origin: str,
) -> Iterator[Chunk]:
    # Polars takes a while to load, so only the formats that need it import it.
    if file.suffix == ".parquet":
        from fyke_server.formats.parquet import read_parquet
        from fyke_server.formats.table import Table

        columns, blocks = read_parquet(file.name, mapping)
        return Table(file.name, columns, say, origin, repeats).read(blocks, size)

    pieces = file.pieces(size, mapping.encoding, advice=", or give --encoding, such as cp1252")
    head: list[Piece] = []
    record = text = ""
    for piece in pieces:
        head.append(piece)
        text = text[text.rfind("\n") + 1 :] + piece.text  # Earlier lines have held no record.
        record, ended = first_record(text)
        if ended or len(record) >= PIECE_BYTES:  # An array may be one line of any length.
            break
    if reader := reader_for(file.suffix, record, mapping):
        if reader is not graph.read_graph and mapping.given:
            chunks = reader(chain(head, pieces))
            return with_mapping(file, chunks, mapping, say, size, origin, repeats)
        if mapping.given:
            flags = ", ".join(map(flag_of, sorted(mapping.given)))
            say(f"{file.name}: this is not a table, so it is read without {flags}")
        return reader(chain(head, pieces))

    lines = whole_lines(chain(head, pieces))
    head, chars = [], 0
    for piece in lines:
        head.append(piece)
        chars += len(piece.text) if piece.lines.stop > mapping.skip_lines + 1 else 0
        if chars >= _TOP_CHARS or (chars and file.is_waiting() and _has_record(head, mapping)):
            break
    layout = find_layout(file.name, "".join(piece.text for piece in head), mapping)
    if layout is None and not mapping.given:
        if file.suffix in (".csv", ".tsv") and re.fullmatch(r"\D[^\d,;\t]*+[,;\t]\D+", record):
            say(
                f"{file.name}: {excerpt(record)} is read as an edge;"
                " if it is the header, give --header --columns src,dst"
            )
        return read_edge_list(chain(head, lines), repeats)
    if layout is None:
        if rest := next(lines, None):
            raise InputError(file.name, rest.line, "there is no row so far; give --skip-lines")
        return iter(())
    if len(layout.names) > MAX_COLUMNS:
        raise InputError(file.name, layout.line, f"the table has over {MAX_COLUMNS:,} columns")

    from fyke_server.formats.rows import read_rows
    from fyke_server.formats.table import Table

    groups = chain([head], gathered(lines, lambda piece: len(piece.text), file.is_waiting))
    blocks = read_rows(map(joined, groups), layout)
    return Table(file.name, layout, say, origin, repeats).read(blocks, size)


def _has_record(head: list[Piece], mapping: Mapping) -> bool:
    return first_record(joined(head).text.split("\n", mapping.skip_lines)[-1])[1]


def _origin(file: str) -> str:
    """The start of `parallel` ids. They repeat for the same file only, and never for a pipe."""
    path = Path(file).resolve()
    if not path.is_file():
        return f"pipe@{secrets.token_hex(6)}:"
    name = os.fsencode(path.name).decode(errors="replace")
    return f"{name}@{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}:"


def reader_for(suffix: str, record: str, mapping: Mapping) -> Reader | None:
    """None stands for delimited text."""
    if mapping.format == "delimited":
        return None
    if suffix in _JSON_SUFFIXES or _JSON_START.match(record):
        one_a_line = record.startswith("{") and record.endswith("}")
        values = partial(read_json_values, skips=mapping.skip_bad_rows)
        return read_json_lines if one_a_line else values
    if suffix == ".graph" or (graph.START.match(record) and not mapping.columns):
        return graph.read_graph
    return None
