"""Turn a frame's row or a graph's attributes into an event, converting the library's values."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Set
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np

from fyke.errors import EventError

Event: TypeAlias = dict[str, Any]
TimeUnit: TypeAlias = Literal["s", "ms", "us", "ns"]

_EPOCH, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_IDS = {"src", "dst", "id"}


class Events:
    """An iterable that makes its events anew on each pass, so that a notebook's cell can rerun."""

    def __init__(self, make: Callable[[], Iterator[Event]]) -> None:
        self._make = make

    def __iter__(self) -> Iterator[Event]:
        return self._make()


class Converter:
    """`fields` maps each event field to its name in a record. With no `props`, all others are."""

    def __init__(
        self, fields: Mapping[str, Any], props: Collection[Any] | None, time_unit: TimeUnit
    ) -> None:
        if time_unit not in _NANOSECONDS:
            raise ValueError(f"time_unit is one of {', '.join(_NANOSECONDS)}, not {time_unit!r}")
        self._fields, self._taken = fields, set(fields.values())
        self._props, self._nanoseconds = props, _NANOSECONDS[time_unit]

    def event(self, record: Mapping[Any, Any], place: Callable[[], str]) -> Event:
        """Missing values are left out. An error names the `place`, and the name in the record."""
        event: Event = {}
        props: dict[str, Any] = {}
        try:
            for field, name in self._fields.items():
                if (value := self._field(field, record.get(name))) is not None:
                    event[field] = value
            for name in record if self._props is None else self._props:
                is_wanted = self._props is not None or name not in self._taken
                if is_wanted and (value := _plain(record.get(name))) is not None:
                    props[str(name)] = value
        except ValueError as error:
            raise EventError(f"{place()} {name!r}: {error}") from None
        if props:
            event["props"] = props
        return event

    def _field(self, field: str, given: Any) -> Any:
        if isinstance(given, Decimal) and given.is_finite():  # As databases give large integers.
            given = format(given, "f") if field in _IDS else float(given)
        if (value := _plain(given)) is None:
            return None
        if field in _IDS:
            if type(value) not in (str, int):
                hint = "; a column of integers with gaps needs a type such as pandas' 'Int64'"
                raise ValueError(
                    f"an id is a string or an integer, not {value!r:.60}"
                    + (hint if isinstance(value, float) else "")
                )
        elif field == "ts":
            if type(value) in (int, float) and not isinstance(given, date | np.datetime64):
                return int(value * self._nanoseconds // _NANOSECONDS["ms"])
        elif field.endswith("labels"):
            return [str(label) for label in (value if isinstance(value, list) else [value])]
        elif field == "type":
            return str(value)
        return value


def named_fields(given: Mapping[str, Any] | None, known: Collection[str]) -> dict[str, Any]:
    """Map each field to its given name, or else to its own, unless another field has that."""
    given = given or {}
    for field in given:
        if field not in known:
            raise ValueError(f"fields: there is no field {field!r}; use {', '.join(known)}")
    return {field: field for field in known if field not in given.values()} | dict(given)


def _exact(number: Decimal) -> int | float:
    if Decimal(repr(float(number))) == number:
        return float(number)
    if number == int(number) and -(2**63) <= number < 2**63:
        return int(number)
    raise ValueError(f"{number} would lose digits as a float; convert it to a float or to text")


def _plain(value: Any) -> Any:
    """Convert to a property's value, or None if missing. Times and durations are milliseconds."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, np.datetime64 | np.timedelta64):
        return None if np.isnat(value) else int(value.astype(f"{value.dtype.kind}8[ms]").view("i8"))
    if isinstance(value, float | np.floating | Decimal):
        if math.isinf(value):
            raise ValueError(f"a number must be finite, not {value}")
        if math.isnan(value):
            return None
        return _exact(value) if isinstance(value, Decimal) else float(value)
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, date):
        if not isinstance(value, datetime):
            value = datetime(value.year, value.month, value.day)
        elif value != value:  # pandas' NaT.
            return None
        return ((value if value.tzinfo else value.replace(tzinfo=UTC)) - _EPOCH) // _MILLISECOND
    if isinstance(value, timedelta):
        return value // _MILLISECOND
    if isinstance(value, list | tuple | np.ndarray | Set):
        items = [*map(_plain, sorted(value, key=str) if isinstance(value, Set) else value)]
        if not any(item is None or isinstance(item, list) for item in items):
            return items
    raise ValueError(f"a property cannot hold {value!r:.60}; convert it, or leave it out of props=")
