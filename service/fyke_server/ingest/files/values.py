"""Read a column of text as property values, and write each as JSON."""

import json
import shlex
from string import digits

import polars as pl

from fyke_server.ingest.files import amounts
from fyke_server.ingest.files.amounts import (
    ANY_NUMBER,
    INTEGER,
    NULL_WORDS,
    NUMBER,
    SURE_NULL_WORDS,
)
from fyke_server.ingest.files.errors import Refuse
from fyke_server.ingest.files.times import read_counts, read_times
from fyke_server.ingest.mapping.schema import DecimalMark, Kind, Mapping, cast_flag, time_unit_of

SAMPLE_CELLS = 1000
LIST_SEPARATOR = ";"

_ESCAPES = {char: json.dumps(char)[1:-1] for char in [*map(chr, range(32)), '"', "\\"]}
_TRUTHS = dict.fromkeys(("true", "t", "1"), "true") | dict.fromkeys(("false", "f", "0"), "false")
_PLAIN = r"^-?(0|[1-9][0-9]{0,17})$"
_PLAIN_FRACTION = r"^-?(0|[1-9][0-9]{0,17})\.[0-9]+$"
_FEW_WORDS = 3  # So few may all be somebody's words for no value.


def has_any(cells: pl.Series, letters: str) -> bool:
    """Whether some cell has one of these ASCII letters. A search of each cell is far slower."""
    text: bytes = cells.str.join("").cast(pl.Binary).item()
    return len(text.translate(None, letters.encode())) < len(text)


def without_nulls(cells: pl.Series, mapping: Mapping) -> pl.Series:
    """Empty the cells that mean no value. Ids must not pass through here, since `NA` may be one."""
    return cells.set(cells.is_in(mapping.null).fill_null(False), None) if mapping.null else cells


def json_text(cells: pl.Series) -> pl.Series:
    if cells.null_count() == len(cells):
        return cells
    if has_any(cells, "".join(_ESCAPES)):
        cells = cells.str.replace_many(_ESCAPES)
    return pl.select(pl.format('"{}"', cells)).to_series()


def json_object(members: dict[str, pl.Series]) -> pl.Series:
    """A row lacks the members that are null. With no gaps, one pass joins them all."""
    filled = {name: own for name, own in members.items() if own.null_count() < len(own)} or members
    pairs = [(pl.lit(f"{json.dumps(name)}:"), pl.lit(own)) for name, own in filled.items()]
    parts = [part for pair in pairs for part in (pl.lit(","), *pair)][1:]
    if any(own.has_nulls() for own in filled.values()):
        parts = [pl.concat_str(map(pl.concat_str, pairs), separator=",", ignore_nulls=True)]
    return pl.select(pl.concat_str(pl.lit("{"), *parts, pl.lit("}"))).to_series()


