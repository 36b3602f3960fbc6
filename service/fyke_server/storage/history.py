"""Recent changes, kept as the JSON text that the engine made, for subscribers to read.

Each query has a *feed*: a list of blocks of changes in `seq` order, each of whole steps. A
subscriber holds only a cursor into a feed, so a slow one takes no memory and delays nobody. All
feeds share one budget, and the oldest blocks are deleted first. A snapshot saves the feeds, and a
replay of the log makes the later blocks again.

A temporary query's feed is outside that budget. It has one reader, keeps only the changes that are
yet to be sent, and is charged to the readers' memory. When that runs out, the feed ends.

Invariant: a feed holds every change with `floor < seq <= History.seq`, or up to its ending. A
cursor outside that range gets an error, never a gap.

The sequencer writes, and any thread may read.
"""

import threading
import time
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fyke.errors import UnknownQueryError
from fyke.rows import ChangeBlock, TextBlock
from fyke.runtime.pool import PoolError, Share
from fyke_server.errors import Code, RequestError, code_of

_BLOCK_OVERHEAD_BYTES = 400  # The Python objects, which outweigh a block of one change.
_TRIM_TO = 0.9  # Of the budget. Trimming shifts whole lists, so it must be rare.


class Cursor(NamedTuple):
    """A reader has all of the steps up to `after`, and `skip` changes of the next."""

    after: int
    skip: int = 0


class Page(NamedTuple):
    """The changes from one cursor to the next. In `parts`, a comma follows each."""

    parts: list[memoryview]
    cursor: Cursor
    more: bool


class Ending(NamedTuple):
    """The last step that a feed covers, and what its readers are told after that."""

    through: int
    code: Code
    message: str


@dataclass(eq=False)
class Feed:
    query_id: str
    floor: int
    blocks: list[ChangeBlock] = field(default_factory=list)
    ending: Ending | None = None
    key: list[str] = field(default_factory=list)  # The query's, which a patch can change.
    # After a restored backup: the query's earlier id, and the last step that it still stands for.
    former: tuple[str, int] | None = None
    share: Share | None = None  # The memory of a temporary query's feed, until it is closed.


class _Kept(NamedTuple):
    feed: Feed
    block: ChangeBlock
    time: float  # When it was first published, in Unix seconds.


Listener = Callable[[Collection[Feed]], None]


