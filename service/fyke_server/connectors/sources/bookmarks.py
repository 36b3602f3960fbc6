"""How far a graph has applied a partition, and the form in which its log stores that.

The log has the first offset that is not applied, and beside it a bookmark with the rest: the later
offsets that are applied already, and what is needed to recognise the partition again.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from fyke import EventBatch
from fyke_server.errors import ServeError
from fyke_server.ingest.records import Fingerprint
from fyke_server.storage.ledger import Delivery, Ledger, Partition

FORMAT_VERSION = 1

Ints = NDArray[np.int64]
_STORED_INT = np.dtype("<i8")


@dataclass(frozen=True, eq=False)
class OffsetSet:
    """All offsets below `next`, and some ranges above it.

    `bounds` has, in order, the offsets at which membership changes.

    >>> OffsetSet.all_but(np.array([3, 4, 7]), stop=9).bounds.tolist()
    [3, 5, 7, 8, 9]
    """

    bounds: Ints

    @classmethod
    def below(cls, stop: int) -> Self:
        return cls(np.array([stop], np.int64))

    @classmethod
    def all_but(cls, missing: Ints, stop: int) -> Self:
        bounds, counts = np.unique(np.r_[missing, missing + 1, stop], return_counts=True)
        return cls(bounds[counts == 1])

    @property
    def next(self) -> int:
        """The first offset that is not in the set."""
        return int(self.bounds[0])

    @property
    def stop(self) -> int:
        """The offset after the last one in the set."""
        return int(self.bounds[-1])

    def count_ahead(self) -> int:
        """Count the offsets in the set above `next`."""
        return int((self.bounds[2::2] - self.bounds[1::2]).sum())

    def has(self, offsets: Ints) -> NDArray[np.bool_]:
        return np.equal(self.bounds.searchsorted(offsets, "right") % 2, 0)

    def before(self, stop: int) -> "OffsetSet":
        kept = self.bounds[self.bounds < stop]
        return OffsetSet(kept if len(kept) % 2 else np.append(kept, stop))

    def __or__(self, other: "OffsetSet") -> "OffsetSet":
        if other.next >= self.stop:
            return other
        bounds = np.union1d(self.bounds, other.bounds)
        is_in = self.has(bounds) | other.has(bounds)
        return OffsetSet(bounds[np.diff(is_in, prepend=True)])


NOTHING = OffsetSet.below(-1)  # Reading starts at the earliest offset, whatever that is.


class Seen(NamedTuple):
    """The last record that was read, and the latest timestamp of any from offset `first` on."""

    last: Fingerprint
    first: int
    latest_timestamp: int


class Progress(NamedTuple):
    applied: OffsetSet = NOTHING
    seen: Seen | None = None
    generation: int = 0  # How often the partition has lost records and reused their offsets.

    def including(self, earlier: "Progress | None") -> "Progress":
        """Add the progress that a graph had logged before, which after a crash may be further."""
        if earlier is None or (applied := earlier.applied | self.applied) is self.applied:
            return self
        seen = max(self.seen, earlier.seen, key=lambda found: found.last.offset if found else -1)
        return Progress(applied, seen, self.generation)

    def rewound(self, offset: int) -> "Progress":
        """Return the progress after Kafka has lost the records from this offset on."""
        return Progress(self.applied.before(offset), None, self.generation + 1)


ByPartition = dict[Partition, Progress]


class _Bookmark(msgspec.Struct, array_like=True):
    version: int
    ahead: bytes  # The differences between the bounds of the applied offsets, compressed.
    seen: Seen | None
    generation: int


def read_progress(ledger: Ledger) -> ByPartition:
    offsets, bookmarks = ledger.offsets(), ledger.bookmarks()
    return {
        tp: _decoded(offsets.get(tp, NOTHING.next), bookmarks.get(tp))
        for tp in offsets.keys() | bookmarks.keys()
    }


def is_ahead(progress: ByPartition, other: ByPartition) -> bool:
    """Whether one graph's log has covered any record that another's has not."""
    pairs = ((state.applied, other.get(at, Progress()).applied) for at, state in progress.items())
    return any(not np.array_equal((ours | base).bounds, base.bounds) for ours, base in pairs)


def with_progress(delivery: Delivery, progress: Mapping[Partition, Progress]) -> Delivery:
    offsets = {tp: state.applied.next for tp, state in progress.items()}
    bookmarks = {tp: _encoded(state) for tp, state in progress.items()}
    return replace(delivery, offsets=offsets, bookmarks=bookmarks)


def rewinding(progress: ByPartition, offsets: Mapping[Partition, int]) -> Delivery:
    """Return a delivery that makes a graph's log forget these offsets and all later ones."""
    rewound = {tp: progress.get(tp, Progress()).rewound(at) for tp, at in offsets.items()}
    return with_progress(Delivery(EventBatch.concat([])), rewound)


def _encoded(progress: Progress) -> bytes:
    bounds, ahead = progress.applied.bounds, b""
    if len(bounds) > 1:
        ahead = zlib.compress(np.diff(bounds).astype(_STORED_INT).tobytes(), level=1)
    bookmark = _Bookmark(FORMAT_VERSION, ahead, progress.seen, progress.generation)
    return msgspec.msgpack.encode(bookmark)


def _decoded(offset: int, content: bytes | None) -> Progress:
    if content is None:  # Logs of format 2 have offsets alone.
        return Progress(OffsetSet.below(offset))
    version, *_ = fields = msgspec.msgpack.decode(content)
    if version != FORMAT_VERSION:
        raise ServeError(
            f"a source's offsets have format {version}, and this fyke reads {FORMAT_VERSION}; "
            "run the version that wrote them"
        )
    bookmark = msgspec.convert(fields, _Bookmark)
    lengths = np.frombuffer(bookmark.ahead and zlib.decompress(bookmark.ahead), _STORED_INT)
    return Progress(OffsetSet(np.r_[offset, lengths].cumsum()), bookmark.seen, bookmark.generation)
