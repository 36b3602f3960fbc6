"""Read a column of times as Unix milliseconds. Unreadable cells give null."""

import re
from itertools import product

import polars as pl

from fyke_server.ingest.errors import MappingError, Refuse
from fyke_server.ingest.mapping.schema import DateOrder, Mapping, TimeUnit

# The years 1 to 9999. Microseconds that are taken for milliseconds fall outside.
_EARLIEST_MS, _LATEST_MS = -62_135_596_800_000, 253_402_300_799_999
_DAY_MS = 86_400_000
# Each unit as a fraction of a millisecond.
_LENGTHS = {"days": (_DAY_MS, 1), "s": (1000, 1), "ms": (1, 1), "us": (1, 1000), "ns": (1, 10**6)}

_NUMBER = r"^-?[0-9]+([.,][0-9]+)?$"
_TIME = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?<date>[0-9]{4}[-/. ]+\w+[-/., ]+[0-9]{1,2}|(?:[0-9]{1,2}|[a-z]+)[-/. ]+\w+[-/., ]+[0-9]{4})"
    r"(?:(?:t|,? +)(?<clock>[0-9:.,]+(?:\s*[ap]m)?) *(?:z|utc|gmt)?(?<zone>[+-][0-9:]+)?)?$"
)
_DATES = ["%Y-%m-%d", "%Y-%B-%d", "%d-%B-%Y", "%B-%d-%Y"]
_ORDERS = {None: [], "dmy": ["%d-%m-%Y"], "mdy": ["%m-%d-%Y"]}
_CLOCKS = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]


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
    fractions = cells.set(~cells.str.contains(_NUMBER).fill_null(False), None)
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