class History:
    def __init__(self, max_bytes: int) -> None:
        self.seq = 0
        self.published_at = 0.0
        self._max_bytes = max_bytes
        self._bytes = 0
        self._feeds: dict[str, Feed] = {}
        self._oldest_first: deque[_Kept] = deque()
        self._listeners: list[Listener] = []
        self._lock = threading.Lock()

    def listen(self, listener: Listener) -> None:
        """Have the writing thread call `listener` after each write, with the feeds it touched."""
        self._listeners.append(listener)

    def open(
        self, name: str, query_id: str, floor: int | None = None, share: Share | None = None
    ) -> None:
        """Start a query's feed, and end that of any query that it replaces."""
        feed = Feed(query_id, self.seq if floor is None else floor, share=share)
        self._swap(name, feed, Code.QUERY_REPLACED, "replaced")

    def close(self, name: str) -> None:
        self._swap(name, None, Code.QUERY_DROPPED, "dropped")

    def send_away(self, name: str, message: str) -> None:
        """End a feed because another member has its query. Readers are told to ask again."""
        old = self.feed(name)
        away = Feed(old.query_id, old.floor, ending=Ending(old.floor, Code.NOT_READY, message))
        self._swap(name, away, Code.NOT_READY, "moved to another member")

    def send_all_away(self, message: str) -> None:
        for name in list(self._feeds):
            self.send_away(name, message)

    def publish(
        self,
        blocks: Sequence[ChangeBlock],
        seq: int,
        when: float | None = None,
        endings: Mapping[str, Ending] = {},
    ) -> None:
        """Add every change up to `seq`, first published now or `when`, and end some feeds."""
        touched, when = set(), when or time.time()
        with self._lock:
            # Trimming comes first, so that even a batch over the budget can be read for a while.
            if self._bytes > self._max_bytes:
                self._trim(lambda: self._bytes > self._max_bytes * _TRIM_TO)
            for block in blocks:
                feed = self._feeds[block.query]
                touched.add(feed)
                if len(block) and feed.share is None:
                    self._add(_Kept(feed, block, when))
                elif len(block):
                    self._add_temporary(feed, block)
            for name, ending in endings.items():
                touched.add(feed := self._feeds[name])
                feed.ending = feed.ending or ending
            self.seq, self.published_at = seq, when
        self._notify(touched)

    def expire(self, before: float) -> None:
        """Forget the changes that were published before a time."""
        with self._lock:
            self._trim(lambda: self._oldest_first[0].time < before)

    def release(self, feed: Feed, sent: Cursor) -> None:
        """Forget what a temporary query's reader has been sent. Other feeds keep their changes."""
        if feed.share is None:
            return
        with self._lock:
            count = bisect_right(feed.blocks, sent.after, key=_last_seq)
            if count and feed.share:
                feed.share.grow(-sum(map(_size, feed.blocks[:count])))
                _forget(feed, count)

    def changes_of(self, names: Iterable[str]) -> list[tuple[float, ChangeBlock]]:
        """What these queries' feeds hold, oldest first, with the times of publication."""
        with self._lock:
            feeds = {self._feeds[name] for name in names}
            return [(when, block) for feed, block, when in self._oldest_first if feed in feeds]

    def restore(self, changes: Iterable[tuple[float, ChangeBlock]]) -> None:
        """Put back what `changes_of` gave, in feeds that have been opened with their floors."""
        with self._lock:
            for when, block in changes:
                if _last_seq(block) > (feed := self._feeds[block.query]).floor:
                    self._add(_Kept(feed, block, when))

    def feed(self, name: str) -> Feed:
        with self._lock:
            if name not in self._feeds:
                raise UnknownQueryError(f"there is no query named {name!r}")
            return self._feeds[name]

    def check(self, feed: Feed, cursor: Cursor) -> None:
        """Raise if `read` could not start from this cursor."""
        with self._lock:
            self._check(feed, cursor)

    def read(self, feed: Feed, cursor: Cursor, max_bytes: int) -> Page:
        """Return the changes past `cursor` that fit `max_bytes`, or else a single larger one."""
        with self._lock:
            self._check(feed, cursor)
            parts: list[memoryview] = []
            room = max_bytes
            first = bisect_right(feed.blocks, cursor.after, key=_last_seq)
            for index in range(first, len(feed.blocks)):
                block = feed.blocks[index]
                start = 0 if parts else _position(block, cursor)
                stop = fitting_stop(block, start, room)
                if stop < len(block):
                    # Stop between steps, unless the page would then be empty.
                    step_start = int(block.seqs.searchsorted(block.seqs[stop]))
                    stop = step_start if parts or step_start > start else max(stop, start + 1)
                if stop > start:
                    parts.append(items(block, start, stop))
                    room -= len(parts[-1])
                if stop < len(block):
                    return Page(parts, _cursor_at(block, stop), more=True)
            if feed.ending:
                return Page(parts, Cursor(feed.ending.through), more=True)
            return Page(parts, Cursor(self.seq), more=False)

    def _check(self, feed: Feed, cursor: Cursor) -> None:
        if feed.ending and not feed.floor <= cursor.after < feed.ending.through:
            raise RequestError(feed.ending.code, feed.ending.message)
        if cursor.after < feed.floor:
            raise RequestError(
                Code.CURSOR_EXPIRED,
                f"this query's changes are kept only after seq {feed.floor}, not after "
                f"{cursor.after}; start again from a snapshot",
            )
        if cursor.after > self.seq:
            raise RequestError(
                Code.CURSOR_IN_FUTURE, f"there is no seq {cursor.after} yet: the last is {self.seq}"
            )

    def _swap(self, name: str, new: Feed | None, code: Code, verb: str) -> None:
        with self._lock:
            old = self._feeds.pop(name, None)
            if new:
                self._feeds[name] = new
            if old and old.share:
                old.share.close()
                old.share = None
            if old and not old.ending:
                old.ending = Ending(self.seq, code, f"the query {name!r} was {verb}")
        self._notify([old] if old else [])

    def _add(self, kept: _Kept) -> None:
        kept.feed.blocks.append(kept.block)
        self._oldest_first.append(kept)
        self._bytes += _size(kept.block)

    def _add_temporary(self, feed: Feed, block: ChangeBlock) -> None:
        if feed.share and not feed.ending:
            try:
                feed.share.grow(_size(block))
                feed.blocks.append(block)
            except PoolError as error:
                message = f"the changes that wait to be sent do not fit: {error}"
                through = max(self.seq, _last_seq(feed.blocks[-1]) if feed.blocks else 0)
                feed.ending = Ending(through, code_of(error), message)

    def _trim(self, goes_on: Callable[[], bool]) -> None:
        counts = Counter[Feed]()
        while self._oldest_first and goes_on():
            feed, block, _ = self._oldest_first.popleft()
            counts[feed] += 1
            self._bytes -= _size(block)
        for feed, count in counts.items():
            _forget(feed, count)

    def _notify(self, feeds: Collection[Feed]) -> None:
        for listener in self._listeners:
            listener(feeds)


def items(block: TextBlock, start: int, stop: int) -> memoryview:
    """The text of a block's items from `start` up to `stop`, with no copy."""
    return memoryview(block.text)[block.offset(start) : block.offset(stop)]


def fitting_stop(block: TextBlock, start: int, max_bytes: int) -> int:
    """The largest `stop` for which `items(block, start, stop)` is within `max_bytes`."""
    return int(block.ends.searchsorted(block.offset(start) + max_bytes, "right"))


def _forget(feed: Feed, count: int) -> None:
    feed.floor = max(feed.floor, _last_seq(feed.blocks[count - 1]))
    del feed.blocks[:count]


def _size(block: ChangeBlock) -> int:
    return len(block.text) + block.ends.nbytes + block.seqs.nbytes + _BLOCK_OVERHEAD_BYTES


def _last_seq(block: ChangeBlock) -> int:
    return int(block.seqs[-1])


def _position(block: ChangeBlock, cursor: Cursor) -> int:
    position = int(block.seqs.searchsorted(cursor.after, "right")) + cursor.skip
    if cursor.skip and (position >= len(block) or block.seqs[position] != cursor.after + 1):
        raise RequestError(Code.INVALID_REQUEST, "the cursor is not one that this query gave out")
    return position


def _cursor_at(block: ChangeBlock, position: int) -> Cursor:
    seq = int(block.seqs[position])
    return Cursor(seq - 1, position - int(block.seqs.searchsorted(seq)))
