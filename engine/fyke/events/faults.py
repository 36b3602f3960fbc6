"""Say what is wrong with an event, in the user's terms. Nothing here runs for valid input."""

import difflib
import re
import reprlib
from typing import Any

import msgspec

from fyke import limits
from fyke.errors import EventError, json_cause
from fyke.events import columns
from fyke.events.schema import Event
from fyke.limits import Sizes

_MOST_SHOWN, _MOST_NAMED = 60, 200  # Characters of a value and of a name in an error.
_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = _brief.maxlong = _MOST_SHOWN

_ID = "an id is a string or an integer"
_LABELS = "labels are a list of strings"
_EXPECTED = {
    "op": "op is one of insert, replace, update, delete, merge, remove, batch and tick",
    "node": _ID,
    "src": _ID,
    "dst": _ID,
    "id": _ID,
    "generated_id": "a generated id is a string",
    "type": "a type is a string",
    "labels": _LABELS,
    "src_labels": _LABELS,
    "dst_labels": _LABELS,
    "ts": "a time is Unix milliseconds or ISO 8601 text",
    "props": "props are an object with string keys",
    "events": "events are a list of objects",
}
_VALUE = "a property is a string, a 64-bit integer, a finite float, a boolean or a list of those"

_SHAPES = {
    columns.NOT_OF_NODE: "an event with 'node' takes only labels, props and ts",
    columns.NOT_OF_EDGE: "an edge takes no such field; label its ends with src_labels, dst_labels",
    columns.NOT_OF_BATCH: "a batch takes only events and ts",
    columns.NOT_OF_TICK: "a tick takes only ts",
    columns.MISSING: "missing; an edge needs src and dst, unless it is updated or deleted by id",
    columns.NO_NODE: "missing; merge and remove apply to nodes, and update and delete to edges too",
    columns.NO_TICK_TIME: "missing; a tick needs a time",
    columns.TWO_IDS: "an edge has either an id or a generated_id",
    columns.NESTED_BATCH: "batches do not nest",
    columns.FUTURE: f"more than {limits.MAX_FUTURE_MS // 3_600_000} hours past the wall clock; "
    "times are Unix milliseconds",
    columns.RESPELL: f"{_EXPECTED['ts']}, such as 1700000000000 or '2024-01-31T12:00:00Z'",
}


def of_shape(fault: columns.Fault, sizes: Sizes | None) -> tuple[str, str]:
    """The field and the cause of a fault that a kernel found."""
    if sizes and fault.kind == columns.LONG_NAME:
        cause = f"an id or a name has more than {sizes.name:,} bytes"
    elif sizes and fault.kind == columns.LARGE_VALUE:
        cause = f"a property has more than {sizes.value:,} bytes"
    else:
        cause = _SHAPES[fault.kind]
    if fault.kind == columns.NESTED_BATCH:
        field = "op"
    elif fault.kind in (columns.NO_TICK_TIME, columns.FUTURE, columns.RESPELL):
        field = "ts"
    else:
        field = next(name for bit, name in enumerate(columns.FIELDS) if fault.fields >> bit & 1)
    if field == "events" and fault.kind == columns.MISSING:
        cause = "missing; a batch needs a list of events"
    elif field == "events":
        cause = 'only an event with "op": "batch" holds events'
    return (f"events[{fault.part - 1}].{field}" if fault.part else field), cause


def of_object(event: Any, position: int, line: int | None = None) -> EventError | None:
    """The error of an event whose fields have the wrong names or types, if they do."""
    found = _field_fault(event, nested=False)
    return found and EventError(found[1], position=position, field=found[0], line=line)


def _field_fault(event: Any, *, nested: bool) -> tuple[str | None, str] | None:
    if not hasattr(event, "items"):
        return None, f"an event is an object, not {_shown(event)}"
    for name, value in event.items():
        if name not in _EXPECTED:
            near = difflib.get_close_matches(_named(name), _EXPECTED, n=1)
            hint = f"did you mean {near[0]!r}?" if near else "properties go inside 'props'"
            return _named(name), f"unknown field; {hint}"
        if name == "events" and isinstance(value, list | tuple):
            if nested:
                return name, _SHAPES[columns.NESTED_BATCH]
            for index, part in enumerate(value):
                if found := _field_fault(part, nested=True):
                    return ".".join(filter(None, [f"events[{index}]", found[0]])), found[1]
        elif not _fits({name: value}):
            for key, item in value.items() if name == "props" and hasattr(value, "items") else ():
                if not _fits({name: {"": item}}):
                    return f"props.{_named(key)}", f"{_VALUE}, not {_shown(item)}"
            return name, f"{_EXPECTED[name]}, not {_shown(value)}"
    return None


def _shown(value: Any) -> str:
    """The start of a value's `repr`, however large or deep the value is."""
    try:
        return _brief.repr(value)[:_MOST_SHOWN]
    except ValueError:
        return "an integer of thousands of digits"


def _named(key: Any) -> str:
    return key[:_MOST_NAMED] if isinstance(key, str) else _shown(key)


def _fits(fields: dict[str, Any]) -> bool:
    try:
        # Encoding finds text that is not Unicode, such as half of a surrogate pair.
        msgspec.json.encode(msgspec.convert(fields, Event))
    except (ValueError, RecursionError):
        return False
    return True


def of_json(text: bytes, position: int, line: int | None = None) -> EventError | None:
    """The error of one event's JSON text, if it has one."""
    try:
        return of_object(msgspec.json.decode(text), position, line)
    except (ValueError, RecursionError) as error:
        at_fault = line and line + lines_before(error, text)
        return EventError(json_cause(error), position=position, line=at_fault)


def lines_before(error: Exception, text: bytes) -> int:
    """How many lines of some JSON come before the one at which decoding it failed."""
    offset = re.search(r"\(byte (\d+)\)", str(error))
    return text.count(b"\n", 0, int(offset[1]) if offset else len(text.rstrip()))