class ValueReader:
    """Reads one column, block after block. What it learns from one block holds for the rest."""

    def __init__(
        self, name: str, kind: Kind | None, mapping: Mapping, escapes: bool = False
    ) -> None:
        self.name, self.kind, self._mapping, self._escapes = name, kind, mapping, escapes
        self._inferred, self._mark = kind is None, mapping.decimal
        self._as_float, self._as_text = cast_flag(name, "float"), cast_flag(name, "string")
        self._unit: str | None = None
        self._early_word: str | None = None  # One that went out as text, before the kind was known.

    def read(self, cells: pl.Series, refuse: Refuse) -> pl.Series:
        cells = without_nulls(cells, self._mapping)
        kind = self.kind or self._infer(cells, refuse)
        if not kind.startswith("string"):
            cells = cells.set(cells.is_in(NULL_WORDS).fill_null(False), None)
        if cells.null_count() == len(cells):
            return cells
        values = (self._lists if kind.endswith("[]") else self._scalars)(cells, kind, refuse)
        kind = "number" if self._inferred and kind != "bool" else kind
        cause = f"is no {kind}{' with a decimal comma' if self._mark == ',' else ''}"
        advice = f"give {self._as_text} if the column is text, or --null with a cell that means"
        refuse(cells.is_not_null() & values.is_null(), f"{cause}; {advice} no value", False)
        return values

    def _infer(self, cells: pl.Series, refuse: Refuse) -> Kind:
        """The kind of these cells, which is the column's too unless they show too little."""
        if cells.is_in(SURE_NULL_WORDS).all():
            return "float"
        if not self._early_word and cells.str.contains(_PLAIN).all():
            self.kind = "int"
            return self.kind
        sample = cells.filter(~cells.is_in(NULL_WORDS))
        if sample.head(SAMPLE_CELLS).n_unique() > _FEW_WORDS:
            sample = sample.head(SAMPLE_CELLS)
        kind = _kind_of(sample)
        if kind == "string" and sample.n_unique() <= _FEW_WORDS and not has_any(sample, digits):
            self._early_word = cells.drop_nulls()[0]
            return kind
        if (word := self._early_word) and kind != "string":
            advice = f"give --null {shlex.quote(word)}, or {self._as_text}"
            refuse(cells.is_not_null(), f"is in a column that began as text; {advice}", True)
        self.kind = kind
        return kind

    def _lists(self, cells: pl.Series, kind: Kind, refuse: Refuse) -> pl.Series:
        texts = cells.str.replace_all(r"\\;", "\0") if self._escapes else cells
        lists = texts.fill_null("").str.split(LIST_SEPARATOR)
        items, rows = lists.explode().str.strip_chars(), pl.int_range(len(cells), eager=True)
        items = items.str.replace_all("\0", LIST_SEPARATOR) if self._escapes else items
        owners = rows.repeat_by(lists.list.len()).explode()

        def refuse_items(bad: pl.Series, cause: str, in_doubt: bool) -> None:
            refuse(rows.is_in(owners.filter(bad).implode()) & cells.is_not_null(), cause, in_doubt)

        values = self._scalars(items, kind[:-2], refuse_items).to_frame("item")
        lists = values.group_by(owners, maintain_order=True).agg("item")["item"]
        # One unreadable item makes its list null.
        return ("[" + lists.list.join(",", ignore_nulls=False) + "]").set(cells.is_null(), None)

    def _scalars(self, cells: pl.Series, kind: Kind, refuse: Refuse) -> pl.Series:
        if kind == "string":
            return json_text(cells.str.replace_all(r"\\;", ";") if self._escapes else cells)
        if kind == "time":
            return read_times(cells, self._mapping, refuse).cast(pl.String)
        if unit := time_unit_of(kind):
            return read_counts(cells, unit).cast(pl.String)
        if kind == "bool":
            return cells.str.to_lowercase().replace_strict(_TRUTHS, default=None)
        if kind == "int" and cells.str.contains(_PLAIN).all():
            return cells
        if kind == "float" and self._mark == "." and cells.str.contains(_PLAIN_FRACTION).all():
            return cells
        return self._numbers(cells, kind, refuse)

    def _numbers(self, cells: pl.Series, kind: Kind, refuse: Refuse) -> pl.Series:
        plain, advice = self._plain(cells, refuse), f"give {self._as_float} to round it"
        inexact = f"has more digits than a number keeps; {advice}, or =string"
        if kind.startswith("decimal"):
            exact = amounts.exact_numbers(plain)
            refuse(plain.is_not_null() & exact.is_null(), inexact, False)
            return exact
        integers = plain.cast(pl.Int64, strict=False).cast(pl.String)
        numbers = plain.cast(pl.Float64, strict=False)
        floats = numbers.set(~numbers.is_finite().fill_null(True), None).cast(pl.String)
        if not self._inferred:
            return integers if kind == "int" else floats
        whole = plain.str.contains(INTEGER)
        refuse(whole & integers.is_null(), inexact, True)
        if kind == "number":  # The marks in `1,200` and `1 200` may only part thousands.
            self.kind = "int" if whole.drop_nulls().head(SAMPLE_CELLS).all() else "float"
        if self.kind == "float":  # A column that was not declared must not lose a digit.
            whole &= plain.str.len_bytes() > 15
        values = integers.zip_with(whole.fill_null(False), floats)
        return values.set(cells.str.contains("^-?0[0-9]+$").fill_null(False), None)

    def _plain(self, cells: pl.Series, refuse: Refuse) -> pl.Series:
        if not cells.str.contains(ANY_NUMBER).all():
            given = cells if self._inferred else amounts.unmarked(cells)
            cells = amounts.signed(given)
            is_number = cells.str.contains(ANY_NUMBER)
            units = given.str.extract(amounts.UNIT, 0).set(~is_number, None)
            self._unit = self._unit or next(iter(units.drop_nulls()), None)
            advice = f"give {self._as_float} to drop the unit, or {self._as_text}"
            is_unknown = ~is_number & (amounts.unmarked(given) != given)
            refuse(is_unknown, f"has an unknown unit; {advice}", False)
            if self._inferred and self._unit:
                refuse(units == "%", f"may mean hundredths or not; {advice}", True)
                refuse(units != self._unit, f"is not in {self._unit}; {advice}", True)
        self._mark = self._mark or self._mark_of(cells, refuse)
        return amounts.plain(cells, self._mark or ".")

    def _mark_of(self, cells: pl.Series, refuse: Refuse) -> DecimalMark | None:
        """The first cell that reads only one way decides. `1,234` reads both ways."""
        point, comma = (cells.str.contains(NUMBER[mark]) for mark in ".,")
        if len(telling := (point != comma).arg_true()):
            return "." if point[telling[0]] else ","
        # With semicolons or a currency, `1.234` may well be a thousand and more.
        marks = "[.,]" if self._mapping.delimiter == ";" or self._unit else ","
        cause = "has a mark that may part decimals or thousands; give --decimal . or --decimal ,"
        refuse(point & cells.str.contains(marks), cause, True)
        return "." if (point & cells.str.contains(".", literal=True)).any() else None


def _kind_of(sample: pl.Series) -> Kind:
    """Half is enough, so that a stray word among numbers is reported and does not make all text.

    It may be half of the different values, so that a common word such as `pending` is reported too.
    """
    if 2 * sample.str.contains("(?i)^(true|false)$").sum() >= len(sample) > 0:
        return "bool"
    is_amount = amounts.is_amount(sample)
    numbers = sample.filter(is_amount | sample.str.contains(ANY_NUMBER))
    is_most = 2 * len(numbers) >= len(sample) or 2 * numbers.n_unique() >= sample.n_unique()
    is_most |= is_amount.any() and sample.n_unique() - numbers.n_unique() <= _FEW_WORDS
    has_codes = sample.str.contains(amounts.CODE).any() and not is_amount.any()
    return "number" if len(numbers) and is_most and not has_codes else "string"
