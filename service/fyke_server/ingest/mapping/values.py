"""Read a column of text as property values in JSON, and infer its kind if none is declared.

Times become Unix milliseconds. Numbers may be written as people write them: `1.234,5`, `- $220.00`,
`(75.00)` or `12 EUR`.
"""

import json
import re
import shlex
from collections.abc import Iterator
from decimal import Decimal
from itertools import product
from string import digits

import polars as pl

from fyke_server.ingest.errors import MappingError, Refuse, excerpt
from fyke_server.ingest.mapping.schema import (
    DateOrder,
    DecimalMark,
    Kind,
    Mapping,
    TimeUnit,
    cast_flag,
    time_unit_of,
)

# These words always mean no value. `NULL_WORDS` do so only among numbers: `NA` is also Namibia.
SURE_NULL_WORDS = ["NULL", "null", r"\N", "NaN", "nan", "N/A", "n/a"]
NULL_WORDS = [*SURE_NULL_WORDS, "Null", "NA", "<NA>", "None", "none", "nil", "-", "--", "\u2014"]

_CODES = (
    "AED ARS AUD BRL BTC CAD CHF CNY CZK DKK ETH EUR GBP HKD HUF IDR ILS INR JPY KRW MXN NGN NOK"
    " NZD PLN RUB SAR SEK SGD THB TWD USD USDT ZAR kr kr\\. zł Kč Rs Rs\\. Rp 円 元 원"
    " usd eur gbp dollar dollars euro euros pounds yen rupees"
)
UNIT = rf"[A-Z]{{0,3}}\p{{Sc}}|%|{'|'.join(sorted(_CODES.split(), reverse=True))}"
_SPACES = " '\u00a0\u202f\u2019"  # These separate thousands under either decimal mark.
# Amounts that have no sure reading, such as `$1.2M`, `5.00 CR` and `12 XYZ`.
_UNCLEAR = (
    r"^\W*(\p{Sc}\s?[0-9][0-9.,]*\s?\p{L}{1,3}|[0-9][0-9.,]*\s([A-Z]{3}|CR|DR)"
    r"|[0-9][0-9,]*[.,][0-9]+(\s\p{L}{1,5}|[kKMB]|CR|DR)"
    r"|([A-Z]{3}|\p{L}{1,3}[./]?\s)-?[0-9.,\s]*[0-9][.,][0-9]{2,3})\W?$"
)
_DIGITS = rf"[-(]?[0-9][0-9.,{_SPACES}]*[-\u2013]?\s?"
_MARKED = rf"^[-+(]?(\p{{L}}{{1,3}}[./]?\s?{_DIGITS}|{_DIGITS}\p{{L}}{{1,5}}\.?)\)?$"
_LABEL = r"^([A-Za-z0-9-]+|[vV][0-9.]+)$"  # As `12B`, `CAD001` or `v1.2`.
# These marks look like units, but give the number's scale or sign.
_FACTOR = r"(?i)(^|\P{L})([kmbcd万億亿]|[bm]n|mio|mln|lakh|crore|[cd]r)(\P{L}|$)"
_HEX = r"^0x([0-9a-fA-F]{1,31})$"  # An address or a hash is longer.
AMOUNT_NAME = re.compile(r"(?i)amount|price|balance|(\b|_)(amt|value|total|sum|fee|cost)(\b|_)")

SAMPLE_CELLS = 1000
LIST_SEPARATOR = ";"

_ESCAPES = {char: json.dumps(char)[1:-1] for char in [*map(chr, range(32)), '"', "\\"]}
_TRUTHS = dict.fromkeys(("true", "t", "1"), "true") | dict.fromkeys(("false", "f", "0"), "false")
_PLAIN = r"^-?(0|[1-9][0-9]{0,17})$"
_PLAIN_FRACTION = r"^-?(0|[1-9][0-9]{0,17})\.[0-9]+$"
_FEW_WORDS = 3  # This few distinct words in a column may all be somebody's way to write no value.

# The years 1 to 9999. Microseconds that are taken for milliseconds fall outside.
_EARLIEST_MS, _LATEST_MS = -62_135_596_800_000, 253_402_300_799_999
_DAY_MS = 86_400_000
# Each unit as a fraction of a millisecond.
_LENGTHS = {"days": (_DAY_MS, 1), "s": (1000, 1), "ms": (1, 1), "us": (1, 1000), "ns": (1, 10**6)}

