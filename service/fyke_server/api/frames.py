"""Answers that hold rows. The engine has encoded those, so here they are only cut and joined."""

import re
import secrets
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from fyke.rows import TextBlock
from fyke_server.errors import Code, RequestError
from fyke_server.settings import MIB
from fyke_server.storage.history import Cursor, Feed, Page, fitting_stop, items

# WebSocket clients commonly refuse a frame over 1 MiB. The other members need far less than 1 KiB.
MAX_ITEMS_BYTES = MIB - 1024

# The order of one step's changes may differ after a restart, so a place among them is void then.
_PROCESS = secrets.token_hex(4)


def array(parts: Sequence[bytes | memoryview], before: bytes = b"", after: bytes = b"") -> bytes:
    """A JSON array between two texts, from runs of items that are each followed by a comma.

    The runs can be large, so they are copied just once.
    """
    filled = [part for part in parts if part] or [b","]
    return b"".join([before, b"[", *filled[:-1], memoryview(filled[-1])[:-1], b"]", after])


def snapshot_frames(feed: Feed, seq: int, rows: TextBlock, *, last: bool) -> Iterator[bytes]:
    """Frames for a slice of a snapshot. An empty slice needs one only if it is the last."""
    if not len(rows) and not last:
        return
    start = 0
    while True:
        stop = min(len(rows), max(start + 1, fitting_stop(rows, start, MAX_ITEMS_BYTES)))
        yield _around(
            {"type": "snapshot", "query_id": feed.query_id, "seq": seq},
            "rows",
            [items(rows, start, stop)],
            {"last": last and stop == len(rows)},
        )
        if stop == len(rows):
            return
        start = stop


def changes_frame(feed: Feed, page: Page) -> bytes:
    after, skip = page.cursor
    resume = {"next": f"{feed.query_id}.{_PROCESS}.{after}.{skip}"} if skip else {}
    opening = {"type": "changes", "query_id": feed.query_id}
    return _around(opening, "changes", page.parts, {"through": after, **resume})


def parse_next(text: str) -> tuple[str, Cursor]:
    """The query id and the cursor that a frame's `next` stands for."""
    parsed = re.fullmatch(r"(\w+)\.(\w+)\.([0-9]{1,18})\.([0-9]{1,18})", text)
    if parsed is None:
        raise RequestError(Code.INVALID_REQUEST, "?cursor= takes the `next` of a frame")
    query_id, process, after, skip = parsed.groups()
    if process != _PROCESS:
        raise RequestError(
            Code.CURSOR_EXPIRED,
            f"the server has restarted; discard the unfinished step, and ask for ?after={after}",
        )
    return query_id, Cursor(int(after), int(skip))


def error_frame(code: Code, message: str) -> bytes:
    return msgspec.json.encode({"type": "error", "code": code, "message": message})


def results(seq: int, parts: Sequence[bytes | memoryview], *, truncated: bool) -> bytes:
    return _around({"seq": seq}, "rows", parts, {"truncated": truncated})


def _around(
    before: dict[str, Any], name: str, parts: Sequence[bytes | memoryview], after: dict[str, Any]
) -> bytes:
    """A JSON object with an array of these parts, and some members on either side of it."""
    opening, closing = msgspec.json.encode(before)[:-1], msgspec.json.encode(after)[1:]
    return array(parts, b'%b,"%b":' % (opening, name.encode()), b"," + closing)
