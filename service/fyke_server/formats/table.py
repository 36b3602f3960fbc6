"""Read a table's rows as events: one a row by its flags, or several by a mapping's rules."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import polars as pl

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.conversion import Converted, Converter
from fyke_server.formats.doubts import doubts_of_cells
from fyke_server.formats.errors import InputError, MappingError
from fyke_server.formats.layout import Layout
from fyke_server.formats.mapped.fields import Columns, TableFields
from fyke_server.formats.mapped.recipes import recipes_of
from fyke_server.formats.mapped.writing import step_of, write_all
from fyke_server.formats.repeats import Repeats
from fyke_server.formats.roles import Plan, find_column, missing_columns, plan_columns
from fyke_server.formats.rows import Block
from fyke_server.formats.steps import Steps
from fyke_server.threads import ahead

_Convert = Callable[[Sequence[pl.Series], pl.Series | None], Converted]
_CHUNKS_AHEAD = 16  # Those of a whole block of rows, or the next would be begun too late.


class Table:
    """`origin` is the start of its ids under `parallel`."""

    def __init__(
        self, file: str, layout: Layout, say: Callable[[str], None], origin: str, repeats: Repeats
    ) -> None:
        self._file, self._layout, self._origin, self._repeats = file, layout, origin, repeats
        self._mapping = layout.mapping
        self._unchecked: Plan | None = None  # Until the first rows have been looked at.
        self._steps = Steps(file, self._mapping, say)
        if layout.titles:
            self._steps.note(layout.line, "this is the header; the lines above it were left out")
        try:
            self._convert = self._by_rules() if self._mapping.rules else self._by_flags()
            for name in self._mapping.cast:
                if find_column(layout.names, name) is None:
                    self._steps.note(None, f"there is no column {name!r} here for --cast")
        except MappingError as error:
            raise InputError(file, layout.line or None, str(error)) from None

    def read(self, blocks: Iterable[Block], chunk_bytes: int) -> Iterator[Chunk]:
        chunks = self._steps.chunks(self._frames(blocks), chunk_bytes)
        return ahead(chunks, _CHUNKS_AHEAD) if Path(self._file).is_file() else chunks

    def _by_flags(self) -> _Convert:
        plan = self._unchecked = plan_columns(self._layout.names, self._mapping)
        if recased := _recased(plan):
            self._steps.note(
                self._layout.line,
                f"properties keep the header's case, as in {recased!r};"
                " to rename them, give --header --columns",
            )
        if self._mapping.sort_by_time and not {"ts", "node"} & set(plan.roles):
            raise InputError(self._file, None, "--sort-by-time needs a time; give --map ts=COLUMN")
        return Converter(plan, self._mapping, comma_likely=self._layout.delimiter == ";").convert

    def _by_rules(self) -> _Convert:
        names, recipes = self._layout.names, recipes_of(self._mapping)
        if missing := missing_columns(names, self._mapping):
            raise MappingError(missing)
        columns = Columns(names, self._mapping, comma_likely=self._layout.delimiter == ";")

        def convert(cells: Sequence[pl.Series], places: pl.Series | None) -> Converted:
            fields = TableFields(columns, cells)
            rows = write_all(recipes, fields, places, self._repeats)
            return Converted(rows.select("ts", event=step_of(recipes)), fields.faults)

        return convert

    def _frames(self, blocks: Iterable[Block]) -> Iterator[pl.DataFrame]:
        for lines, columns, faults in blocks:
            if not len(lines):
                self._steps.report(faults)
                continue
            places = self._origin + lines.cast(pl.String) if self._mapping.parallel else None
            try:
                frame, bad = self._convert(columns, places)
            except MappingError as error:
                line = None if error.row is None else lines[error.row]
                raise InputError(self._file, line, str(error)) from None
            faults |= {lines[row]: cause for row, cause in bad.items()}
            self._steps.report(faults)
            frame = frame.with_columns(line=lines)
            if bad:
                frame = frame.filter(~pl.col("line").is_in(list(faults)))
            for doubt in doubts_of_cells(self._unchecked, columns) if self._unchecked else ():
                self._steps.note(None, doubt)
            self._unchecked = None
            if places is None and "identity" in frame:
                self._repeats.add(array("Q", frame["identity"].drop_nulls().to_list()).tobytes())
            yield frame.drop_nulls("event")


def _recased(plan: Plan) -> str | None:
    """If `src` was saved as `Src`, a query may well ask for `amount` where there is `Amount`."""
    names = [(role, plan.names[column]) for role, column in plan.roles.items()]
    if not any(name != role and name.lower() == role for role, name in names):
        return None
    return next((own.name for own in plan.properties if own.name[0].isupper()), None)
