"""Read a column of times as Unix milliseconds. Unreadable cells give null."""

import polars as pl

from fyke_server.formats.errors import MappingError
from fyke_server.formats.mapping import DateOrder, Mapping, TimeUnit

# The years 1 to 9999. Microseconds that are taken for milliseconds fall outside.
_EARLIEST_MS, _LATEST_MS = -62_135_596_800_000, 253_402_300_799_999
_DAY_MS = 86_400_000
# Each unit as a fraction of a millisecond.
_LENGTHS = {"days": (_DAY_MS, 1), "s": (1000, 1), "ms": (1, 1), "us": (1, 1000), "ns": (1, 10**6)}

_NUMBER = r"^-?[0-9]+([.,][0-9]+)?$"
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: str(month)
    for month, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_TIME = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?<a>[0-9]{1,4}|[a-z]{3,9})[-/. ]+(?<b>[0-9]{1,2}|[a-z]{3,9})[-/., ]+(?<c>[0-9]{1,4})"
    r"(?:(?:t|,? +)(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])"
    r"(?::(?<second>[0-5][0-9])(?:[.,](?<fraction>[0-9]+))?)?\s*(?<half>am|pm)?"
    r" *(?:z|utc|gmt)?(?:(?<sign>[+-])(?<hours>[01][0-9]):?(?<minutes>[0-5][0-9])?)?)?$"
)


def read_times(cells: pl.Series, mapping: Mapping, *, stops: bool = True) -> pl.Series:
    """A date in doubt raises `MappingError` if that `stops` the reading, and else gives null."""
    if mapping.time_format:
        return _formatted(cells, mapping.time_format)
    times = read_counts(cells, mapping.time_unit or "ms")
    if times.null_count() > cells.null_count():
        times = times.fill_null(_spelled(cells, mapping.date_order, stops=stops))
    return times.set(~times.is_between(_EARLIEST_MS, _LATEST_MS).fill_null(True), None)


def format_fault(mapping: Mapping) -> str | None:
    try:
        read_times(pl.Series(["1"]), mapping)
    except MappingError as error:
        return str(error)
    return None


def explain_time(mapping: Mapping) -> str:
    if mapping.time_format:
        return f"does not fit --time-format {mapping.time_format!r}"
    return (
        "is no time; give --time-unit for a number in plain digits, --date-order for a date that"
        " starts with its day or month, or --time-format for another spelling"
    )


def read_counts(cells: pl.Series, unit: TimeUnit) -> pl.Series:
    """Numbers of a unit as milliseconds, rounded down. Whole ones lose no digit on the way."""
    longer, shorter = _LENGTHS[unit]
    whole = cells.cast(pl.Int64, strict=False)
    times = whole // shorter
    if longer > 1:
        times = whole.set((whole.abs() >= 2**63 // longer).fill_null(False), None) * longer
    if whole.null_count() == cells.null_count():
        return times
    fractions = cells.set(~cells.str.contains(_NUMBER).fill_null(False), None)
    numbers = fractions.str.replace(",", ".", literal=True).cast(pl.Float64)
    if longer > 1:  # Rounded to microseconds first, as 1.001 * 1000 is just under 1001.
        numbers, shorter = (numbers * longer * 1000).round(), 1000
    return times.fill_null(numbers.floor().cast(pl.Int64, strict=False) // shorter)


def _formatted(cells: pl.Series, spelling: str) -> pl.Series:
    try:
        # For `%.9f` Polars would count nanoseconds, which wrap around in the year 2262.
        own = spelling.replace(".%f", "%.f")
        moments = cells.str.to_datetime(own, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        raise MappingError(f"--time-format {spelling!r}: {str(error).splitlines()[0]}") from None
    return moments.dt.epoch("ms")


def _spelled(cells: pl.Series, order: DateOrder | None, *, stops: bool) -> pl.Series:
    parts = cells.str.to_lowercase().str.extract_groups(_TIME).struct.unnest()
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year_first, year_last = a.str.contains("^[0-9]{4}$"), c.str.len_bytes() == 4
    named_first, named_second = a.str.contains("^[a-z]"), b.str.contains("^[a-z]")
    if order is None and not stops:
        year_last &= named_first | named_second
    elif order is None:
        doubtful = parts.select(year_last & ~named_first & ~named_second).to_series().arg_true()
        if len(doubtful):
            raise MappingError(
                f"{cells[doubtful[0]]!r} may have the day or the month first;"
                " give --date-order dmy or --date-order mdy",
                doubtful[0],
            )
    month_first = ~year_first & (named_first | (~named_second & pl.lit(order == "mdy")))
    date = pl.concat_str(
        pl.when(year_first).then(a).when(year_last).then(c),
        pl.when(month_first).then(a).otherwise(b).replace(_MONTHS),
        pl.when(year_first).then(c).when(month_first).then(b).otherwise(a),
        separator="-",
    ).str.to_date("%Y-%m-%d", strict=False)

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    hour, half = number("hour"), pl.col("half")
    hours = (
        pl.when(half.is_null() & (hour < 24))
        .then(hour)
        .when(half.is_not_null() & hour.is_between(1, 12))
        .then(hour % 12 + 12 * (half == "pm").cast(pl.Int64))
    )
    ahead = number("hours") * 60 + number("minutes")
    minutes = hours * 60 + number("minute")
    minutes -= pl.when(pl.col("sign") == "-").then(-ahead).otherwise(ahead)
    fraction = (pl.col("fraction").fill_null("") + "000").str.slice(0, 3).cast(pl.Int64)
    time = date.cast(pl.Int64) * _DAY_MS + (minutes * 60 + number("second")) * 1000 + fraction
    return parts.select(time).to_series()
