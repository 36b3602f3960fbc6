"""Read a table's rows as events: one a row by its flags, or several by a mapping's rules."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, filterfalse
from pathlib import Path
from typing import Self

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.concurrency import read_ahead
from fyke_server.ingest.errors import InputError, MappingError, excerpt
from fyke_server.ingest.files.chunking import ChunkWriter
from fyke_server.ingest.files.delimited import (
    ANY,
    MAX_COLUMNS,
    Block,
    Layout,
    find_layout,
    read_rows,
)
from fyke_server.ingest.files.header import Header
from fyke_server.ingest.files.published import Table, read_parquet, reader_of
from fyke_server.ingest.files.reading import Chunk, Reading
from fyke_server.ingest.mapping.fields import Fields
from fyke_server.ingest.mapping.rules import CompiledRule
from fyke_server.ingest.mapping.schema import Kind
from fyke_server.ingest.mapping.values import (
    INTEGER,
    LIST_SEPARATOR,
    NULL_WORDS,
    SAMPLE_CELLS,
    ValueReader,
    text_warnings,
)
from fyke_server.ingest.mapping.writing import render, step_of, write_all
from fyke_server.ingest.text import Piece, TextFile, whole_lines

_TOP_CHARS = 256 << 10  # Where a header is looked for.
_ROW_START = re.compile(r'(?m)^[ \t,;|"]*+(%\w|[^\s#%])')
# An integer as a spreadsheet or pandas may write it. Three points would be an IP address.
_RESPELLED = r"^([0-9]+[.,]0|[1-9][0-9]{0,2}((\.[0-9]{3}){1,2}|([,'\s][0-9]{3})+))$"
_CHUNKS_AHEAD = 16  # Room for the chunks of a whole block, or the next block would start too late.

# The readers last from block to block. Their key is a column, and whether `each` has split it.
Readers = dict[tuple[int, bool], ValueReader]


class TableFields(Fields):
    """The cells of a block of a table's rows."""

    noun = "column"
    is_table = True

    def __init__(self, header: Header, cells: Sequence[pl.Series], readers: Readers) -> None:
        super().__init__(len(cells[0]), header.mapping)
        self.header, self.readers, self.escapes = header, readers, header.escapes
        self._cells = list(cells)
        self._split: int | None = None

    def names(self) -> list[str]:
        return self.header.names

    def text(self, name: str) -> pl.Series:
        return self._cells[self.header.column(name)]

    def value(self, name: str) -> pl.Series:
        at, kind = self.header.column(name), self.kind(name) or self.header.default_kind
        fresh = ValueReader(name, kind, self.mapping, self.escapes)
        reader = self.readers.setdefault((at, at == self._split), fresh)
        return reader.read(self._cells[at], self.refuser(name, self._cells[at]))

    def lacks(self, name: str) -> pl.Series:
        return pl.repeat(not self.header.find(name), len(self), eager=True)

    def kind(self, name: str) -> Kind | None:
        return self.header.kinds.get(self.header.column(name))

    def is_same(self, name: str, other: str) -> bool:
        return self.header.column(name) == self.header.column(other)

    def at(self, places: pl.Series) -> Self:
        other = super().at(places)
        other._cells = [cells.gather(places) for cells in self._cells]
        return other

    def each(self, name: str) -> Self:
        lists = self.text(name).str.extract_all(rf"[^{LIST_SEPARATOR}\s][^{LIST_SEPARATOR}]*")
        other = self._repeated(lists.list.len().fill_null(0))
        other._split = self.header.column(name)
        other._cells[other._split] = lists.explode().drop_nulls().str.strip_chars()
        return other


def open_table(file: TextFile, pieces: Iterable[Piece], reading: Reading) -> Table:
    """Find a table's layout, and return it with its blocks of rows. Parquet ignores `pieces`."""
    if file.suffix == ".parquet":
        return read_parquet(file.name, reading.mapping)
    lines, mapping = whole_lines(pieces), reading.mapping
    top, chars = "", 0
    for piece in lines:
        top += piece.text
        text = piece.text.split("\n", max(0, mapping.skip_lines + 1 - piece.line))[-1]
        if chars or mapping.comments is False or _ROW_START.search(text):
            chars += len(text)
        if chars >= _TOP_CHARS or (chars and file.is_waiting()):
            break
    file.gather()
    blocks = chain([Piece(file.name, 1, top)], lines)
    if reader := reader_of(top):
        return reader(top, blocks, reading)
    layout = find_layout(top, reading)
    if len(layout.names) > MAX_COLUMNS:
        raise InputError(file.name, layout.line, f"the table has over {MAX_COLUMNS:,} columns")
    if not layout.cells:  # Only a line that looks like a comment can be a row, which raises.
        if any(len(block.lines) or block.faults for block in read_rows(blocks, layout, reading)):
            raise InputError(file.name, None, "there is no row at its top; give --skip-lines")
        return layout._replace(names=()), iter(())
    is_wordy = not any(map(str.isdigit, "".join(layout.cells)))
    if layout.delimiter == ANY and is_wordy and file.suffix in (".csv", ".tsv"):
        advice = "if it is the header, give --header --columns src,dst, or else --no-header"
        warning = f"{excerpt(','.join(layout.cells))} is read as an edge; {advice}"
        reading.warn(ProblemCode.DOUBTFUL_COLUMN, warning)
    return layout, read_rows(blocks, layout, reading)


