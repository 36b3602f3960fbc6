"""The first records of a file or a topic, read without knowing what they mean."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal

import msgspec
import polars as pl

from fyke_server.formats import graph
from fyke_server.formats.errors import InputError
from fyke_server.formats.events import first_record, reader_for
from fyke_server.formats.json_files import EVENT_FIELDS
from fyke_server.formats.layout import guess_table
from fyke_server.formats.mapping import BLANKS, Mapping
from fyke_server.formats.records import Records
from fyke_server.formats.text import Piece, TextFile

SAMPLE_RECORDS = 1000
_SAMPLE_CHARS = 4 << 20

Row = dict[str, Any]


@dataclass(frozen=True)
class Sample:
    """`rows` has the fields of each readable record, and `settings` what it took to find them."""

    kind: Literal["table", "json", "debezium", "events"]
    shown: Sequence[str]
    rows: Sequence[Row] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    keys: Sequence[bytes | None] = ()

    @property
    def has_header(self) -> bool:
        return self.kind == "table" and "columns" not in self.settings


def top_of(file: TextFile, mapping: Mapping) -> str:
    """Whole lines, unless the first is itself too long."""
    text = ""
    for piece in file.pieces(encoding=mapping.encoding, advice=", or give --encoding"):
        text += piece.text
        if len(text) >= _SAMPLE_CHARS or text.count("\n") > 50 * SAMPLE_RECORDS:
            return text.rpartition("\n")[0] + "\n" if "\n" in text[:-1] else text
    return text


def of_text(name: str, suffix: str, top: str, mapping: Mapping) -> Sample:
    reader = reader_for(suffix, first_record(top)[0], mapping)
    lines = [line for line in top.split("\n", SAMPLE_RECORDS)[:SAMPLE_RECORDS] if line.strip()]
    if reader is graph.read_graph or not lines:
        return Sample("events", lines)
    if reader is None:
        return _of_table(top, lines, mapping)
    texts: list[bytes] = []
    try:
        for chunk in reader([Piece(name, 1, top)]):
            texts += filter(bytes.strip, chunk.json_lines.split(b"\n"))
    except InputError:  # The top may end inside an array.
        if not texts:
            raise
    return _of_json(texts[:SAMPLE_RECORDS], ())


def of_parquet(name: str, mapping: Mapping) -> Sample:
    from fyke_server.formats.parquet import read_parquet

    layout, blocks = read_parquet(name, mapping)
    columns = [own.head(SAMPLE_RECORDS) for block in islice(blocks, 1) for own in block.columns]
    frame = pl.DataFrame(dict(zip(layout.names, columns, strict=False)))
    return Sample("table", frame.write_csv().splitlines(), frame.to_dicts())


def of_records(blocks: Sequence[Records], mapping: Mapping) -> Sample:
    values = [value for records in blocks for value in records.values]
    sample = _of_json(values, [key for records in blocks for key in records.keys])
    if sample.rows or not any(values) or any(own and own[0] in b"\0{" for own in values):
        return sample
    plain = mapping.model_copy(update={"header": False})
    table = _of_table("\n".join(sample.shown), sample.shown, plain)
    return Sample("table", sample.shown, table.rows, table.settings | {"format": "delimited"})


def _of_json(texts: Sequence[bytes | None], keys: Sequence[bytes | None]) -> Sample:
    shown = [text.decode(errors="backslashreplace") if text else "(no value)" for text in texts]
    rows = [_object(text) for text in texts]
    readable = list(filter(None, rows))
    changes = [row.get("payload", row) if "schema" in row else row for row in readable]
    if any(isinstance(own, dict) and {"op", "source"} <= own.keys() for own in changes):
        return Sample("debezium", shown, rows, {"format": "debezium"}, keys)
    if all(row.keys() <= EVENT_FIELDS and row.keys() & {"src", "node", "op"} for row in readable):
        return Sample("events", shown, readable)
    return Sample("json", shown, [dict(_flattened(row, "")) for row in readable])


def _object(text: bytes | None) -> Row:
    try:
        return msgspec.json.decode(text or b"", type=Row)
    except (ValueError, RecursionError):
        return {}


def _flattened(row: Row, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _of_table(top: str, shown: Sequence[str], mapping: Mapping) -> Sample:
    delimiter, header, lines = guess_table(top, mapping)
    if delimiter == BLANKS:
        lines = [re.sub(r"[ \t]+", BLANKS, line.strip()) for line in lines]
    try:
        cells = list(islice(csv.reader(lines, delimiter=delimiter), SAMPLE_RECORDS))
    except csv.Error:
        cells = [line.split(delimiter) for line in lines[:SAMPLE_RECORDS]]
    width = max(map(len, cells), default=0)
    names = mapping.columns or header or [f"column{place}" for place in range(1, width + 1)]
    # A name that several columns have chooses none of them, but a number does.
    found = [name if names.count(name) == 1 else str(place) for place, name in enumerate(names, 1)]
    rows = [
        {name: cell.strip() or None for name, cell in zip(found, row, strict=False)}
        for row in cells
    ]
    settings: dict[str, Any] = {} if header else {"columns": names}
    if not header and delimiter != ",":
        settings["delimiter"] = delimiter
    return Sample("table", shown, rows, settings)
