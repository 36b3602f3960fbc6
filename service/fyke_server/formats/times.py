"""Read a column of times as Unix milliseconds. Unreadable cells give null."""

import polars as pl

from fyke_server.formats.errors import MappingError
from fyke_server.formats.mapping import DateOrder, Mapping, TimeUnit

# The years 1 to 9999. Microseconds that are taken for milliseconds fall outside.
_EARLIEST_MS, _LATEST_MS = -62_135_596_800_000, 253_402_300_799_999
_DAY_MS = 86_400_000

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


def read_times(cells: pl.Series, mapping: Mapping) -> pl.Series:
    if mapping.time_format:
        return _formatted(cells, mapping.time_format)
    is_number = cells.str.contains(_NUMBER).fill_null(True)
    times = _counted(cells.set(~is_number, None), mapping.time_unit or "ms")
    return times if is_number.all() else times.fill_null(_spelled(cells, mapping.date_order))


def explain_time(mapping: Mapping) -> str:
    if mapping.time_format:
        return f"does not fit --time-format {mapping.time_format!r}"
    return "is no time; give --time-unit for a number, or --time-format for another spelling"


def _counted(cells: pl.Series, unit: TimeUnit) -> pl.Series:
    numbers = cells.str.replace(",", ".", literal=True).cast(pl.Float64)
    if unit == "s":  # Rounded first, as 1.001 * 1000 is just under 1001.
        numbers = (numbers * 1e6).round()
    times = numbers.floor().cast(pl.Int64, strict=False) // (1 if unit == "ms" else 1000)
    return times.set(~times.is_between(_EARLIEST_MS, _LATEST_MS).fill_null(True), None)


def _formatted(cells: pl.Series, spelling: str) -> pl.Series:
    try:
        moments = cells.str.to_datetime(spelling.replace(".%f", "%.f"), strict=False)
    except pl.exceptions.PolarsError as error:
        raise MappingError(f"--time-format {spelling!r}: {str(error).splitlines()[0]}") from None
    return moments.dt.epoch("ms")


def _spelled(cells: pl.Series, order: DateOrder | None) -> pl.Series:
    parts = cells.str.to_lowercase().str.extract_groups(_TIME).struct.unnest()
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year_first, year_last = a.str.contains("^[0-9]{4}$"), c.str.len_bytes() == 4
    named_first, named_second = a.str.contains("^[a-z]"), b.str.contains("^[a-z]")
    if order is None:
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
