"""Build the frames and answers that hold rows, by slicing and joining the engine's JSON text."""

import re
import secrets
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from fyke.problems import Problem
from fyke.rows import TextBlock
from fyke_server.config.settings import MIB
from fyke_server.errors import Code, RequestError
from fyke_server.storage.history import Cursor, Feed, Page, fitting_stop, items

# WebSocket clients commonly refuse a frame over 1 MiB. The rest of a frame is far under 1 KiB.
MAX_ITEMS_BYTES = MIB - 1024

# A restart may reorder a step's changes, so a cursor inside a step is valid only in this process.
_PROCESS = secrets.token_hex(4)
NEXT = re.compile(r"(\w+)\.(\w+)\.([0-9]{1,18})\.([0-9]{1,18})")

Pieces = list[bytes | memoryview]  # A text that may be too large to copy.


def array(parts: Sequence[bytes | memoryview]) -> Pieces:
    """Make a JSON array from runs of items, in which every item is followed by a comma."""
    filled = [part for part in parts if part] or [b","]
    return [b"[", *filled[:-1], memoryview(filled[-1])[:-1], b"]"]


def snapshot_frames(
    feed: Feed, seq: int, rows: TextBlock, *, last: bool
) -> Iterator[tuple[str, bool]]:
    """Yield the frames for a slice of a snapshot, each with whether it ends the snapshot."""
    if not len(rows) and not last:
        return
    start = 0
    while True:
        stop = min(len(rows), max(start + 1, fitting_stop(rows, start, MAX_ITEMS_BYTES)))
        opening = {"type": "snapshot", "query_id": feed.query_id, "seq": seq}
        is_final = last and stop == len(rows)
        frame = _around(opening, "rows", [items(rows, start, stop)], {"last": is_final})
        yield b"".join(frame).decode(), is_final
        if stop == len(rows):
            return
        start = stop


def changes_frame(feed: Feed, page: Page) -> str:
    return b"".join(changes(feed, page)).decode()


def changes(feed: Feed, page: Page) -> Pieces:
    after, skip = page.cursor
    resume = {"next": next_of(feed, page.cursor)} if skip else {}
    opening = {"type": "changes", "query_id": feed.query_id}
    return _around(opening, "changes", page.parts, {"through": after, **resume})


def next_of(feed: Feed, cursor: Cursor) -> str:
    return f"{feed.query_id}.{_PROCESS}.{cursor.after}.{cursor.skip}"


def parse_next(text: str) -> tuple[str, Cursor]:
    """Return the query id and the cursor that a frame's `next` encodes."""
    parsed = NEXT.fullmatch(text)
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


def results(
    seq: int,
    parts: Sequence[bytes | memoryview],
    problems: Sequence[Problem],
    *,
    truncated: bool,
    cursor: str | None = None,
) -> Pieces:
    given = {name: value for name, value in (("next", cursor), ("problems", problems)) if value}
    return _around({"seq": seq}, "rows", parts, {"truncated": truncated, **given})


def _around(
    before: dict[str, Any], name: str, parts: Sequence[bytes | memoryview], after: dict[str, Any]
) -> Pieces:
    """Make a JSON object whose member `name` is an array of the parts, between other members."""
    opening, closing = msgspec.json.encode(before)[:-1], msgspec.json.encode(after)[1:]
    return [b'%b,"%b":' % (opening, name.encode()), *array(parts), b"," + closing]
