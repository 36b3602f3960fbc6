"""What a sink gets, as parcels of JSON Lines. The engine's text is only cut and joined."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import msgspec

from fyke.rows import TextBlock
from fyke_server.config.settings import MIB
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.entries import Rejected
from fyke_server.storage.history import fitting_stop
from fyke_server.storage.outbox import Route

_PARCEL_BYTES = MIB // 4  # Of rows. Each record then gets about 100 bytes more.
# A broker takes about 1 MiB in a record by default, and a dead letter needs room for its headers.
DEAD_LETTER_BYTES = 900 << 10


class _Head(msgspec.Struct):
    clock: int | None = None


class DeadLetter(msgspec.Struct):
    headers: dict[str, str]
    value: bytes | None


def snapshot(route: Route, seq: int, rows: TextBlock) -> Iterator[bytes]:
    return _parcels(rows, _opening("snapshot", route) + b'"seq":%d,"diff":1,"row":{' % seq, b"}")


def changes(route: Route, block: TextBlock) -> Iterator[bytes]:
    return _parcels(block, _opening("change", route), b"")


def ended(route: Route, seq: int, reason: str, message: str | None) -> bytes:
    rest = {"seq": seq, "reason": reason} | ({"message": message} if message else {})
    return _opening("ended", route) + msgspec.json.encode(rest)[1:] + b"\n"


def dead_letters(records: Sequence[Rejected]) -> bytes:
    def letter(record: Rejected) -> DeadLetter:
        members = record._asdict() | {"length": len(record.value or b"")}
        del members["value"]
        headers = {f"fyke.{name}": str(own) for name, own in members.items() if own is not None}
        return DeadLetter(headers, record.value and record.value[:DEAD_LETTER_BYTES])

    return msgspec.json.Encoder().encode_lines(map(letter, records))


def not_before(block: TextBlock, since: int) -> list[TextBlock]:
    """The changes whose clock is not earlier than a time. Those with no clock yet come first."""

    def clock(item: int) -> int | None:
        text = block.text[block.offset(item) : block.offset(item + 1) - 1]
        return msgspec.json.decode(text, type=_Head).clock

    items = range(len(block))
    timed = bisect_left(items, True, key=lambda item: clock(item) is not None)
    late = bisect_left(items, since, timed, key=lambda item: clock(item) or 0)
    return [block] if timed == late else [block.part(0, timed), block.part(late, len(block))]


def _opening(kind: str, route: Route) -> bytes:
    graph = {} if route.graph == DEFAULT_GRAPH else {"graph": route.graph}
    members = {"type": kind, **graph, "query": route.query, "query_id": route.query_id}
    return msgspec.json.encode(members)[:-1] + b","


def _parcels(objects: TextBlock, opening: bytes, closing: bytes) -> Iterator[bytes]:
    """Put `opening` in the place of each object's first brace, and `closing` after its last."""
    start = 0
    while start < len(objects):
        stop = max(start + 1, fitting_stop(objects, start, _PARCEL_BYTES))
        inner = objects.part(start, stop).lines()[1:-1]
        yield opening + inner.replace(b"\n{", closing + b"\n" + opening) + closing + b"\n"
        start = stop
