"""Cut delimited text into blocks of cells, and keep each row's line.

Polars reads the lines that are plainly one full row. Any other goes through the standard `csv`
reader, which unlike Polars' own can say where a row began, and go on after a bad one.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from fyke_server.ingest.files.errors import InputError, excerpt
from fyke_server.ingest.files.layout import (
    ANY,
    GAPS,
    Layout,
    Line,
    may_be_names,
    with_one_delimiter,
)
from fyke_server.ingest.files.reading import Reading
from fyke_server.ingest.files.text import COMMENT, Piece

# After a stray quote the rest of the file is one cell, which must not be held whole.
MAX_ROW_CHARS = 4 << 20

_PADDING = " \t\u00a0"
_COMMENT = re.compile(rf"[ \t]*{COMMENT}")
_QUOTING = 'write a quote as "", or give --no-quotes if quotes are plain text here'


class Block(NamedTuple):
    """Rows as columns of text, null where a cell is empty. `faults` are the lines left out."""

    lines: pl.Series
    columns: Sequence[pl.Series]
    faults: dict[int, str]


def read_rows(pieces: Iterable[Piece], layout: Layout, reading: Reading) -> Iterator[Block]:
    """Each piece must hold whole lines. Raises `InputError` for a line that reads two ways."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_CHARS))
    splitter = _Splitter(layout, reading)
    for piece in pieces:
        if text := piece.text.split("\n", max(0, layout.start - piece.line))[-1]:
            yield splitter.split(text, more=True)
    if splitter.held:
        yield splitter.split("", more=False)
    for remark, (first, count) in splitter.remarks.items():
        reading.note(first, remark + (f", and so were {count - 1:,} more" if count > 1 else ""))


