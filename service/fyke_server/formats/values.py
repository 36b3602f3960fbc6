"""Read a column of text as property values, and write each as JSON. Unreadable cells give null."""

import json

import polars as pl

from fyke_server.formats.errors import MappingError
from fyke_server.formats.mapping import DecimalMark, Kind, Mapping, time_unit_of
from fyke_server.formats.times import explain_time, read_counts, read_times

SAMPLE_CELLS = 1000  # How many of a column's first values decide its kind.
LIST_SEPARATOR = ";"

_ESCAPES = {char: json.dumps(char)[1:-1] for char in [*map(chr, range(32)), '"', "\\"]}
_BOOLEAN = r"(?i)^(true|false)$"
_SPACES = " '\u00a0\u202f\u2019"  # These part thousands whichever the decimal mark is.
# Digits that a number would not keep: a leading zero or plus, or an IP address.
_CODE = r"^(-?0[0-9]+|\+[0-9 ]{7,}|[0-9]{1,3}(\.[0-9]{1,3}){3})$"
_INTEGER = r"^[+-]?[0-9]+$"
_PLAIN = r"^-?(0|[1-9][0-9]{0,17})$"
_PLAIN_FRACTION = r"^-?(0|[1-9][0-9]{0,17})\.[0-9]+$"


def _number_pattern(mark: str, thousands: str) -> str:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{thousands}{_SPACES}][0-9]{{3}})+"
    return rf"^[+-]?(({whole})([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def has_any(cells: pl.Series, letters: str) -> bool:
    """Whether some cell has one of these ASCII letters. A search of each cell is far slower."""
    text: bytes = cells.str.join("").cast(pl.Binary).item()
    return len(text.translate(None, letters.encode())) < len(text)


def without_nulls(cells: pl.Series, mapping: Mapping) -> pl.Series:
    """Empty the cells that mean no value. Ids must not pass through here, since `NA` may be one."""
    return cells.set(cells.is_in(mapping.null).fill_null(False), None) if mapping.null else cells


def escaped(cells: pl.Series) -> pl.Series:
    """As they stand between the quotes of a JSON string."""
    if has_any(cells, "".join(_ESCAPES)):
        return cells.str.replace_many(list(_ESCAPES), list(_ESCAPES.values()))
    return cells


def json_text(cells: pl.Series) -> pl.Series:
    quoted = pl.concat_str(pl.lit('"'), escaped(cells), pl.lit('"'))
    return pl.select(quoted.alias(cells.name)).to_series()


def json_list(items: pl.Series, lengths: pl.Series) -> pl.Series:
    """Gather the JSON of items into lists of these lengths. One null item makes its list null."""
    rows = pl.int_range(len(lengths), eager=True).repeat_by(lengths).explode()
    lists = pl.DataFrame({"row": rows, "item": items}).group_by("row", maintain_order=True)
    return "[" + lists.agg("item")["item"].list.join(",", ignore_nulls=False) + "]"


def unscaled(cells: pl.Series) -> pl.Series:
    """The digits of a decimal from Kafka Connect: base64 of big-endian two's complement."""
    digits = cells.str.decode("base64", strict=False).bin.encode("hex")
    digits = digits.set(~digits.str.len_bytes().is_between(2, 32).fill_null(False), None)
    is_negative = digits.str.contains("^[89a-f]").fill_null(False)
    padded = digits.str.pad_start(32, "f").zip_with(is_negative, digits.str.pad_start(32, "0"))
    return (
        padded.str.decode("hex").bin.reinterpret(dtype=pl.Int128, endianness="big").cast(pl.String)
    )


