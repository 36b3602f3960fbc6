"""Find the layout of delimited text, and cut its rows into cells, keeping each row's line.

Polars reads the regular lines, which are plainly one full row. Odd lines go through the standard
`csv` reader, which unlike Polars can say where a row began, and go on after a bad one.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from fyke_server.ingest.errors import InputError, MappingError, excerpt
from fyke_server.ingest.files.header import Header
from fyke_server.ingest.files.reading import Reading
from fyke_server.ingest.mapping.schema import BLANKS, Mapping
from fyke_server.ingest.text import COMMENT, Piece

ANY = "any"  # The delimiter of a plain edge list, which may differ from line to line.
GAPS = {BLANKS: r"[ \t]+", ANY: r"[ \t]*[,;|][ \t]*|[ \t]+"}
MAX_COLUMNS = 16_384  # As in a spreadsheet. Each costs a call of Polars for every block of rows.

# Among equally good delimiters the first wins. Commas and spaces are the likeliest inside a cell.
_DELIMITERS = ("\t", ";", "|", ",", BLANKS)
_TOP_LINES = 30  # More than any title takes.
_NO_CELLS = re.compile(r'[\s,;|"]*|"?sep=."?')  # Excel names its delimiter in such a line.
_VALUE = re.compile(r"[-+($€£ ]*\d[\d.,:/ TZ+)-]*|NULL|null|\\N|NaN")  # Data, never a heading.
_COLUMN_NAME = re.compile(
    r"""[~:]? (?: src | source | from | start | origin | sender | payer | parent | caller | dst
                | dest | destination | target | to | end | receiver | recipient | payee | child
                | callee )
        (?: [ _.-]? (?: node | vertex | account | user ) )? (?: [ _.-]? id )?""",
    re.IGNORECASE | re.VERBOSE,
)

# After a stray quote the rest of the file is one cell, which must not be held whole.
MAX_ROW_CHARS = 4 << 20

_PADDING = " \t\u00a0"
_COMMENT = re.compile(rf"[ \t]*{COMMENT}")
_QUOTING = 'write a quote as "", or give --no-quotes if quotes are plain text here'


class Layout(NamedTuple):
    delimiter: str
    names: Sequence[str]
    mapping: Mapping  # The user's mapping, over what the file declares about itself.
    start: int = 1  # The first line that may be a row.
    line: int = 0  # The header's line, or else that of the first row that is surely no comment.
    cells: Sequence[str] = ()  # The cells of that line.

    @property
    def has_header(self) -> bool:
        return 0 < self.line < self.start


class Line(NamedTuple):
    number: int
    text: str

    def cells(self, delimiter: str) -> list[str]:
        """Split the line, less the empty cells that pad its end, into `MAX_COLUMNS` + 1 at most."""
        text, delimiter = with_one_delimiter(self.text, delimiter)
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # A cell too long to be a name.
            cells = text.split(delimiter)
        cells = list(map(str.strip, cells))
        while cells and not cells[-1]:
            cells.pop()
        return cells[: MAX_COLUMNS + 1]


def with_one_delimiter(line: str, delimiter: str) -> tuple[str, str]:
    """Put a tab for each gap outside quotes, since a CSV reader takes a single character."""
    if delimiter not in GAPS:
        return line, delimiter
    return re.sub(f'("[^"]*")|{GAPS[delimiter]}', lambda at: at[1] or "\t", line.strip()), "\t"


def find_layout(top: str, reading: Reading) -> Layout:
    """Work out the layout from `top`, text that includes the first row. Raises `InputError`."""
    mapping = reading.mapping
    lines = _lines_of(top, mapping)
    rows = rows_of(top, mapping)[:_TOP_LINES]
    if not (mapping.columns or mapping.header is False):
        # A header may start with '#', as the name of a column of row numbers.
        marked = [line for line in lines if re.match(r"#[,;|\t]", line.text)]
        if layout := _under_header(sorted({*rows, *marked[:_TOP_LINES]}), reading):
            return layout

    is_edge_list = mapping.given <= {"comments", "quotes"}
    delimiter = ANY if is_edge_list else likeliest_delimiter(rows or lines, mapping)
    names, start = mapping.columns, lines[0].number if lines else mapping.skip_lines + 1
    if not rows:
        return Layout(delimiter, names or ["src", "dst"], mapping, start, start + top.count("\n"))
    line, cells = rows[0].number, rows[0].cells(delimiter)
    same = [cell.casefold() for cell in cells] == [name.casefold() for name in names]
    if names and (mapping.header or (same and mapping.header is None)):
        return Layout(delimiter, names, mapping, line + 1, line, cells)
    numbered = [f"column{place}" for place in range(1, len(cells) + 1)]
    by_number = not names and Header(numbered, mapping).fits()
    is_pair = len(cells) <= 2 or (is_edge_list and re.match(COMMENT, cells[2] + " "))
    if not (names or by_number) and (not is_pair or mapping.header or mapping.map or mapping.rules):
        raise _unnamed(rows, reading)
    # Where columns are chosen by number, only a numeric cell shows that the first row is no header.
    is_wordy = by_number and not any(map(_VALUE.fullmatch, cells))
    if mapping.header is None and (is_wordy or may_be_header(rows, delimiter)):
        named = "--header" if names or by_number else "--map src=COLUMN --map dst=COLUMN,"
        cause = f"{excerpt(rows[0].text)} may be column names or a row; give {named} or --no-header"
        raise InputError(reading.file, line, cause)
    names = numbered if by_number else names or ["src", "dst"]
    return Layout(delimiter, names, mapping, start, line, cells)


def rows_of(top: str, mapping: Mapping) -> list[Line]:
    """Return the lines that have cells and are surely no comments."""
    lines, keeps_all = _lines_of(top, mapping), mapping.comments is False
    return [line for line in lines if keeps_all or not re.match(COMMENT, line.text.lstrip() + " ")]


def likeliest_delimiter(rows: Sequence[Line], mapping: Mapping) -> str:
    """Choose the delimiter that gives most rows the width of `columns`, or else splits most."""

    def score(delimiter: str) -> tuple[int, int]:
        widths = [len(row.cells(delimiter)) for row in rows]
        # Spaces part nearly any line, so they are the last resort.
        parted = sum(width > 1 for width in widths)
        parted = parted if delimiter != BLANKS else (parted + 1) // 2
        return widths.count(len(mapping.columns)), parted

    return mapping.delimiter or max(_DELIMITERS, key=score)


def may_be_header(rows: Sequence[Line], delimiter: str) -> bool:
    first, *rest = (row.cells(delimiter) for row in rows[:2])
    return may_be_names(first, rest[0] if rest else ())


def may_be_names(cells: Sequence[str], below: Sequence[str]) -> bool:
    if any(map(_VALUE.fullmatch, cells)):
        return False
    above_numbers = any(map(_VALUE.fullmatch, below[: len(cells)]))
    return above_numbers or sum(bool(_COLUMN_NAME.fullmatch(cell)) for cell in cells) >= 2


def _lines_of(top: str, mapping: Mapping) -> list[Line]:
    numbered = enumerate(top.split("\n")[mapping.skip_lines :], mapping.skip_lines + 1)
    return [Line(number, text) for number, text in numbered if not _NO_CELLS.fullmatch(text)]


def _under_header(lines: Sequence[Line], reading: Reading) -> Layout | None:
    """Find the line that names the needed columns. Only narrower lines above it are titles."""
    mapping = reading.mapping
    for titles, line in enumerate(lines):
        # A line with no other delimiter is parted at its spaces, unless it is a single heading.
        found = [mark for mark in _DELIMITERS[:-1] if len(line.cells(mark)) > 1]
        found += [] if re.search("[,;|]", line.text) else [BLANKS, ","]
        for delimiter in [mapping.delimiter] if mapping.delimiter else found:
            cells = line.cells(delimiter)
            widths = (sum(map(bool, title.cells(delimiter))) for title in lines[:titles])
            if not Header(cells, mapping).fits() or any(width >= len(cells) for width in widths):
                continue
            # Any row has the columns that the mapping gives by number.
            is_sure = mapping.header or not Header([""] * len(cells), mapping).fits()
            is_sure = is_sure or any(map(str.isidentifier, {*cells} & {*mapping.map.values()}))
            if not (is_sure or may_be_header(lines[titles:], delimiter)):
                continue
            if titles:
                reading.note(line.number, "this is the header; the lines above it were left out")
            elif not is_sure:
                reading.note(line.number, "this is the header; if not, give --no-header")
            if len(cells) == 1:
                delimiter = mapping.delimiter or ","
            return Layout(delimiter, cells, mapping, line.number + 1, line.number, cells)
    return None


def _unnamed(rows: Sequence[Line], reading: Reading) -> InputError:
    mapping = reading.mapping
    delimiter = likeliest_delimiter(rows, mapping)
    for row in rows[1:]:
        if Header(row.cells(delimiter), mapping).fits():
            cause = f"if this line is the header, give --skip-lines {row.number - 1}"
            return InputError(reading.file, row.number, cause)
    widest = max(rows, key=lambda row: len(row.cells(delimiter)))
    cells = widest.cells(delimiter)
    example = ",".join(["src", "dst", *(f"c{place}" for place in range(3, len(cells) + 1))])
    cause = (
        f"{excerpt(widest.text)} has {len(cells)} columns, and no header names them;"
        f" give --map src=1 --map dst=2, or name them, as in --columns {example}"
    )
    try:
        if mapping.header is not False and not any(map(_VALUE.fullmatch, cells)):
            Header(cells, mapping).rules()
    except MappingError as error:
        cause = f"{error}; with no header, give --columns"
    return InputError(reading.file, widest.number, cause)


class Block(NamedTuple):
    """Rows as columns of text, null for an empty cell. `faults` has the causes of bad lines."""

    lines: pl.Series
    columns: Sequence[pl.Series]
    faults: dict[int, str]


def read_rows(pieces: Iterable[Piece], layout: Layout, reading: Reading) -> Iterator[Block]:
    """Cut pieces of whole lines into blocks. Raises `InputError` for a line that reads two ways."""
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
        """Give the lines a one-character delimiter, and mark the regular ones."""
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
        # With a header in front, Polars cannot mistake the text for the start of a compressed file.
        header = pl.Series([self._delimiter.join(self._schema)])
        text = pl.concat([header, lines]).str.join("\n").cast(pl.Binary).item() + b"\n"
        quote = '"' if self._quotes else None
        return pl.read_csv(text, separator=self._delimiter, quote_char=quote, schema=self._schema)

    def _read_odd(
        self, texts: list[str], odd: Iterable[int], *, more: bool
    ) -> tuple[list[list[object]], dict[int, str], list[range]]:
        """Read the rows that start at `odd`. Return rows, faults, and multi-line spans."""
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
            row_lines = (texts[place] for place in range(at, at + 1 if is_alone else len(texts)))
            reader = csv.reader(
                (with_one_delimiter(text, self._layout.delimiter)[0] + "\n" for text in row_lines),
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
        """Refuse a quoted cell whose lines look like rows: two stray quotes would swallow them."""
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
