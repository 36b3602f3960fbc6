"""The records that a sink gets, as JSON Lines. The text of the engine's rows is never parsed."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from fyke.rows import TextBlock
from fyke_server.config.settings import MIB
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.history import fitting_stop
from fyke_server.storage.ledger import Rejected
from fyke_server.storage.protocols import Pause

_BATCH_BYTES = MIB // 4  # Of rows. Each record then gets about 100 bytes more.
# A broker takes about 1 MiB in a record by default, and a dead letter needs room for its headers.
DEAD_LETTER_BYTES = 900 << 10


class _Clocked(msgspec.Struct):
    clock: int | None = None


class DeadLetter(msgspec.Struct):
    headers: dict[str, str]
    value: bytes | None


class Envelope(NamedTuple):
    """The fields that all of one query's records have. Each method makes batches of records."""

    graph: str
    query: str
    query_id: str

    def snapshot(self, rows: TextBlock, seq: int) -> Iterator[bytes]:
        return _batches(rows, self._opening("snapshot", seq=seq, diff=1) + b',"row":{', b"}")

    def changes(self, changes: TextBlock) -> Iterator[bytes]:
        return _batches(changes, self._opening("change") + b",", b"")

    def rows_as_changes(self, rows: TextBlock, seq: int, clock: int | None) -> Iterator[bytes]:
        opening = self._opening("change", seq=seq, clock=clock, diff=1)
        return _batches(rows, opening + b',"row":{', b"}")

    def ended(self, pause: Pause) -> list[bytes]:
        after, reason, message = pause
        return [self._opening("ended", seq=after, reason=reason, message=message) + b"}\n"]

    def gap(self, pause: Pause, through: int) -> list[bytes]:
        """Make the record of the steps that a suspended query missed, unless it missed none."""
        fields = {"from": pause.after + 1, "through": through, "reason": pause.message}
        return [self._opening("gap", **fields) + b"}\n"] if pause.after < through else []

    def _opening(self, kind: str, **more: object) -> bytes:
        """Encode a record without its closing brace, and without the fields that are None."""
        graph = None if self.graph == DEFAULT_GRAPH else self.graph
        fields = {"type": kind, **self._asdict(), "graph": graph, **more}
        return msgspec.json.encode({k: v for k, v in fields.items() if v is not None})[:-1]


def dead_letters(records: Sequence[Rejected]) -> bytes:
    def letter(record: Rejected) -> DeadLetter:
        fields = record._asdict() | {"length": len(record.value or b"")}
        del fields["value"]
        headers = {f"fyke.{k}": str(v) for k, v in fields.items() if v is not None}
        return DeadLetter(headers, record.value and record.value[:DEAD_LETTER_BYTES])

    return msgspec.json.Encoder().encode_lines(map(letter, records))


def not_before(block: TextBlock, since: int) -> list[TextBlock]:
    """Keep the changes from the time `since` on, and the first ones, which have no clock yet."""

    def clock(item: int) -> int | None:
        text = block.text[block.offset(item) : block.offset(item + 1) - 1]
        return msgspec.json.decode(text, type=_Clocked).clock

    items = range(len(block))
    timed = bisect_left(items, True, key=lambda item: clock(item) is not None)
    late = bisect_left(items, since, timed, key=lambda item: clock(item) or 0)
    return [block] if timed == late else [block.part(0, timed), block.part(late, len(block))]


def _batches(objects: TextBlock, opening: bytes, closing: bytes) -> Iterator[bytes]:
    """Put `opening` in the place of each object's first brace, and `closing` after its last."""
    start = 0
    while start < len(objects):
        stop = max(start + 1, fitting_stop(objects, start, _BATCH_BYTES))
        inner = objects.part(start, stop).lines()[1:-1]
        yield opening + inner.replace(b"\n{", closing + b"\n" + opening) + closing + b"\n"
        start = stop
