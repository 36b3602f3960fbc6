"""Debezium's records as its JSON converter writes them, with or without their schemas.

Source: Debezium's `Envelope`, `TransactionMonitor` and `UnchangedToastedPlaceholder` classes, the
package `io.debezium.time`, and the manual of its PostgreSQL connector.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Annotated
from uuid import UUID

import msgspec

from fyke_server.ingest.mapping.encodings import read_each
from fyke_server.ingest.mapping.objects import Object
from fyke_server.ingest.mapping.schema import Kind

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
# A time of day and a duration become milliseconds too.
_TIMES: dict[str, Kind] = {
    **{_CONNECT + name: "time(ms)" for name in ("Time", "Timestamp")},
    **{_DEBEZIUM + name: "time(ms)" for name in ("Time", "Timestamp")},
    **{f"{_DEBEZIUM}Micro{name}": "time(us)" for name in ("Time", "Timestamp", "Duration")},
    **{f"{_DEBEZIUM}Nano{name}": "time(ns)" for name in ("Time", "Timestamp", "Duration")},
    **{_DEBEZIUM + name: "time" for name in ("ZonedTimestamp", "IsoTimestamp", "IsoDate")},
    **{package + "Date": "time(days)" for package in (_CONNECT, _DEBEZIUM)},
}


class Membership(msgspec.Struct, gc=False):
    id: str | None = None
    total_order: int | str | None = None


class Count(msgspec.Struct, gc=False):
    data_collection: str
    event_count: Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]  # So that any sum fits 64 bits.


class Envelope(msgspec.Struct, gc=False):
    """A change of a row, the start or end of a transaction, or one of those beside its schema."""

    op: str | None = None
    before: Object | None = None
    after: Object | None = None
    source: Object = {}
    transaction: Membership | None = None

    status: str | None = None
    id: str | int | None = None
    data_collections: list[Count] | None = None

    schema: msgspec.Raw = msgspec.Raw()
    payload: "Envelope | None" = None

    def changes_in(self, tables: tuple[str, ...]) -> int:
        counts = self.data_collections or ()
        return sum(own.event_count for own in counts if f".{own.data_collection}".endswith(tables))


class _Schema(msgspec.Struct):
    field: str = ""
    name: str | None = None
    parameters: dict[str, str] = {}
    fields: "list[_Schema]" = []


_decode_envelope = msgspec.json.Decoder(Envelope | None, float_hook=msgspec.Raw).decode
_decode_any = msgspec.json.Decoder(float_hook=msgspec.Raw).decode


def read_envelopes(values: Sequence[bytes | None]) -> tuple[list[Envelope | None], dict[int, str]]:
    """None stands for a tombstone."""
    decode: Callable[[bytes], Envelope | None] = _decode_envelope
    return read_each(decode, [value or b"null" for value in values], Envelope())


def decode_key(key: bytes | None) -> tuple[Object | None, bytes]:
    """The columns of a record's key, if it is JSON, and their schema, if it has one."""
    try:
        found = _decode_any(key or b"null")
    except (ValueError, RecursionError):
        found = None
    schema = b""
    if isinstance(found, dict) and found.keys() == {"schema", "payload"}:
        found, schema = found["payload"], msgspec.json.encode(found["schema"])
    return found if isinstance(found, dict) else None, schema


@lru_cache(maxsize=256)
def casts_in(schema: bytes) -> dict[str, Kind]:
    """How to read the columns that a schema of a change or of a key gives a meaning."""
    found = msgspec.json.decode(schema or b"null", type=_Schema | None) or _Schema()
    row = next((own for own in found.fields if own.field == "after" and own.fields), found)
    casts = {}
    for column in row.fields:
        if column.name == _CONNECT + "Decimal":
            casts[column.field] = f"decimal({int(column.parameters.get('scale', '0'))})"
        elif column.name in _TIMES:
            casts[column.field] = _TIMES[column.name]
    return casts


@lru_cache
def placeholders(text: str) -> list[str]:
    """As JSON, each form in which a column of some type says that its large value is unchanged."""
    data = text.encode()
    binary = [base64.b64encode(data).decode(), base64.urlsafe_b64encode(data).decode(), data.hex()]
    uuid = UUID(bytes=hashlib.md5(data, usedforsecurity=False).digest(), version=3)
    pair = json.dumps({text: text}, separators=(",", ":"))
    texts = [text, *binary]
    forms = [*texts, pair, [*data], *([own] for own in (str(uuid), *texts))]
    return [msgspec.json.encode(form).decode() for form in forms]