_COUNT = r"^-?[0-9]+([.,][0-9]+)?$"
_TIME = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?<date>[0-9]{4}[-/. ]+\w+[-/., ]+[0-9]{1,2}|(?:[0-9]{1,2}|[a-z]+)[-/. ]+\w+[-/., ]+[0-9]{4})"
    r"(?:(?:t|,? +)(?<clock>[0-9:.,]+(?:\s*[ap]m)?) *(?:z|utc|gmt)?(?<zone>[+-][0-9:]+)?)?$"
)
_DATES = ["%Y-%m-%d", "%Y-%B-%d", "%d-%B-%Y", "%B-%d-%Y"]
_ORDERS = {None: [], "dmy": ["%d-%m-%Y"], "mdy": ["%m-%d-%Y"]}
_CLOCKS = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]


def _number_pattern(mark: str, thousands: str) -> str:
    lakhs = rf"[1-9][0-9]?({thousands}[0-9]{{2}})+{thousands}[0-9]{{3}}|" if mark == "." else ""
    whole = rf"[0-9]+|{lakhs}[1-9][0-9]{{0,2}}([{thousands}{_SPACES}][0-9]{{3}})+"
    return rf"^[+-]?(({whole})([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?$"


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
ANY_NUMBER = "|".join(NUMBER.values())
INTEGER = r"^[+-]?[0-9]+$"
# Digits that a number would not keep: a leading zero, a telephone's plus, or an IP address.
CODE = r"^(-?0[0-9]+|'?\+[0-9 ]{9,}|[0-9]{1,3}(\.[0-9]{1,3}){3})$"


def signed(cells: pl.Series) -> pl.Series:
    """Drop each currency and move the sign to the front. Two spaces keep `1$200` invalid."""
    cells = cells.str.replace_all("[\u2212\u2013\u2014]", "-").str.replace("^'([+-])", "${1}")
    cells = cells.str.replace(rf"^({UNIT})\s*-$|^-\s*({UNIT})$", "0")  # An accountant's zero.
    cells = cells.str.replace_all(f"{UNIT}|/-$", "  ").str.strip_chars()
    cells = cells.str.replace(r"([0-9][.,])--?(\s*\))?$", "${1}00${2}")  # `5,-` has no cents.
    cells = cells.str.replace(r"^\(\s*(.*?)\s*\)$|^(.*[0-9])\s*-$", "-${1}${2}")
    return cells.str.replace(r"^([+-])\s+", "${1}")


def unmarked(cells: pl.Series) -> pl.Series:
    """Drop any unit, and convert hexadecimal. This is only for columns that are cast to numbers."""
    has_unit = cells.str.contains(_MARKED) & ~cells.str.contains(f"{_LABEL}|{_FACTOR}")
    cells = cells.str.replace(r"\p{L}+[./]?", "").zip_with(has_unit, cells)
    numbers = cells.str.extract(_HEX).str.to_integer(base=16, dtype=pl.Int128)
    return numbers.cast(pl.String).fill_null(cells)


def plain_numbers(numbers: pl.Series, mark: DecimalMark) -> pl.Series:
    """Rewrite numbers with a decimal point and no thousands separators. Other cells become null."""
    numbers = numbers.set(~numbers.str.contains(NUMBER[mark]).fill_null(True), None)
    if mark == ",":
        return numbers.str.replace_all(f"[.{_SPACES}]", "").str.replace(",", ".", literal=True)
    return numbers.str.replace_all(f"[,{_SPACES}]", "")


def is_amount(cells: pl.Series) -> pl.Series:
    """Mark the cells that are meant as quantities. Bare digits, or `CAD001`, may be a code."""
    is_code = cells.str.contains(f"{CODE}|^[A-Za-z]*-?[0-9]+$")
    return (signed(cells).str.contains(ANY_NUMBER) & ~is_code) | cells.str.contains(_UNCLEAR)


