"""Decode JSON or Python objects into typed events: in bulk, and one by one only after an error."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from fyke.errors import EventError, json_cause
from fyke.events import faults
from fyke.events.schema import Event

_one = msgspec.json.Decoder(Event)
_array = msgspec.json.Decoder(list[Event])
_UNREADABLE = ValueError, RecursionError
_SHORTEST_EVENT = len(b'{"node":1}')
_SMALL_BYTES = 1 << 20
_OPENS_ARRAY = re.compile(rb"\s*\[")
# A string that is never closed matches too, or each escaped quote in it would start a new search.
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?')


def from_objects(objects: Iterable[Any]) -> list[Event]:
    listed = objects if isinstance(objects, list) else list(objects)
    try:
        if len(listed) == 1:  # msgspec works out a list's type anew for each call.
            return [msgspec.convert(listed[0], Event)]
        return msgspec.convert(listed, list[Event])
    except _UNREADABLE as error:
        found = (faults.of_object(event, at) for at, event in enumerate(listed, 1))
        raise next(filter(None, found), EventError(str(error))) from None


def from_json(body: bytes) -> list[Event]:
    """Decode one event, an array of events, or JSON Lines."""
    body = body.removeprefix(codecs.BOM_UTF8)
    if len(body) > _SMALL_BYTES and _has_too_many_objects(body):
        raise EventError("many events are empty; an edge needs src and dst, and a node needs node")
    try:
        return _array.decode(body) if _OPENS_ARRAY.match(body) else _one.decode_lines(body)
    except _UNREADABLE as error:
        found = (faults.of_json(text, at, line) for at, (text, line) in enumerate(_split(body), 1))
        raise next(filter(None, found), EventError(json_cause(error))) from None


def _has_too_many_objects(body: bytes) -> bool:
    """Whether valid events could not have so many objects. Decoded, `{}` grows 100-fold."""
    most = len(body) // _SHORTEST_EVENT
    return body.count(b"{") > most and _STRING.sub(b"", body).count(b"{") > most


def line_of(body: bytes, position: int) -> int | None:
    """The line of an event, where the body is JSON Lines."""
    pieces = enumerate(_split(body.removeprefix(codecs.BOM_UTF8)), 1)
    return next((line for at, (_, line) in pieces if at == position), None)


def _split(body: bytes) -> Iterator[tuple[bytes, int | None]]:
    """Each event's text, with its line unless it is in an array."""
    if _OPENS_ARRAY.match(body):
        try:
            texts = msgspec.json.decode(body, type=list[msgspec.Raw])
        except _UNREADABLE as error:
            raise _syntax_error(body, error) from None
        yield from ((bytes(text), None) for text in texts)
        return
    # An event ends with the line on which its brackets close, or where a line opens the next.
    lines: list[bytes] = []
    depth = first = 0
    for number, line in enumerate(io.BytesIO(body), 1):
        if lines and (
            depth <= 0 or (line.startswith(b"{") and not lines[-1].endswith((b",", b"[")))
        ):
            yield b"\n".join(lines), first
            lines, depth = [], 0
        if lines or line.strip():
            first = first if lines else number
            lines.append(line.rstrip())
            if lines[-1]:
                bare = _STRING.sub(b"", line)
                depth += bare.count(b"{") + bare.count(b"[") - bare.count(b"}") - bare.count(b"]")
    if lines:
        yield b"\n".join(lines), first


def _syntax_error(body: bytes, error: Exception) -> EventError:
    return EventError(json_cause(error), line=1 + faults.lines_before(error, body))


def from_records(records: Sequence[bytes | None]) -> tuple[list[Event], dict[int, EventError]]:
    """Decode one event a record. Return the valid ones, and the errors of the rest by index."""
    try:
        return list(map(_one.decode, records)), {}  # type: ignore[arg-type]
    except (*_UNREADABLE, TypeError):
        pass
    events, errors = [], {}
    for index, record in enumerate(records):
        text = (record or b"").removeprefix(codecs.BOM_UTF8)
        try:
            events.append(_one.decode(text))
        except _UNREADABLE as error:
            found = faults.of_json(text, 1) if text else EventError("the record has no value")
            found = found or EventError(json_cause(error))
            errors[index] = EventError(found.cause, field=found.field)
    return events, errors
