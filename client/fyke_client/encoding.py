"""Encode events and definitions as JSON.

This uses the standard library, because msgspec writes NaN as null, which removes a property.
"""

import json
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, TypeAlias

from fyke.errors import EventError, QueryError

Events: TypeAlias = Iterable[Mapping[str, Any]] | Mapping[str, Any] | bytes


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, date):
        return value.isoformat()
    # Accept NumPy's numbers and arrays, but not its times, which would lose their unit.
    if getattr(getattr(value, "dtype", None), "kind", "M") not in "mM":
        return value.tolist()
    raise TypeError(f"JSON cannot hold {value!r:.60}")


as_json = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain
).encode


def encode_events(events: Events) -> bytes:
    """Encode one event or several. Bytes are taken to be JSON already."""
    if isinstance(events, bytes):
        return events
    if isinstance(events, str):
        raise EventError("events are mappings, or JSON as bytes; encode the text first")
    listed = [events] if isinstance(events, Mapping) else list(events)
    try:
        return as_json(listed).encode()
    except (TypeError, ValueError) as error:
        for position, event in enumerate(listed, 1):
            if fault := _fault(event):
                raise EventError(fault[1], position=position, field=fault[0] or None) from None
        raise EventError(str(error)) from None


def encode_fields(fields: Mapping[str, Any]) -> bytes:
    try:
        text = as_json(fields)
    except (TypeError, ValueError) as error:
        field, cause = _fault(fields) or ("", str(error))
        raise QueryError(f"{field}: {cause}" if field else cause) from None
    return text.encode()


def _fault(value: Any, depth: int = 2) -> tuple[str, str] | None:
    """Find a value that JSON cannot hold. Return its dotted path and the cause, or None."""
    try:
        as_json(value).encode()
    except (TypeError, ValueError):
        for name, member in value.items() if depth and isinstance(value, Mapping) else ():
            if fault := _fault(member, depth - 1):
                return f"{name}.{fault[0]}".removesuffix("."), fault[1]
        return "", f"JSON cannot hold {value!r:.60}"
    return None