def text_warnings(name: str, texts: pl.Series, suspect: pl.Series) -> Iterator[str]:
    """Yield a warning if a text column seems to hold numbers, by its cells or by its name."""
    if AMOUNT_NAME.search(name):
        suspect |= texts.str.contains(f"{_MARKED}|{_HEX}|^'?[+-]?[0-9]+$")
    suspect |= texts.str.contains(_HEX) & (texts.str.len_bytes().n_unique() > 1)
    suspect |= texts.str.contains(_MARKED) & ~texts.str.contains(_LABEL)
    if 2 * len(found := texts.filter(suspect | is_amount(texts))) > len(texts):
        as_number = cast_flag(name, "decimal(SCALE)" if found[0].endswith("=") else "float")
        advice = f"give {as_number} to compare it with numbers, or {cast_flag(name, 'string')}"
        yield f"is text, though it holds numbers such as {excerpt(found[0])}; {advice}"


def exact_numbers(decimals: pl.Series) -> pl.Series:
    """Write decimals as JSON, or null where neither an integer nor a float keeps every digit."""
    floats = decimals.cast(pl.Float64, strict=False).cast(pl.String)
    numbers = decimals.cast(pl.Int64, strict=False).cast(pl.String).fill_null(floats)
    long = (decimals.str.strip_chars("-0.").str.len_bytes() > 15).arg_true()
    pairs = zip(long, decimals[long], numbers[long], strict=True)
    lossy = [row for row, given, kept in pairs if kept and Decimal(given) != Decimal(kept)]
    whole = decimals.gather(lossy).str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
    return numbers.scatter(lossy, whole.cast(pl.String)) if lossy else numbers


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
    """Join columns of JSON into an object for each row, leaving out the members that are null."""
    filled = {name: cells for name, cells in members.items() if cells.null_count() < len(cells)}
    filled = filled or members
    pairs = [(pl.lit(f"{json.dumps(name)}:"), pl.lit(cells)) for name, cells in filled.items()]
    parts = [part for pair in pairs for part in (pl.lit(","), *pair)][1:]
    if any(cells.has_nulls() for cells in filled.values()):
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
        self._early_word: str | None = None  # A word read as text before the kind was known.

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
        """Return the kind of these cells, and fix it for the column unless they show too little."""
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

        def refuse_items(bad: pl.Series, cause: str, is_ambiguous: bool) -> None:
            has_bad_item = rows.is_in(owners.filter(bad).implode()) & cells.is_not_null()
            refuse(has_bad_item, cause, is_ambiguous)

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
            exact = exact_numbers(plain)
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
            given = cells if self._inferred else unmarked(cells)
            cells = signed(given)
            is_number = cells.str.contains(ANY_NUMBER)
            units = given.str.extract(UNIT, 0).set(~is_number, None)
            self._unit = self._unit or next(iter(units.drop_nulls()), None)
            advice = f"give {self._as_float} to drop the unit, or {self._as_text}"
            is_unknown = ~is_number & (unmarked(given) != given)
            refuse(is_unknown, f"has an unknown unit; {advice}", False)
            if self._inferred and self._unit:
                refuse(units == "%", f"may mean hundredths or not; {advice}", True)
                refuse(units != self._unit, f"is not in {self._unit}; {advice}", True)
        self._mark = self._mark or self._mark_of(cells, refuse)
        return plain_numbers(cells, self._mark or ".")

    def _mark_of(self, cells: pl.Series, refuse: Refuse) -> DecimalMark | None:
        """Infer the decimal mark from the first cell that reads only one way, unlike `1,234`."""
        point, comma = (cells.str.contains(NUMBER[mark]) for mark in ".,")
        if len(telling := (point != comma).arg_true()):
            return "." if point[telling[0]] else ","
        # With semicolons or a currency, `1.234` may well be a thousand and more.
        marks = "[.,]" if self._mapping.delimiter == ";" or self._unit else ","
        cause = "has a mark that may part decimals or thousands; give --decimal . or --decimal ,"
        refuse(point & cells.str.contains(marks), cause, True)
        return "." if (point & cells.str.contains(".", literal=True)).any() else None


def _kind_of(sample: pl.Series) -> Kind:
    """Infer a kind from a sample. Half of the cells, or of the distinct values, must be of it.

    So a stray word among numbers, or a common one such as `pending`, is reported as a bad cell and
    does not turn the whole column into text.
    """
    if 2 * sample.str.contains("(?i)^(true|false)$").sum() >= len(sample) > 0:
        return "bool"
    are_amounts = is_amount(sample)
    numbers = sample.filter(are_amounts | sample.str.contains(ANY_NUMBER))
    is_most = 2 * len(numbers) >= len(sample) or 2 * numbers.n_unique() >= sample.n_unique()
    is_most |= are_amounts.any() and sample.n_unique() - numbers.n_unique() <= _FEW_WORDS
    has_codes = sample.str.contains(CODE).any() and not are_amounts.any()
    return "number" if len(numbers) and is_most and not has_codes else "string"


