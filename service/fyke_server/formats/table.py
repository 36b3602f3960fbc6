"""Read a table's rows as events: one a row by its flags, or several by a mapping's rules."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.formats.chunk import Chunk
from fyke_server.formats.conversion import Converted, Converter
from fyke_server.formats.doubts import doubt_of_ids, doubt_of_text
from fyke_server.formats.errors import InputError, MappingError, excerpt
from fyke_server.formats.layout import ANY, MAX_COLUMNS, Layout, find_layout
from fyke_server.formats.mapped.fields import Columns, TableFields
from fyke_server.formats.mapped.recipes import recipes_of
from fyke_server.formats.mapped.writing import step_of, write_all
from fyke_server.formats.parquet import read_parquet
from fyke_server.formats.published import reader_of
from fyke_server.formats.reading import Reading
from fyke_server.formats.roles import has_column, missing_columns, plan_columns
from fyke_server.formats.rows import Block, read_rows
from fyke_server.formats.steps import Steps
from fyke_server.formats.text import Piece, TextFile, gathered, joined, whole_lines
from fyke_server.threads import ahead

_TOP_CHARS = 256 << 10  # Where a header is looked for.
_ROW_START = re.compile(r'(?m)^[ \t,;|"]*+(%\w|[^\s#%])')
_CHUNKS_AHEAD = 16  # Those of a whole block of rows, or the next would be begun too late.


def open_table(
    file: TextFile, pieces: Iterable[Piece], reading: Reading
) -> tuple[Layout, Iterator[Block]]:
    """`pieces` are the text of the file, which Parquet has no need of."""
    if file.suffix == ".parquet":
        return read_parquet(file.name, reading.mapping)
    lines, mapping = whole_lines(pieces), reading.mapping
    head, chars = [Piece(file.name, 1, "")], 0
    for piece in lines:
        head.append(piece)
        text = piece.text.split("\n", max(0, mapping.skip_lines + 1 - piece.line))[-1]
        if chars or mapping.comments is False or _ROW_START.search(text):
            chars += len(text)
        if chars >= _TOP_CHARS or (chars and file.is_waiting()):
            break
    top = joined(head)
    blocks = chain([top], map(joined, gathered(lines, lambda own: len(own.text), file.is_waiting)))
    if reader := reader_of(top.text):
        return reader(top.text, blocks, reading)
    layout = find_layout(top.text, reading)
    if len(layout.names) > MAX_COLUMNS:
        raise InputError(file.name, layout.line, f"the table has over {MAX_COLUMNS:,} columns")
    if not layout.cells:  # Only a line that looks like a comment can be a row, which raises.
        if any(len(block.lines) or block.faults for block in read_rows(blocks, layout, reading)):
            raise InputError(file.name, None, "there is no row at its top; give --skip-lines")
        return layout._replace(names=()), iter(())
    is_wordy = not any(map(str.isdigit, "".join(layout.cells)))
    if layout.delimiter == ANY and is_wordy and file.suffix in (".csv", ".tsv"):
        advice = "if it is the header, give --header --columns src,dst, or else --no-header"
        doubt = f"{excerpt(','.join(layout.cells))} is read as an edge; {advice}"
        reading.doubt(ProblemCode.DOUBTFUL_COLUMN, doubt)
    return layout, read_rows(blocks, layout, reading)


def read_table(layout: Layout, blocks: Iterable[Block], reading: Reading) -> Iterator[Chunk]:
    if not layout.names:
        return iter(())
    for name in {*reading.mapping.cast, *reading.mapping.map.values()}:
        reading.coverage.note_field(name, 1, had=has_column(layout.names, name))
    steps = Steps(reading, layout.mapping)
    chunks = steps.chunks(_frames(layout, blocks, steps))
    return ahead(chunks, _CHUNKS_AHEAD) if Path(reading.file).is_file() else chunks


def _frames(layout: Layout, blocks: Iterable[Block], steps: Steps) -> Iterator[pl.DataFrame]:
    try:
        table = (_ByRules if layout.mapping.rules else _ByFlags)(layout, steps)
    except MappingError as error:
        raise steps.stop(error, layout.line or None) from None
    if steps.reading.is_rehearsal and not table.has_edges_with_properties:
        return
    for lines, columns, faults in blocks:
        try:
            frame, bad = table.convert(columns) if len(lines) else (None, {})
        except MappingError as error:
            raise steps.stop(error, None if error.row is None else lines[error.row]) from None
        steps.report(faults | {lines[row]: cause for row, cause in bad.items()})
        if frame is not None:
            yield frame.with_columns(line=lines.gather(frame["row"])).drop_nulls("event")


class _ByFlags:
    def __init__(self, layout: Layout, steps: Steps) -> None:
        mapping, self._steps, self._is_checked = layout.mapping, steps, False
        self._plan = plan = plan_columns(layout.names, mapping)
        self.has_edges_with_properties = "src" in plan.roles and bool(plan.properties)
        if mapping.sort_by_time and not {"ts", "node"} & set(plan.roles):
            raise MappingError("--sort-by-time needs a time; give --map ts=COLUMN")
        if mapping.parallel and {"op", "src"} <= set(plan.roles):
            steps.reading.note(None, "--parallel does not apply to a table with an op column")
        # If `src` was saved as `Src`, a query may well ask for `amount` where there is `Amount`.
        names = [(role, plan.names[column]) for role, column in plan.roles.items()]
        recased = [own.name for own in plan.properties if own.name[0].isupper()]
        if recased and any(name != role and name.lower() == role for role, name in names):
            remark = f"properties keep the header's case, as in {recased[0]!r}"
            steps.reading.note(layout.line, f"{remark}; to rename them, give --header --columns")
        comma_likely = layout.delimiter == ";"
        self._converter = Converter(plan, mapping, comma_likely=comma_likely, ids=steps.ids)

    def convert(self, columns: Sequence[pl.Series]) -> Converted:
        rows, faults = self._converter.convert(columns, None)
        if not (self._is_checked or self._steps.reading.is_rehearsal):
            self._is_checked = True
            for doubt in filter(None, self._doubts(columns)):
                self._steps.reading.doubt(ProblemCode.DOUBTFUL_COLUMN, doubt)
        return Converted(self._steps.ids.assign(_good(rows, faults)), faults)

    def _doubts(self, columns: Sequence[pl.Series]) -> Iterator[str | None]:
        for role, at in self._plan.roles.items():
            if role in ("node", "src", "dst"):
                yield doubt_of_ids(self._plan.names[at], columns[at])
        for own, reader in self._converter.readers:
            if reader.kind == "string" and not own.is_declared:
                yield doubt_of_text(own.name, columns[own.column])


class _ByRules:
    def __init__(self, layout: Layout, steps: Steps) -> None:
        if missing := missing_columns(layout.names, layout.mapping):
            raise MappingError(missing)
        self._steps, self._recipes = steps, recipes_of(layout.mapping)
        self._columns = Columns(layout.names, layout.mapping, comma_likely=layout.delimiter == ";")
        self.has_edges_with_properties = any(rule.props for rule in layout.mapping.edges)

    def convert(self, columns: Sequence[pl.Series]) -> Converted:
        fields = TableFields(self._columns, columns)
        fields.coverage = self._steps.reading.coverage
        rows = write_all(self._recipes, fields, None, self._steps.ids)
        rows = rows.select("ts", event=step_of(self._recipes))
        return Converted(_good(rows, fields.faults), fields.faults)


def _good(rows: pl.DataFrame, faults: dict[int, str]) -> pl.DataFrame:
    rows = rows.with_row_index("row")
    return rows.filter(~pl.col("row").is_in(list(faults))) if faults else rows
