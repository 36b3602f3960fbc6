"""Find at the top of a delimited file what parts its cells, and where its rows begin."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from fyke_server.ingest.files.errors import InputError, MappingError, excerpt
from fyke_server.ingest.files.header import Header
from fyke_server.ingest.files.reading import Reading
from fyke_server.ingest.files.text import COMMENT
from fyke_server.ingest.mapping.schema import BLANKS, Mapping

ANY = "any"  # The delimiter of a plain edge list, which may differ from line to line.
GAPS = {BLANKS: r"[ \t]+", ANY: r"[ \t]*[,;|][ \t]*|[ \t]+"}
MAX_COLUMNS = 16_384  # As in a spreadsheet. Each costs a call of Polars for every block of rows.

# Among equally good delimiters the first wins. Commas and spaces are the likeliest inside a cell.
_DELIMITERS = ("\t", ";", "|", ",", BLANKS)
_TOP_LINES = 30  # More than any title takes.
_NO_CELLS = re.compile(r'[\s,;|"]*|"?sep=."?')  # Excel names its delimiter in such a line.
_VALUE = re.compile(r"[-+($€£ ]*\d[\d.,:/ TZ+)-]*|NULL|null|\\N|NaN")  # No heading is one.
_COLUMN_NAME = re.compile(
    r"""[~:]? (?: src | source | from | start | origin | sender | payer | parent | caller | dst
                | dest | destination | target | to | end | receiver | recipient | payee | child
                | callee )
        (?: [ _.-]? (?: node | vertex | account | user ) )? (?: [ _.-]? id )?""",
    re.IGNORECASE | re.VERBOSE,
)


class Layout(NamedTuple):
    delimiter: str
    names: Sequence[str]
    mapping: Mapping  # With what the file says about itself.
    start: int = 1  # The first line that may be a row.
    line: int = 0  # Of the header, or else of the first row that is surely no comment.
    cells: Sequence[str] = ()  # Of that line.

    @property
    def has_header(self) -> bool:
        return 0 < self.line < self.start


class Line(NamedTuple):
    number: int
    text: str

    def cells(self, delimiter: str) -> list[str]:
        """Without the empty ones at the end, with which spreadsheets pad a row.

        Of too many cells it gives just enough to show that.
        """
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
    """`top` has the first row, if the file has any. Raises `InputError`."""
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
    # Nothing but a number shows that a row is no header, where the columns go by their numbers.
    is_wordy = by_number and not any(map(_VALUE.fullmatch, cells))
    if mapping.header is None and (is_wordy or may_be_header(rows, delimiter)):
        named = "--header" if names or by_number else "--map src=COLUMN --map dst=COLUMN,"
        cause = f"{excerpt(rows[0].text)} may be column names or a row; give {named} or --no-header"
        raise InputError(reading.file, line, cause)
    names = numbered if by_number else names or ["src", "dst"]
    return Layout(delimiter, names, mapping, start, line, cells)


def rows_of(top: str, mapping: Mapping) -> list[Line]:
    """The lines that have cells, and are surely no comments."""
    lines, keeps_all = _lines_of(top, mapping), mapping.comments is False
    return [line for line in lines if keeps_all or not re.match(COMMENT, line.text.lstrip() + " ")]


def likeliest_delimiter(rows: Sequence[Line], mapping: Mapping) -> str:
    """The one that gives most rows the width of `columns`, or else that parts most rows at all."""

    def score(delimiter: str) -> tuple[int, int]:
        widths = [len(row.cells(delimiter)) for row in rows]
        # Spaces part nearly any line, so they are the last resort.
        parted = sum(each > 1 for each in widths)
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
        found = [own for own in _DELIMITERS[:-1] if len(line.cells(own)) > 1]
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
            Header(cells, mapping).recipes()
    except MappingError as error:
        cause = f"{error}; with no header, give --columns"
    return InputError(reading.file, widest.number, cause)
