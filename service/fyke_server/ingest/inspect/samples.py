"""The first records of a file or a topic, read without knowing what they mean."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import msgspec
import polars as pl

from fyke.errors import FykeError
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files import graph, published
from fyke_server.ingest.files.delimited import likeliest_delimiter, may_be_header, rows_of
from fyke_server.ingest.files.events import EVENT_FIELDS, reader_for
from fyke_server.ingest.inspect import headings
from fyke_server.ingest.inspect.columns import Keys, Row
from fyke_server.ingest.mapping.schema import BLANKS, Mapping
from fyke_server.ingest.records import Records
from fyke_server.ingest.text import Piece, TextFile, first_record

SAMPLE_RECORDS = 1000
_SAMPLE_CHARS = 4 << 20
_TITLE_LINES = 30

# Neo4j's and Gremlin's headers say what their columns are for.
_DECLARED = re.compile(r"~(id|from)|.*:(id|start_id)(\(.*\))?(\{.*\})?", re.IGNORECASE)
_ID_MARK = re.compile(r"[\d@]")
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f\ufffd]")


@dataclass(frozen=True)
class Sample:
    """`rows` has the fields of each readable record, and `settings` the keys needed to read them.

    A `declared` file says itself what its records mean. `text` is the file, cut to the sample.
    """

    kind: Literal["table", "json", "debezium", "events", "declared"]
    shown: Sequence[str]
    rows: Sequence[Row] = ()
    settings: Keys = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)  # The heading of each column, by name.
    keys: Sequence[bytes | None] = ()
    text: str = ""
    is_topic: bool = False

    @property
    def has_header(self) -> bool:
        return self.kind in ("table", "declared") and "columns" not in self.settings


def encoding_of(path: str) -> str | None:
    """Guess a file's encoding. Return None for UTF-8, and for a pipe, which is read only once."""
    if not Path(path).is_file():
        return None
    with TextFile(path) as file:
        if file.suffix == ".parquet":
            return None
        start = next(file.blocks(), b"")
    # JSON's rule suits any text that starts in ASCII: a byte-order mark, else where zeros fall.
    shown = json.detect_encoding(start)
    for encoding in (None, "cp1252") if shown.startswith("utf-8") else (shown,):
        with suppress(InputError), TextFile(path) as file:
            _top_of(file, encoding)
            return encoding
    raise InputError(path, None, "this is binary data, or else text that needs --encoding")


def of_file(file: TextFile, mapping: Mapping) -> Sample:
    if file.suffix == ".parquet":
        return _of_parquet(file.name, mapping)
    top = _top_of(file, mapping.encoding)
    reader = reader_for(file.suffix, first_record(top)[0], mapping)
    lines = top.split("\n", SAMPLE_RECORDS)[:SAMPLE_RECORDS]
    shown, text = list(filter(str.strip, lines)), "\n".join(lines) + "\n"
    if reader is graph.read_graph or not shown or published.reader_of(top):
        return Sample("declared", shown, text=text)
    if reader is None:
        return _of_table(top, shown, mapping)
    records: list[tuple[int, bytes]] = []
    try:
        for chunk in reader([Piece(file.name, 1, top)]):
            found = zip(chunk.lines, chunk.json_lines.split(b"\n"), strict=False)
            records += ((line, record) for line, record in found if record.strip())
    except InputError:  # The top may end inside an array.
        if not records:
            raise
    # Each record keeps its line, unless it shared that with another.
    kept: list[bytes] = []
    for line, record in records[:SAMPLE_RECORDS]:
        kept += [*[b""] * (line - 1 - len(kept)), record]
    values = list(filter(None, kept))
    return replace(_of_json(values, [None] * len(values)), text=b"\n".join(kept).decode())


def of_records(topic: str, blocks: Sequence[Records], mapping: Mapping) -> Sample:
    values = [value for records in blocks for value in records.values]
    filled = list(filter(None, values))
    binary = [value for value in filled if _CONTROLS.search(value.decode(errors="replace"))]
    if 2 * len(binary) > len(filled) and not mapping.encoding:
        kind = "Avro or Protobuf" + (" from a schema registry" if binary[0][0] == 0 else "")
        raise FykeError(f"{topic}: its records are binary, as {kind} is; fyke reads JSON and rows")
    sample = _of_json(values, [key for records in blocks for key in records.keys])
    if filled and not any(sample.rows) and not any(value.startswith(b"{") for value in filled):
        plain = mapping.model_copy(update={"header": False})
        rows = (value.decode(mapping.encoding or "utf-8", "replace").strip() for value in filled)
        sample = _of_table("\n".join(rows), sample.shown, plain)
        sample = replace(sample, settings=sample.settings | {"format": "delimited"})
    return replace(sample, is_topic=True)


