"""Read a table's rows as events, and deal with the bad ones as the user asked."""

import hashlib
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import polars as pl

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.conversion import Converter
from fyke_server.formats.errors import InputError, MappingError
from fyke_server.formats.layout import Layout
from fyke_server.formats.repeats import Repeats
from fyke_server.formats.roles import Plan, plan_columns
from fyke_server.formats.rows import Block
from fyke_server.formats.sorting import sort_by_time

# As milliseconds these are a few weeks of 1970. As seconds they are 1973 to 2096.
_LIKELY_SECONDS = range(10**8, 4 * 10**9)


class Table:
    """`say` is told what the user should know: rows skipped, and doubts that stop nothing."""

    def __init__(self, file: str, layout: Layout, say: Callable[[str], None]) -> None:
        self._file = file
        self._layout = layout
        self._mapping = layout.mapping
        self._say = say
        self._skipped = 0
        try:
            self._plan = plan_columns(layout.names, layout.mapping)
        except MappingError as error:
            raise InputError(file, layout.line or None, str(error)) from None

    def read(self, blocks: Iterable[Block], chunk_bytes: int, repeats: Repeats) -> Iterator[Chunk]:
        if self._layout.titles:
            self._note(self._layout.line, "this is the header; the lines above it were left out")
        if recased := _recased(self._plan):
            self._note(
                self._layout.line,
                f"properties keep the header's case, as in {recased!r};"
                " to rename them, give --header --columns",
            )
        for name in self._plan.unused_casts:
            self._note(None, f"there is no column {name!r} here for --cast")
        frames = self._frames(blocks, repeats)
        reordered = self._mapping.sort_by_time and "ts" in self._plan.roles
        if self._mapping.sort_by_time and not reordered and "node" not in self._plan.roles:
            raise InputError(self._file, None, "--sort-by-time needs a time; give --map ts=COLUMN")
        for frame in sort_by_time(self._file, frames) if reordered else frames:
            # About twice the text of the other formats, whose JSON also outgrows its source.
            number = frame["event"].str.len_bytes().cast(pl.Int64).cum_sum() // (2 * chunk_bytes)
            start = 0
            for length in number.rle().struct.field("len"):
                part, start = frame.slice(start, length), start + length
                text = part["event"].str.join("").cast(pl.Binary).item()
                yield Chunk(self._file, part["line"].to_list(), text, reordered)
        if self._skipped:
            rows = "1 bad row" if self._skipped == 1 else f"{self._skipped:,} bad rows"
            self._note(None, f"skipped {rows}")

    def _frames(self, blocks: Iterable[Block], repeats: Repeats) -> Iterator[pl.DataFrame]:
        converter = Converter(self._plan, self._mapping, comma_likely=self._layout.delimiter == ";")
        origin = _origin(self._file)
        unit_in_doubt = not (self._mapping.time_unit or self._mapping.time_format)
        for lines, columns, faults in blocks:
            if not len(lines):
                self._report(faults)
                continue
            places = origin + lines.cast(pl.String) if self._mapping.parallel else None
            try:
                frame, bad = converter.convert(columns, places)
            except MappingError as error:
                line = None if error.row is None else lines[error.row]
                raise InputError(self._file, line, str(error)) from None
            faults |= {lines[row]: cause for row, cause in bad.items()}
            self._report(faults)
            frame = frame.with_columns(line=lines)
            if bad:
                frame = frame.filter(~pl.col("line").is_in(list(faults)))
            if unit_in_doubt and len(times := frame["ts"].drop_nulls()):
                unit_in_doubt = False
                if times[0] in _LIKELY_SECONDS:
                    self._note(None, "the times fall in 1970; for seconds, give --time-unit s")
            if places is None:
                repeats.add(frame["identity"].drop_nulls().to_numpy().tobytes())
            if len(frame):
                yield frame

    def _report(self, faults: dict[int, str]) -> None:
        for line, cause in sorted(faults.items()):
            if not self._mapping.skip_bad_rows:
                raise InputError(self._file, line, f"{cause} (--skip-bad-rows leaves it out)")
            self._skipped += 1
            self._note(line, f"skipped: {cause}")

    def _note(self, line: int | None, text: str) -> None:
        self._say(str(InputError(self._file, line, text)))


def _recased(plan: Plan) -> str | None:
    """If `src` was saved as `Src`, a query may well ask for `amount` where there is `Amount`."""
    names = [(role, plan.names[column]) for role, column in plan.roles.items()]
    if not any(name != role and name.lower() == role for role, name in names):
        return None
    return next((own.name for own in plan.properties if own.name[0].isupper()), None)


def _origin(file: str) -> str:
    """The start of `parallel` ids. They repeat for the same file only, and never for a pipe."""
    path = Path(file).resolve()
    if not path.is_file():
        return f"pipe@{secrets.token_hex(6)}:"
    name = os.fsencode(path.name).decode(errors="replace")
    return f"{name}@{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}:"