def read_table(layout: Layout, blocks: Iterable[Block], reading: Reading) -> Iterator[Chunk]:
    writer = ChunkWriter(reading, layout.mapping)
    chunks = writer.chunks(_frames(layout, blocks, writer) if layout.names else ())
    return read_ahead(chunks, _CHUNKS_AHEAD) if Path(reading.file).is_file() else chunks


def _frames(layout: Layout, blocks: Iterable[Block], writer: ChunkWriter) -> Iterator[pl.DataFrame]:
    reading, mapping = writer.reading, layout.mapping
    header = Header(layout.names, mapping.model_copy(update={"delimiter": layout.delimiter}))
    try:
        rules = header.rules()
    except MappingError as error:
        raise InputError(reading.file, layout.line or None, str(error)) from None
    edges = [rule for rule in rules if "src" in rule.roles]
    if reading.is_dry_run and not any(rule.props or rule.takes_the_rest for rule in edges):
        return
    if mapping.sort_by_time and not any({"ts", "node"} & rule.roles.keys() for rule in rules):
        raise InputError(reading.file, None, "--sort-by-time needs a time; give --map ts=COLUMN")
    if mapping.parallel and any("op" in rule.roles for rule in edges):
        reading.note(None, "--parallel does not apply to a table with an op column")
    # If `src` was saved as `Src`, a query may well ask for `amount` where there is `Amount`.
    recased = [name for name in rules[0].props if name[0].isupper()]
    if recased and {"Src", "SRC", "Node", "NODE"} & set(rules[0].role_fields()):
        remark = f"properties keep the header's case, as in {recased[0]!r}"
        reading.note(layout.line, f"{remark}; to rename them, give --header --columns")

    readers: Readers = {}
    composites: dict[str, tuple[str, ...]] = {}
    for lines, columns, faults in blocks:
        fields = TableFields(header, columns, readers)
        fields.coverage, fields.cast = reading.coverage, reading.mapping.cast
        try:
            rows = write_all(rules, fields, None, writer.ids)
            if not mapping.rules:
                _check_composites(rules[0], fields, composites)
        except MappingError as error:
            raise error.at(reading.file, lines) from None
        writer.report(faults | {lines[row]: cause for row, cause in fields.faults.items()})
        if len(lines) and not (writer.has_rows or reading.is_dry_run):
            for warning in _warnings(rules, fields, reading):
                reading.warn(ProblemCode.DOUBTFUL_COLUMN, warning)
        rows = rows.select("ts", line=lines, event=step_of(rules)).drop_nulls("event")
        yield rows.filter(~pl.col("line").is_in(lines.gather(list(fields.faults)).implode()))


def _warnings(rules: list[CompiledRule], fields: TableFields, reading: Reading) -> Iterator[str]:
    """Yield signs that the first rows were read as the mapping says, but not as its user means."""
    for name in {name for rule in rules for name in rule.role_fields("node", "src", "dst")}:
        sample = fields.text(name).head(SAMPLE_CELLS)
        for cell in sample.filter(sample.str.contains(_RESPELLED)).head(1):
            digits = re.sub(r"[.,]0$|\D", "", cell)
            yield f"column {name!r}: ids are text, so {cell!r} is not the node {digits!r}"
    texts = (reader.name for reader in fields.readers.values() if reader.kind == "string")
    # Parquet calls a column text if its writer did not parse it, so only the user's word counts.
    is_meant = reading.mapping.cast.get if reading.file.endswith(".parquet") else fields.kind
    for name in filterfalse(is_meant, texts):
        sample = fields.text(name).replace(NULL_WORDS, None).drop_nulls().head(SAMPLE_CELLS)
        # Digits of one length are a code, such as a postcode.
        is_whole = sample.str.contains(INTEGER) & (sample.str.len_bytes().n_unique() > 1)
        yield from (f"column {name!r} {text}" for text in text_warnings(name, sample, is_whole))


def _check_composites(
    rule: CompiledRule, fields: TableFields, seen: dict[str, tuple[str, ...]]
) -> None:
    """Refuse Neo4j's composite ids where they collide, as (`aa`, `11`) and (`a`, `a11`) do."""
    if len(names := rule.role_fields("node")) > 1:
        wholes = render(rule.roles["node"], fields)
        for row, parts in enumerate(zip(*map(fields.text, names), strict=True)):
            if (whole := wholes[row]) and seen.setdefault(whole, parts) != parts:
                cause = f"{seen[whole]} and {parts} both make the id {whole!r}; give --id-separator"
                raise MappingError(f"{cause} with text that no part holds", row)