def flattened(row: Row, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _top_of(file: TextFile, encoding: str | None) -> str:
    """Return the start of a file in whole lines, unless the first line is itself too long."""
    text = ""
    for piece in file.pieces(encoding=encoding, advice=", or give --encoding"):
        text += piece.text
        if len(text) >= _SAMPLE_CHARS or text.count("\n") > 50 * SAMPLE_RECORDS:
            text = text.rpartition("\n")[0] + "\n" if "\n" in text[:-1] else text
            break
    if 50 * len(_CONTROLS.findall(text[:10_000])) > len(text[:10_000]):
        raise InputError(file.name, None, "this is binary data, or else text that needs --encoding")
    return text


def _of_parquet(name: str, mapping: Mapping) -> Sample:
    table, blocks = published.read_parquet(name, mapping)
    columns = [cells.head(SAMPLE_RECORDS) for block in islice(blocks, 1) for cells in block.columns]
    frame = pl.DataFrame(dict(zip(table.names, columns, strict=False)))
    return Sample("table", frame.write_csv().splitlines(), frame.to_dicts())


def _of_json(texts: Sequence[bytes | None], keys: Sequence[bytes | None]) -> Sample:
    shown = [text.decode(errors="backslashreplace") if text else "(no value)" for text in texts]
    rows = [_object(text) for text in texts]
    readable = list(filter(None, rows))
    changes = [row.get("payload", row) if "schema" in row else row for row in readable]
    if any(isinstance(change, dict) and {"op", "source"} <= change.keys() for change in changes):
        return Sample("debezium", shown, rows, {"format": "debezium"}, keys=keys)
    if 2 * sum(map(_is_event, readable)) > len(readable):
        return Sample("events", shown, readable)
    # Records with only an event's fields would be taken for events.
    settings = {"format": "json"} if any(row.keys() <= EVENT_FIELDS for row in readable) else {}
    return Sample("json", shown, [dict(flattened(row)) for row in readable], settings)


def _is_event(row: Row) -> bool:
    is_in_seconds = isinstance(time := row.get("ts"), int | float) and 10**8 < time < 4 * 10**9
    is_named = row.keys() >= {"src", "dst"} or row.keys() & {"node", "op"}
    is_record = is_in_seconds and not row.keys() & {"props", "events", "op"}
    return bool(row.keys() <= EVENT_FIELDS and is_named and not is_record)


def _object(text: bytes | None) -> Row:
    try:
        return msgspec.json.decode(text or b"", type=Row)
    except (ValueError, RecursionError):
        return {}


def _of_table(top: str, shown: Sequence[str], mapping: Mapping) -> Sample:
    lines = rows_of(top, mapping)
    delimiter = likeliest_delimiter(lines[:_TITLE_LINES], mapping)
    titles = _count_titles([line.cells(delimiter) for line in lines[:_TITLE_LINES]])
    settings: Keys = {"skip_lines": lines[titles].number - 1} if titles else {}
    lines = lines[titles:]
    texts = [line.text for line in lines]
    if delimiter == BLANKS:
        texts = [re.sub(r"[ \t]+", BLANKS, text.strip()) for text in texts]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    cells: list[list[str]] = []
    with suppress(csv.Error):
        cells += ([*map(str.strip, row)] for row in islice(reader, SAMPLE_RECORDS))
    if not cells:
        return Sample("declared", shown, text=top)
    text = "\n".join(top.split("\n")[: lines[reader.line_num - 1].number]) + "\n"

    has_header = mapping.header
    if has_header is None:
        has_header = may_be_header(lines, delimiter) or _stands_out(cells)
    header = cells.pop(0) if has_header else []
    if any(map(_DECLARED.fullmatch, header)):
        return Sample("declared", shown, text=text)
    width = max((at for row in cells for at, cell in enumerate(row, 1) if cell), default=0)
    names = mapping.columns or header or [f"column{place}" for place in range(1, width + 1)]
    # A name that several columns have chooses none of them, but a number does.
    found = [key if key and names.count(key) == 1 else str(at) for at, key in enumerate(names, 1)]
    rows = [
        {name: cell or None for name, cell in zip(found, row, strict=False)}
        for row in cells
        if row != header
    ]
    settings |= {} if header else {"columns": names}
    if not header and delimiter != ",":
        settings["delimiter"] = delimiter
    headed = dict(zip(found, names if header or mapping.columns else ["?"] * width, strict=True))
    return Sample("table", shown, rows, settings, headed, text=text)


def _count_titles(rows: Sequence[Sequence[str]]) -> int:
    """Count the title rows above a table: those narrower than most, or at most half as filled."""
    sizes = [(len(row), sum(map(bool, row))) for row in rows] or [(0, 0)]
    usual_width, usual_filled = sorted(sizes)[len(sizes) // 2]
    is_title = [width < usual_width or 2 * filled <= usual_filled for width, filled in sizes]
    return is_title.index(False) if False in is_title else 0


def _stands_out(cells: Sequence[Sequence[str]]) -> bool:
    """Whether the first row is unlike the others in the way of a header."""
    first, *rest = cells
    if any(re.fullmatch(r"[-+]?\d[\d.,:/ TZ+-]*", cell) for cell in first):
        return False
    if {*first} & {cell for row in rest if row != first for cell in row if cell}:
        return False
    full_rows = [row for row in rest[:20] if len(row) == len(first)]
    for name, *below in zip(first, *full_rows, strict=True):
        is_heading = headings.is_known(name) and headings.words_of(name) not in map(
            headings.words_of, below
        )
        is_above_ids = below[1:] and not _ID_MARK.search(name) and all(map(_ID_MARK.search, below))
        if _DECLARED.fullmatch(name) or is_heading or is_above_ids:
            return True
    return False
