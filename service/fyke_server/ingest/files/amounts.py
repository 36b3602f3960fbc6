"""Numbers as people write them: `1.234,5`, `- $220.00`, `(75.00)` and `12 EUR`."""

import re
from collections.abc import Iterator
from decimal import Decimal

import polars as pl

from fyke_server.ingest.files.errors import excerpt
from fyke_server.ingest.mapping.schema import DecimalMark, cast_flag

# These can only mean no value. The others do among numbers, but `NA` is also Namibia.
SURE_NULL_WORDS = ["NULL", "null", r"\N", "NaN", "nan", "N/A", "n/a"]
NULL_WORDS = [*SURE_NULL_WORDS, "Null", "NA", "<NA>", "None", "none", "nil", "-", "--", "\u2014"]

_CODES = (
    "AED ARS AUD BRL BTC CAD CHF CNY CZK DKK ETH EUR GBP HKD HUF IDR ILS INR JPY KRW MXN NGN NOK"
    " NZD PLN RUB SAR SEK SGD THB TWD USD USDT ZAR kr kr\\. zł Kč Rs Rs\\. Rp 円 元 원"
    " usd eur gbp dollar dollars euro euros pounds yen rupees"
)
UNIT = rf"[A-Z]{{0,3}}\p{{Sc}}|%|{'|'.join(sorted(_CODES.split(), reverse=True))}"
_SPACES = " '\u00a0\u202f\u2019"  # These part thousands whichever the decimal mark is.
# Amounts that have no sure reading, such as `$1.2M`, `5.00 CR` and `12 XYZ`.
_UNCLEAR = (
    r"^\W*(\p{Sc}\s?[0-9][0-9.,]*\s?\p{L}{1,3}|[0-9][0-9.,]*\s([A-Z]{3}|CR|DR)"
    r"|[0-9][0-9,]*[.,][0-9]+(\s\p{L}{1,5}|[kKMB]|CR|DR)"
    r"|([A-Z]{3}|\p{L}{1,3}[./]?\s)-?[0-9.,\s]*[0-9][.,][0-9]{2,3})\W?$"
)
_DIGITS = rf"[-(]?[0-9][0-9.,{_SPACES}]*[-\u2013]?\s?"
_MARKED = rf"^[-+(]?(\p{{L}}{{1,3}}[./]?\s?{_DIGITS}|{_DIGITS}\p{{L}}{{1,5}}\.?)\)?$"
_LABEL = r"^([A-Za-z0-9-]+|[vV][0-9.]+)$"  # As `12B`, `CAD001` or `v1.2`.
# No unit, but part of the number: its scale or its sign.
_FACTOR = r"(?i)(^|\P{L})([kmbcd万億亿]|[bm]n|mio|mln|lakh|crore|[cd]r)(\P{L}|$)"
_HEX = r"^0x([0-9a-fA-F]{1,31})$"  # An address or a hash is longer.
AMOUNT_NAME = re.compile(r"(?i)amount|price|balance|(\b|_)(amt|value|total|sum|fee|cost)(\b|_)")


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
    """Without its currency, and with its sign in front. Two spaces keep `1$200` from a number."""
    cells = cells.str.replace_all("[\u2212\u2013\u2014]", "-").str.replace("^'([+-])", "${1}")
    cells = cells.str.replace(rf"^({UNIT})\s*-$|^-\s*({UNIT})$", "0")  # An accountant's zero.
    cells = cells.str.replace_all(f"{UNIT}|/-$", "  ").str.strip_chars()
    cells = cells.str.replace(r"([0-9][.,])--?(\s*\))?$", "${1}00${2}")  # `5,-` has no cents.
    cells = cells.str.replace(r"^\(\s*(.*?)\s*\)$|^(.*[0-9])\s*-$", "-${1}${2}")
    return cells.str.replace(r"^([+-])\s+", "${1}")


def unmarked(cells: pl.Series) -> pl.Series:
    """For cells that the user calls numbers: with no unit of any kind, and in base ten."""
    has_unit = cells.str.contains(_MARKED) & ~cells.str.contains(f"{_LABEL}|{_FACTOR}")
    cells = cells.str.replace(r"\p{L}+[./]?", "").zip_with(has_unit, cells)
    numbers = cells.str.extract(_HEX).str.to_integer(base=16, dtype=pl.Int128)
    return numbers.cast(pl.String).fill_null(cells)


def plain(numbers: pl.Series, mark: DecimalMark) -> pl.Series:
    """With a decimal point, and nothing between thousands. Null for what is no number."""
    numbers = numbers.set(~numbers.str.contains(NUMBER[mark]).fill_null(True), None)
    if mark == ",":
        return numbers.str.replace_all(f"[.{_SPACES}]", "").str.replace(",", ".", literal=True)
    return numbers.str.replace_all(f"[,{_SPACES}]", "")


def is_amount(cells: pl.Series) -> pl.Series:
    """Whether each is meant as a quantity. Bare digits, or `CAD001`, may be a code."""
    is_code = cells.str.contains(f"{CODE}|^[A-Za-z]*-?[0-9]+$")
    return (signed(cells).str.contains(ANY_NUMBER) & ~is_code) | cells.str.contains(_UNCLEAR)


def text_doubts(name: str, texts: pl.Series, suspect: pl.Series) -> Iterator[str]:
    """Why a column of text may be meant as numbers. Its name settles what its cells cannot."""
    if AMOUNT_NAME.search(name):
        suspect |= texts.str.contains(f"{_MARKED}|{_HEX}|^'?[+-]?[0-9]+$")
    suspect |= texts.str.contains(_HEX) & (texts.str.len_bytes().n_unique() > 1)
    suspect |= texts.str.contains(_MARKED) & ~texts.str.contains(_LABEL)
    if 2 * len(found := texts.filter(suspect | is_amount(texts))) > len(texts):
        as_number = cast_flag(name, "decimal(SCALE)" if found[0].endswith("=") else "float")
        advice = f"give {as_number} to compare it with numbers, or {cast_flag(name, 'string')}"
        yield f"is text, though it holds numbers such as {excerpt(found[0])}; {advice}"


def exact_numbers(decimals: pl.Series) -> pl.Series:
    """Plain decimals as JSON. Null where neither an integer nor a float has all the digits."""
    floats = decimals.cast(pl.Float64, strict=False).cast(pl.String)
    numbers = decimals.cast(pl.Int64, strict=False).cast(pl.String).fill_null(floats)
    long = (decimals.str.strip_chars("-0.").str.len_bytes() > 15).arg_true()
    pairs = zip(long, decimals[long], numbers[long], strict=True)
    lossy = [row for row, given, kept in pairs if kept and Decimal(given) != Decimal(kept)]
    whole = decimals.gather(lossy).str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
    return numbers.scatter(lossy, whole.cast(pl.String)) if lossy else numbers
