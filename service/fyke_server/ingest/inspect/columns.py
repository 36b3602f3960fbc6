"""Describe each field of a sample, by the words of its name and by its cells."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import polars as pl

from fyke.limits import MAX_FUTURE_MS
from fyke_server.ingest.inspect import headings
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.mapping.values import read_times

Row = dict[str, Any]
Keys = dict[str, Any]  # Some keys of a mapping, as they would stand in its file.

_MAX_COLUMNS = 200  # The cost is quadratic, since every pair of columns is compared.
_INTEGER = re.compile(r"-?\d+")
# Cells that are no ids: a fraction, a negative number, money, a boolean, a clock time, a sentence.
_NO_ID = re.compile(
    r"[-+]?\d*[.,]\d+(e[-+]?\d+)?|-\d+|.*[$€£¥].*\d.*|true|false|yes|no|\d+:\d\d(:\d\d)?|.{200,}",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_DECIMAL = re.compile(r"[-+ $€£¥]*(0|[1-9][\d,]*)(?P<fraction>\.\d+)?")
# A number may be a time if, in one of these units, it falls between 1973 and 2096.
_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LEAST_SECONDS, _MOST_SECONDS = 10**8, 4 * 10**9


@dataclass(frozen=True, eq=False)
class Column:
    """One field of a sample. `name` is its heading, or its number if that heading is not unique."""

    name: str
    heading: str
    values: Sequence[Any]  # One for each row, and None where that has none.

    @cached_property
    def cells(self) -> list[str]:
        return [str(value) for value in self.values if value is not None]

    @cached_property
    def distinct(self) -> frozenset[str]:
        return frozenset(self.cells)

    @cached_property
    def words(self) -> frozenset[str]:
        return frozenset(headings.words_of(self.heading))

    @cached_property
    def is_integer(self) -> bool:
        return all(map(_INTEGER.fullmatch, self.cells))

    @property
    def is_unique(self) -> bool:
        """Whether every row has a value of its own."""
        return len(self.distinct) == len(self.values)

    @property
    def is_attribute(self) -> bool:
        return bool(self.words & headings.ATTRIBUTES)

    @cached_property
    def may_be_nodes(self) -> bool:
        is_filled = 2 * len(self.cells) > len(self.values)
        is_other = 4 * sum(map(bool, map(_NO_ID.fullmatch, self.cells))) > len(self.cells)
        is_measure = self.words & headings.MEASURES and "id" not in self.words
        is_measure = is_measure or self.words in ({"debit"}, {"credit"})
        is_time = self.words & headings.TIMES or self.time_formats
        return bool(self.heading) and is_filled and not (is_other or is_measure or is_time)

    @cached_property
    def time_formats(self) -> list[Keys]:
        """The settings under which most cells are past times. Numbers need a time's name too."""
        cells = pl.Series(self.cells, dtype=pl.String)
        if 2 * cells.str.contains(r"\d").sum() <= len(cells):
            return []
        numbers = cells.cast(pl.Float64, strict=False).drop_nulls()
        ways: list[Keys] = []
        if not len(numbers):
            ways = [{}, {"date_order": "dmy"}, {"date_order": "mdy"}]
        elif self.words & headings.TIMES:
            ways = [
                {"time_unit": unit}
                for unit, size in _UNITS.items()
                if (numbers / size).is_between(_LEAST_SECONDS, _MOST_SECONDS).all()
            ]
            ways += [{"time_format": "%Y%m%d"}] if numbers.is_between(19e6, 21e6).all() else []
        times = [read_times(cells, Mapping(**way)).drop_nulls() for way in ways]
        most, latest = max(map(len, times), default=0), time.time() * 1000 + MAX_FUTURE_MS
        is_good = (len(read) == most > len(cells) / 2 and (read <= latest).all() for read in times)
        ways = list(compress(ways, is_good))
        return [{}] if {} in ways else ways

    @cached_property
    def moments(self) -> list[int | None]:
        """The column's times, as read by the first of `time_formats`."""
        way = Mapping(**next(iter(self.time_formats), {}))
        return read_times(pl.Series(self.cells, dtype=pl.String), way).to_list()

    @property
    def is_time_of_day(self) -> bool:
        is_filled = len(self.cells) == len(self.values) and bool(self.words & headings.TIMES)
        return is_filled and all(map(_TIME_OF_DAY.fullmatch, self.cells))

    @property
    def has_quoted_amounts(self) -> bool:
        """Whether the column, as a field of JSON, has amounts in quotes, which would stay text."""
        numbers = list(map(_DECIMAL.fullmatch, self.cells))
        if not (all(numbers) and str in map(type, self.values)) or self.words & headings.KEYS:
            return False
        has_fraction = any(number and number["fraction"] for number in numbers)
        return bool(self.words & headings.AMOUNTS or (has_fraction and "version" not in self.words))

    def needs_float(self, is_json: bool) -> bool:
        """Whether the column has amounts past 64 bits, such as wei, or quoted amounts in JSON."""
        is_amount = self.is_integer and bool(self.words & headings.AMOUNTS)
        is_huge = is_amount and any(abs(float(cell)) >= 2**63 for cell in self.cells)
        return is_huge or (is_json and self.has_quoted_amounts)

    def shared_with(self, other: "Column") -> float:
        """Return the Jaccard similarity of two columns' values, or 0 if one is mostly a copy."""
        same = sum(a == b for a, b in zip(self.values, other.values, strict=True))
        if 2 * same > len(self.values):
            return 0
        return len(self.distinct & other.distinct) / len(self.distinct | other.distinct)


def columns_of(rows: Sequence[Row], headed: dict[str, str] | None = None) -> list[Column]:
    """Return the columns that hold no lists. `headed` has the headings of the numbered columns."""
    names = list(dict.fromkeys(name for row in rows for name in row if name))[:_MAX_COLUMNS]
    columns = (
        Column(name, (headed or {}).get(name, name), [row.get(name) for row in rows])
        for name in names
    )
    return [column for column in columns if {list, dict}.isdisjoint(map(type, column.values))]
