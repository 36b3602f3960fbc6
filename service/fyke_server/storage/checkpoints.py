"""Describe how far a sink has got through its queue, and which records it has set aside.

A sink's queue is a sequence of batches, each with some records of one query. A `Checkpoint` has a
place in the queue. Every record before that place has been delivered, with two exceptions:

- A *parked* record was refused by the target, and the checkpoint keeps a copy of it.
- A *held* query had a record refused. Its records stay in the queue, from a place of its own on.

So a checkpoint is never larger for what waits behind a held record. Checkpoints are stored, so the
names of these fields must not change. No value here is ever changed in place.
"""

from typing import NamedTuple, Self

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from fyke_server.names import DEFAULT_GRAPH


class Place(NamedTuple):
    """A point in a queue: after `sent` records of the batch that starts at `position`."""

    position: int
    sent: int = 0


class Query(NamedTuple):
    graph: str
    name: str


class Head(Struct):
    """The fields of a record that say where it comes from."""

    graph: str = DEFAULT_GRAPH
    seq: int | None = None


class Batch(NamedTuple):
    """Records of one query, as JSON Lines. Its id and content are the same in every attempt."""

    start: Place
    end: Place
    id: str
    key: str  # The query's name.
    lines: bytes

    @property
    def head(self) -> Head:
        return msgspec.json.decode(self.first().lines, type=Head)

    @property
    def query(self) -> Query:
        """In a cluster, one queue has the queries of several graphs."""
        return Query(self.head.graph, self.key)

    @property
    def record_id(self) -> str:
        """The id of the first record, by which a receiver can drop a repeat."""
        return f"msg_{self.id}_{self.start.sent}"

    @property
    def records(self) -> int:
        return self.lines.count(b"\n")

    def first(self) -> Self:
        """Return a batch of just the first record."""
        size = self.lines.index(b"\n") + 1
        if size == len(self.lines):
            return self
        end = Place(self.start.position, self.start.sent + 1)
        return self._replace(end=end, lines=self.lines[:size])

    def after(self, place: Place) -> Self:
        """Return the part of the batch that lies after a place, which may be all of it or none."""
        if place <= self.start:
            return self
        if place >= self.end:
            return self._replace(start=self.end, lines=b"")
        rest = self.lines.split(b"\n", place.sent - self.start.sent)[-1]
        return self._replace(start=place, lines=rest)


class Parked(Struct, frozen=True):
    record: Batch
    query: Query
    seq: int | None
    refusal: str
    is_due: bool = False  # An operator has asked for it to be sent again.


class Hold(Struct, frozen=True):
    place: Place
    seq: int | None  # Of the record that was last refused.
    refusal: str
    # How much of the query lies between `place` and the checkpoint's own place.
    records: int = 0
    bytes: int = 0

    def plus(self, batch: Batch, times: int = 1) -> Self:
        size = self.bytes + times * len(batch.lines)
        return replace(self, records=self.records + times * batch.records, bytes=size)

    def moved(self, batch: Batch, reached: Place) -> Self:
        """Return the hold after its next batch has been delivered up to a place."""
        return replace(self.plus(batch, -1).plus(batch.after(reached)), place=reached)


class Checkpoint(Struct, frozen=True):
    place: Place = Place(0)
    holds: dict[Query, Hold] = {}
    parked: dict[str, Parked] = {}  # By the record's id, oldest first.
    parked_in_a_row: int = 0

    def place_of(self, query: Query) -> Place:
        """Return the place before which none of a query's batches is needed any more."""
        return self.holds[query].place if query in self.holds else self.place

    def must_be_stored(self, saved: Self) -> bool:
        """Say whether deleting what was delivered since `saved` is not enough to record this."""
        return self != (saved if self.holds else replace(saved, place=self.place))