class _Splitter:
    def __init__(self, layout: Layout, reading: Reading) -> None:
        self.held = ""  # The lines of a row whose quotes are still open.
        self.remarks: dict[str, tuple[int, int]] = {}  # Each with its first line and its count.
        self._layout, self._file, self._first = layout, reading.file, layout.start
        self._width, self._quotes = len(layout.names), layout.mapping.quotes is not False
        self._delimiter = "\t" if layout.delimiter in GAPS else layout.delimiter
        self._schema = dict.fromkeys(map(str, range(self._width)), pl.String)

    def split(self, text: str, *, more: bool) -> Block:
        text = self.held + text
        lines = pl.Series([text[:-1]]).str.split("\n").explode()
        parted, is_regular = self._classify(lines, has_quotes=self._quotes and '"' in text)
        odd = (~is_regular & (lines != "")).arg_true()
        texts = lines.to_list() if len(odd) else []
        rows, faults, spans = self._read_odd(texts, odd, more=more)
        if taken := [place for span in spans for place in span]:
            is_regular = is_regular.scatter(taken, False)
        frame = self._read_regular(parted.filter(is_regular))
        frame = frame.with_columns(line=is_regular.arg_true().cast(pl.Int64) + self._first)
        if rows:
            frame = pl.concat([frame, pl.DataFrame(rows, frame.schema, orient="row")]).sort("line")
        self._first += len(lines) - self.held.count("\n")

        cells = pl.exclude("line")
        if '"' in text or any(char in text for char in _PADDING.replace(self._delimiter, "")):
            frame = frame.with_columns(cells.str.strip_chars(_PADDING).replace("", None))
        # An empty row shows in its first cell, as does a header that `cat` has repeated.
        header = self._layout.cells if self._layout.has_header else [""]
        if frame["0"].is_in(header[:1]).fill_null(True).any():
            same = (pl.nth(at).eq_missing(name or None) for at, name in enumerate(header))
            is_header = pl.all_horizontal(same) & self._layout.has_header
            frame = frame.filter(~is_header & pl.any_horizontal(cells.is_not_null()))
        return Block(frame["line"], frame.drop("line").rechunk().get_columns(), faults)

    def _classify(self, lines: pl.Series, *, has_quotes: bool) -> tuple[pl.Series, pl.Series]:
        """The lines with a one-character delimiter, and which of them Polars may read."""
        gap = GAPS.get(self._layout.delimiter)
        is_regular = ~lines.str.contains(r"^[ \t]*[#%]|\x00") & self._delimiter.isascii()
        bare = lines = lines.str.strip_chars(" \t").str.replace_all(gap, "\t") if gap else lines
        if has_quotes and gap:
            is_regular &= ~lines.str.contains('"', literal=True)
        elif has_quotes:
            mark = rf"\x{{{ord(self._delimiter):x}}}"
            cell = f'(("[^"]*")+|[^"{mark}]*)'
            is_regular &= lines.str.contains(f"^{cell}({mark}{cell})*$")
            bare = lines.str.replace_all('"[^"]*"', "")
        is_full = bare.str.count_matches(self._delimiter, literal=True) == self._width - 1
        return lines, is_regular & is_full & (lines != "")

    def _read_regular(self, lines: pl.Series) -> pl.DataFrame:
        if not len(lines):
            return pl.DataFrame(schema=self._schema)
        # After a header, no text can pass for the start of a compressed file.
        header = pl.Series([self._delimiter.join(self._schema)])
        text = pl.concat([header, lines]).str.join("\n").cast(pl.Binary).item() + b"\n"
        quote = '"' if self._quotes else None
        return pl.read_csv(text, separator=self._delimiter, quote_char=quote, schema=self._schema)

    def _read_odd(
        self, texts: list[str], odd: Iterable[int], *, more: bool
    ) -> tuple[list[list[object]], dict[int, str], list[range]]:
        """The rows that start at these places, their faults, and the places that they run on to."""
        rows: list[list[object]] = []
        faults: dict[int, str] = {}
        spans: list[range] = []
        self.held = ""
        # A row that leaves a quote open before `failed_at` comes to the same error as the last did.
        # Reading on to find that out would make a file of such rows quadratic.
        failed_at, failure = 0, ""
        for at in odd:
            line = Line(self._first + at, texts[at])
            if (spans and at in spans[-1]) or self._is_comment(line):
                continue
            is_alone = at < failed_at or self._layout.delimiter in GAPS
            own = (texts[place] for place in range(at, at + 1 if is_alone else len(texts)))
            reader = csv.reader(
                (with_one_delimiter(text, self._layout.delimiter)[0] + "\n" for text in own),
                delimiter=self._delimiter,
                quoting=csv.QUOTE_MINIMAL if self._quotes else csv.QUOTE_NONE,
                skipinitialspace=True,
                strict=True,
            )
            try:
                cells = next(reader)
            except csv.Error as error:
                cause = "text follows a closing quote"
                if "end of data" in str(error):
                    cause = failure if at < failed_at else "a quote is never closed"
                    if more and not is_alone and sum(map(len, texts[at:])) < MAX_ROW_CHARS:
                        self.held = "\n".join(texts[at:]) + "\n"
                        return rows, faults, [*spans, range(at, len(texts))]
                if not is_alone:
                    failed_at, failure = at + reader.line_num - 1, cause
                # Only this line is lost: what followed it may be good rows.
                faults[line.number] = f"{cause} in {excerpt(line.text)}; {_QUOTING}"
                continue
            if reader.line_num > 1:
                spans.append(range(at, at + reader.line_num))
                self._check_span(line, texts[at + 1 : spans[-1].stop])
            if fault := self._misfit(line, cells):
                faults[line.number] = fault
            elif len(cells) >= self._width:
                rows.append([*(cell or None for cell in cells[: self._width]), line.number])
        return rows, faults, spans

    def _misfit(self, line: Line, cells: list[str]) -> str | None:
        joined, surplus = "".join(cells), "".join(cells[self._width :]).strip(_PADDING)
        if "\0" in joined:
            return "the row holds a zero byte; is --encoding needed?"
        if len(cells) < self._width and joined.strip(_PADDING):
            return f"{excerpt(line.text)} has {len(cells)} of {self._width} columns"
        if surplus and self._layout.delimiter == ANY and _COMMENT.match(cells[2] + " "):
            self._remark(line, "the end of this line was left out as a comment")
        elif surplus:
            advice = "put double quotes around a cell that holds the delimiter"
            return f"{excerpt(line.text)} has {len(cells)} columns, not {self._width}; {advice}"
        return None

    def _is_comment(self, line: Line) -> bool:
        layout = self._layout
        if not _COMMENT.match(line.text + " "):
            return False
        if layout.mapping.comments is not None:
            return layout.mapping.comments
        if layout.has_header and not re.match("[#%]( |$)", line.text):
            return False  # Spreadsheets do not quote a cell such as `#42`.
        first, *rest = line.cells(layout.delimiter)
        cells, is_above = [first.lstrip("#% "), *rest], line.number < layout.line
        width = len(cells) if layout.delimiter in GAPS else line.text.count(layout.delimiter) + 1
        could_be_row = cells[0] and self._width in (width, len(cells))
        if could_be_row and not (is_above and may_be_names(cells, layout.cells)):
            cause = "may be a comment or a row; give --comments or --no-comments"
            raise InputError(self._file, line.number, f"{excerpt(line.text)} {cause}")
        if could_be_row or not is_above:
            self._remark(line, "this line was left out as a comment")
        return True

    def _check_span(self, line: Line, rest: list[str]) -> None:
        """Two stray quotes would make one cell of all the rows between them."""
        if self._layout.mapping.quotes:
            return
        widths = [text.count(self._delimiter) + 1 for text in rest if text]
        is_full = line.text.count(self._delimiter) + 1 >= self._width
        if is_full and 2 * widths.count(self._width) > len(widths):
            cause = (
                f"a quote opens here and closes on line {line.number + len(rest)}, but the lines"
                " look like rows; give --no-quotes if they are, or --quotes if they are one cell"
            )
            raise InputError(self._file, line.number, cause)
        self._remark(line, "this row, whose quotes span several lines, was read as one")

    def _remark(self, line: Line, remark: str) -> None:
        first, count = self.remarks.get(remark, (line.number, 0))
        self.remarks[remark] = first, count + 1