class ValueReader:
    """Reads one column, block after block. What it learns from one block holds for the rest."""

    def __init__(
        self,
        name: str,
        kind: Kind | None,
        mapping: Mapping,
        *,
        comma_likely: bool = False,
        stops: bool = True,
    ) -> None:
        self._mapping, self._stops = mapping, stops
        self._name = name
        self._kind = kind
        self._inferred = kind is None
        self._mark = mapping.decimal
        self._comma_likely = comma_likely

    @property
    def expected(self) -> str:
        """What is wrong with a cell that gave null."""
        if self._kind == "time":
            return explain_time(self._mapping)
        kind = "number" if self._inferred and self._kind != "bool" else self._kind
        marked = " with a decimal comma" if self._mark == "," else ""
        return (
            f"is no {kind}{marked}; give --cast {self._name}=string if the column is text,"
            " or --null with a cell that means no value"
        )

    def read(self, cells: pl.Series) -> pl.Series:
        if cells.null_count() == len(cells):
            return cells
        if self._kind is None:
            self._kind = _kind_of(cells.drop_nulls().head(SAMPLE_CELLS))
            if self._kind == "float":  # The marks in `1,200` and `1 200` may only part thousands.
                numbers = self._plain(cells).drop_nulls().head(SAMPLE_CELLS)
                self._kind = "int" if numbers.str.contains(_INTEGER).all() else "float"
        if not self._kind.endswith("[]"):
            return self._scalars(cells, self._kind)
        lists = cells.fill_null("").str.split(LIST_SEPARATOR)
        try:
            items = self._scalars(lists.explode().str.strip_chars(), self._kind[:-2])
        except MappingError as error:
            row = (lists.list.len().cum_sum() > error.row).arg_true()[0]
            raise MappingError(str(error), row) from None
        return json_list(items, lists.list.len()).set(cells.is_null(), None)

    def _scalars(self, cells: pl.Series, kind: str) -> pl.Series:
        if kind == "string":
            return json_text(cells)
        if kind == "time":
            return read_times(cells, self._mapping, stops=self._stops).cast(pl.String)
        if unit := time_unit_of(kind):
            return read_counts(cells, unit).cast(pl.String)
        if kind.startswith("decimal("):
            scale = int(kind.removeprefix("decimal(")[:-1])
            return unscaled(cells) + (f"e{-scale}" if scale else "")
        if kind == "bool":
            words = {"true": "true", "false": "false", "1": "true", "0": "false"}
            return cells.str.to_lowercase().replace_strict(words, default=None)
        if kind == "int" and cells.str.contains(_PLAIN).all():
            return cells
        if kind == "float" and self._mark == "." and cells.str.contains(_PLAIN_FRACTION).all():
            return cells
        plain = self._plain(cells)
        integers = plain.cast(pl.Int64, strict=False).cast(pl.String)
        if kind == "int" and not self._inferred:
            return integers
        numbers = plain.cast(pl.Float64, strict=False)
        floats = numbers.set(~numbers.is_finite().fill_null(True), None).cast(pl.String)
        if not self._inferred:
            return floats
        # A column that was not declared must not lose a digit of any later cell.
        whole = plain.str.contains(_INTEGER if kind == "int" else r"^[+-]?[0-9]{16,}$")
        return integers.zip_with(whole.fill_null(False), floats).set(_is_code(cells), None)

    def _plain(self, cells: pl.Series) -> pl.Series:
        """The numbers, with a decimal point and nothing between thousands."""
        self._mark = self._mark or self._mark_of(cells)
        mark = self._mark or "."
        numbers = cells.set(~cells.str.contains(_NUMBER[mark]).fill_null(True), None)
        if mark == ",":
            return numbers.str.replace_all(f"[.{_SPACES}]", "").str.replace(",", ".", literal=True)
        return numbers.str.replace_all(f"[,{_SPACES}]", "")

    def _mark_of(self, cells: pl.Series) -> DecimalMark | None:
        """The first cell that reads only one way decides. `1,234` reads both ways."""
        point, comma = (cells.str.contains(_NUMBER[mark]) for mark in ".,")
        if len(telling := (point != comma).arg_true()):
            return "." if point[telling[0]] else ","
        doubtful = point & cells.str.contains("[.,]" if self._comma_likely else ",")
        if len(rows := doubtful.arg_true()):
            raise MappingError(
                f"column {self._name!r}: the mark in {cells[rows[0]]!r} may part decimals or"
                " thousands; give --decimal . or --decimal ,",
                rows[0],
            )
        return "." if (point & cells.str.contains(".", literal=True)).any() else None


def _is_code(cells: pl.Series) -> pl.Series:
    return cells.str.contains(_CODE).fill_null(False)


def _kind_of(sample: pl.Series) -> Kind:
    """Half is enough, so that a stray word among numbers is reported and does not make all text."""
    if 2 * sample.str.contains(_BOOLEAN).sum() >= len(sample):
        return "bool"
    too_long = sample.str.contains(_INTEGER) & sample.cast(pl.Int64, strict=False).is_null()
    numbers = sample.filter(sample.str.contains("|".join(_NUMBER.values())))
    if 2 * len(numbers) < len(sample) or (too_long | _is_code(sample)).any():
        return "string"
    return "int" if numbers.str.contains(_INTEGER).all() else "float"
