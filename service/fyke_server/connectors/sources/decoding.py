"""Turn records into events, and set aside those that are invalid or past a limit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fyke import EventBatch, EventError
from fyke.events.columns import NO_MOMENT
from fyke_server.config.settings import Settings
from fyke_server.connectors.sources.bookmarks import Ints
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition, Rejected


class Decoded(NamedTuple):
    """Steps that were decoded from records.

    `places` has two arrays for each partition: indexes of steps, in order, and the first offset of
    each of those steps there. `graphs` names each step's graph, or is None if all have the default.
    """

    events: EventBatch
    places: dict[Partition, tuple[Ints, Ints]]
    rejected: list[Rejected]
    graphs: NDArray[np.bytes_] | None = None


class Decoder(Protocol):
    """Makes steps of the records of some partitions, keeping each partition's order."""

    def add(self, partition: Partition, records: Records) -> Decoded | None: ...

    def take(self, reached: Mapping[Partition, int]) -> Decoded | None:
        """Return steps now complete, given the wall time that each partition is read up to."""
        return None

    def first_held(self, partition: Partition) -> int | None:
        """Return the first offset that has been added but is in no step yet."""
        return None

    def full(self) -> set[Partition]:
        """Return the partitions to pause, because enough of their records are held."""
        return set()

    def waiting_for(self) -> str | None:
        """Say what the held records wait for, in the same words for as long as they do."""
        return None

    def finish(self) -> None:
        """Report what can be known only once no more records are coming."""
        return


class EventDecoder(Decoder):
    """Decodes a topic in which each record is an event."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def add(self, partition: Partition, records: Records) -> Decoded:
        values, refused = within_limit(records.values, self._settings)
        events, errors = check(values, self._settings)
        return decoded(partition, records, events, np.arange(len(values)), errors | refused)


def within_limit(
    values: Sequence[bytes | None], settings: Settings
) -> tuple[Sequence[bytes | None], dict[int, EventError]]:
    """Replace each oversized value by an invalid stub, and return their errors by index."""
    most_bytes = settings.max_record_kib << 10
    if max(map(len, filter(None, values)), default=0) <= most_bytes:
        return values, {}
    error = EventError(f"the record is over {settings.max_record_kib:,} KiB")
    refused = {at: error for at, value in enumerate(values) if len(value or b"") > most_bytes}
    return [b"-" if at in refused else value for at, value in enumerate(values)], refused


def check(
    texts: Sequence[bytes | None], settings: Settings
) -> tuple[EventBatch, dict[int, EventError]]:
    """Return the valid events, and the errors of the other texts by index."""
    events, invalid = EventBatch.from_records(texts, settings.sizes)
    refused = dict(invalid)
    if (is_long := events.writes() > settings.max_batch_events).any():
        error = EventError(f"the record has over {settings.max_batch_events:,} events")
        indexes = np.delete(np.arange(len(texts)), list(refused))
        refused |= dict.fromkeys(indexes[is_long].tolist(), error)
        events = events.take(np.flatnonzero(~is_long))
    return events, refused


def decoded(
    partition: Partition,
    records: Records,
    events: EventBatch,
    rows: Ints,
    errors: dict[int, EventError],
) -> Decoded:
    """Pair the events with their offsets. Each of `rows` without an error made one step."""
    if errors:
        rows = np.setdiff1d(rows, list(errors), assume_unique=True)
    offsets = np.array(records.numbers, np.int64)[rows]
    if records.times:
        events = accepted(events, timestamps(records)[rows])
    rejected = [
        Rejected(*partition, records.numbers[row], error.field, error.cause, records.values[row])
        for row, error in sorted(errors.items())
    ]
    return Decoded(events, {partition: (np.arange(len(rows)), offsets)}, rejected)


def timestamps(records: Records) -> Ints:
    """Return Kafka's timestamps, with -1 for a record that has none."""
    try:
        return np.array(records.times, np.int64)
    except TypeError:
        return np.array([-1 if time is None else time for time in records.times], np.int64)


def accepted(events: EventBatch, timestamps: Ints) -> EventBatch:
    """Mark each step as accepted when Kafka got its record, so the clock moves no further."""
    return events.accepted_by(np.where(timestamps < 0, NO_MOMENT, timestamps))
