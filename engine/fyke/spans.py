"""Times and durations as text, and `Spans`: the durations of a window or retention, by type."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Self

_UNITS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST = 1 << 53
EVERY_TYPE = "*"


def time_of(text: str) -> int | None:
    """The Unix milliseconds of ISO 8601 text, in UTC unless it has an offset. None for other text.

    >>> time_of("1970-01-02"), time_of("1970-01-01T01:00:00.5+01:00"), time_of("19700102")
    (86400000, 500, None)
    """
    # Eight bare digits would pass as a date, but are more likely a number in quotes.
    if not text[:4].isdigit() or text.isdigit():
        return None
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        return None
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(milliseconds=1)


def milliseconds(text: str) -> int:
    """Read a duration such as `500ms` or `24h`. Raises `ValueError`."""
    found = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]{1,9})?) ?([a-z]+)", text.strip())
    if not found or found[2] not in _UNITS:
        raise ValueError(f"{text!r:.40} is no duration; write it like 500ms, 30s, 15m, 24h or 7d")
    span = Fraction(found[1]) * _UNITS[found[2]]
    if span.denominator != 1 or not 0 < span < _LONGEST:
        raise ValueError(f"{text!r} must be a whole number of milliseconds, from 1 to 2^53")
    return int(span)


def text_of(span: int) -> str:
    """Write milliseconds as a duration, in the largest unit up to days that divides them."""
    unit = next(unit for unit, size in _UNITS.items() if span % size == 0 and unit != "w")
    return f"{span // _UNITS[unit]}{unit}"


@dataclass(frozen=True)
class Spans:
    """A duration in milliseconds for each edge type. Zero means for ever."""

    default: int = 0
    by_type: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: str | Mapping[str, str] | None) -> Self:
        """Read a duration, or a map of them by edge type, in which `*` is every other type."""
        texts = {EVERY_TYPE: given} if isinstance(given, str) else given or {}
        if not isinstance(texts, Mapping) or not all(isinstance(t, str) for t in texts.values()):
            raise ValueError(
                f"{given!r:.40} is neither a duration, such as '24h', nor a map of them"
            )
        by_type = {kind: milliseconds(text) for kind, text in texts.items()}
        return cls(by_type.pop(EVERY_TYPE, 0), by_type)

    def of(self, kind: str) -> int:
        return self.by_type.get(kind, self.default)

    def __bool__(self) -> bool:
        return bool(self.default or self.by_type)

    def outlasts(self, retention: "Spans", types: Iterable[str] | None) -> str | None:
        """If this window needs edges that a retention deletes, a sentence that says so.

        Only the edge `types` are compared, or all types if that is None.
        """
        for kind in {*self.by_type, *retention.by_type, EVERY_TYPE} if types is None else types:
            if self.of(kind) > retention.of(kind) > 0:
                which = "" if kind == EVERY_TYPE else f" for {kind}"
                return (
                    f"the window of {text_of(self.of(kind))}{which} is longer than "
                    f"the retention of {text_of(retention.of(kind))}"
                )
        return None

    def longer_with(self, other: "Spans") -> "Spans":
        """For each type, the longer of the two spans."""

        def span(kind: str) -> int:
            return max(self.of(kind), other.of(kind)) if self.of(kind) and other.of(kind) else 0

        named = {kind: span(kind) for kind in (*self.by_type, *other.by_type)}
        return Spans(span(EVERY_TYPE), named)

    def lengths(self) -> set[int]:
        """The distinct finite durations."""
        return {self.default, *self.by_type.values()} - {0}

    def texts(self) -> dict[str, str]:
        """The durations as text by type, which is the form that `parse` reads."""
        spans = {**self.by_type, EVERY_TYPE: self.default}
        return {kind: text_of(span) for kind, span in sorted(spans.items()) if span}