def read_times(cells: pl.Series, mapping: Mapping, refuse: Refuse = lambda *_: None) -> pl.Series:
    """Read times as the mapping says. Raises `MappingError` if its `time_format` is invalid."""
    if spelling := mapping.time_format:
        cause = f"does not fit --time-format {spelling!r}"
        if "%Z" in spelling and "z" not in spelling:  # Polars would take any zone's name for UTC.
            cause += ", whose %Z reads only UTC and GMT; use %z with an offset"
            cells, spelling = cells.str.replace("GMT", "UTC"), spelling.replace("%Z", "UTC")
        times = _formatted(cells, spelling)
        if not re.search("%[-_0]?[YyGgFDsxcv+]", spelling):
            raise MappingError(f"--time-format {spelling!r}: it has no year; add one to the times")
    else:
        times = read_counts(cells, mapping.time_unit or "ms")
        if times.null_count() > cells.null_count():
            times = times.fill_null(_spelled(cells, mapping.date_order, refuse))
        times = times.set(~times.is_between(_EARLIEST_MS, _LATEST_MS).fill_null(True), None)
        cause = (
            "is no time; give --time-unit for a number in plain digits, --date-order for a date"
            " that starts with its day or month, or --time-format for another spelling"
        )
    refuse(cells.is_not_null() & times.is_null(), f"{cause}; or --null if it means none", False)
    return times


def read_counts(cells: pl.Series, unit: TimeUnit) -> pl.Series:
    """Convert numbers of a unit to milliseconds, rounded down. Integers are converted exactly."""
    longer, shorter = _LENGTHS[unit]
    whole = cells.cast(pl.Int64, strict=False)
    times = whole // shorter
    if longer > 1:
        times = whole.set((whole.abs() >= 2**63 // longer).fill_null(False), None) * longer
    if whole.null_count() == cells.null_count():
        return times
    fractions = cells.set(~cells.str.contains(_COUNT).fill_null(False), None)
    numbers = fractions.str.replace(",", ".", literal=True).cast(pl.Float64)
    if longer > 1:  # Rounded to microseconds first, as 1.001 * 1000 is just under 1001.
        numbers, shorter = (numbers * longer * 1000).round(), 1000
    return times.fill_null(numbers.floor().cast(pl.Int64, strict=False) // shorter)


def _formatted(cells: pl.Series, spelling: str) -> pl.Series:
    try:
        # For `%.9f` Polars would count nanoseconds, which wrap around in the year 2262.
        pattern = spelling.replace(".%f", "%.f")
        moments = cells.str.to_datetime(pattern, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        raise MappingError(f"--time-format {spelling!r}: {str(error).splitlines()[0]}") from None
    return moments.dt.epoch("ms")


def _spelled(cells: pl.Series, order: DateOrder | None, refuse: Refuse) -> pl.Series:
    """Read dates written as text: normalise their punctuation, then try each known format."""
    date, clock, zone = cells.str.to_lowercase().str.extract_groups(_TIME).struct.unnest()
    date = date.str.replace_all("[-/., ]+", "-").str.replace(r"sept\b", "sep")
    if order is None:
        cause = "needs the order of its day and month; give --date-order dmy or --date-order mdy"
        refuse(date.str.contains("^[0-9]{1,2}-[0-9]+-"), cause, True)
    texts = date + " " + clock.str.replace(",", ".").fill_null("0:00") + zone.fill_null("+00")
    year_first = date.str.contains("^[0-9]{4}")  # Polars would take any digits for a year.
    times = cells.clear(len(cells)).cast(pl.Int64)
    for day, hour in product([*_ORDERS[order], *_DATES], _CLOCKS):
        if (wanted := times.is_null() & (year_first == day.startswith("%Y"))).any():
            unread = texts.set(~wanted.fill_null(False), None)
            times = times.fill_null(_formatted(unread, f"{day} {hour}%#z"))
    return times
