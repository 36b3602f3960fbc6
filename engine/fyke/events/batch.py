"""Events that have been checked, in the form that the store applies and the log keeps."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from fyke import limits
from fyke.errors import EventError
from fyke.events import columns, decoding, faults
from fyke.events.columns import MOMENT_TAG, NO_MOMENT, Columns
from fyke.events.schema import Event
from fyke.limits import Sizes
from fyke.native import Byte, Vec
from fyke.native.machine import INT_MAX

# Sorted keys let the store merge properties in one pass, and keep them in one order.
_encoder = msgspec.msgpack.Encoder(order="deterministic")


class EventBatch:
    """Valid events, one step each. A batch never changes, and belongs to no engine.

    It holds each event's moment, the wall time at which it was accepted, so a replay is exact.
    """

    # Version 2 is the events as MessagePack maps, one after another, with `props` sorted by key.
    # Version 3 adds `replace`, `generated_id`, and moments of acceptance between the events.
    FORMAT_VERSION: ClassVar[int] = 3

    def __init__(self, packed: bytes, latest: int = INT_MAX) -> None:
        if len(packed) > limits.MAX_BATCH_BYTES:
            raise EventError(f"more than {limits.MAX_BATCH_BYTES >> 20} MiB of events in one call")
        self._packed = packed
        self.columns = Columns()
        self.columns.data.assign(packed)
        columns.read_events(self.columns, latest)
        self._is_sound = not self.columns.faults.length

    @classmethod
    def from_objects(cls, events: Iterable[Mapping[str, Any]]) -> Self:
        """Check Python mappings. Raises `EventError` for the first that is invalid."""
        batch = cls._of(decoding.from_objects(events))
        batch._refuse_faults(None, None)
        return batch

    @classmethod
    def from_json(cls, body: bytes, sizes: Sizes | None = None) -> Self:
        """Check one event, an array or JSON Lines. Raises `EventError` for the first invalid."""
        batch = cls._of(decoding.from_json(body))
        batch._check_sizes(sizes)
        batch._refuse_faults(body, sizes)
        return batch

    @classmethod
    def from_records(
        cls, records: Sequence[bytes | None], sizes: Sizes | None = None
    ) -> tuple[Self, list[tuple[int, EventError]]]:
        """Check one JSON event a record. Return the valid ones, and the rest's errors by index."""
        events, errors = decoding.from_records(records)
        batch = cls._of(events)
        batch._check_sizes(sizes)
        if found := batch.columns.faults:
            indexes = np.delete(np.arange(len(records)), list(errors))
            for fault in map(found.__getitem__, range(len(found))):
                field, cause = faults.of_shape(fault, sizes)
                errors.setdefault(int(indexes[fault.step]), EventError(cause, field=field))
            batch = batch.take(np.delete(np.arange(len(batch)), found.array()["step"]))
        return batch, sorted(errors.items())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Read what `to_bytes` gave. It is trusted: the events are not checked again."""
        return cls(data)

    @classmethod
    def from_maps(cls, maps: bytes, accepted: int) -> Self:
        """Read checked events, as MessagePack maps one after another, accepted at one moment."""
        return cls(_moment(accepted) + maps)

    @classmethod
    def concat(cls, batches: Sequence[Self]) -> Self:
        if len(batches) == 1:
            return batches[0]
        # Events of format 2 must not take the moment of the batch before them.
        packed = (batch._packed for batch in batches if len(batch))
        return cls(b"".join(part if part[0] == MOMENT_TAG else _FORMAT_2 + part for part in packed))

    @classmethod
    def _of(cls, events: list[Event]) -> Self:
        now = time.time_ns() // 1_000_000
        accepted, latest = _moment(now) if events else b"", now + limits.MAX_FUTURE_MS
        try:
            batch = cls(accepted + _pack(events), latest)
        except OverflowError:  # An id past 64 bits.
            pass
        else:
            if batch._is_sound or columns.RESPELL not in batch.columns.faults.array()["kind"]:
                return batch
        for event in events:
            event.respell()
        return cls(accepted + _pack(events), latest)

    def _check_sizes(self, sizes: Sizes | None) -> None:
        if sizes is not None and len(self._packed) > min(sizes):
            columns.check_sizes(self.columns, sizes)
            self._is_sound = not self.columns.faults.length

    def _refuse_faults(self, body: bytes | None, sizes: Sizes | None) -> None:
        if not self._is_sound:
            found = self.columns.faults
            fault = found[int(found.array()["step"].argmin())]
            field, cause = faults.of_shape(fault, sizes)
            line = decoding.line_of(body, fault.step + 1) if body else None
            raise EventError(cause, position=fault.step + 1, field=field, line=line)

    def __len__(self) -> int:
        return self.columns.steps.length - 1

    def writes(self) -> NDArray[np.int32]:
        """How many writes of a node or an edge each step has."""
        return np.diff(self.columns.steps.array()["first_write"])

    def only_deletes(self) -> bool:
        return bool(
            np.isin(self.columns.writes.array()["op"], (columns.DELETE, columns.REMOVE)).all()
        )

    def to_bytes(self) -> bytes:
        return self._packed

    def times(self) -> NDArray[np.int64]:
        """Each step's largest `ts`, or `NO_TIME`."""
        times: NDArray[np.int64] = self.columns.steps.array()["time"][:-1].copy()
        return times

    def clocks(self) -> NDArray[np.int64]:
        """Where each step would move the clock to, or `NO_TIME`."""
        clocks: NDArray[np.int64] = self.columns.steps.array()["clock"][:-1].copy()
        return clocks

    def event(self, step: int) -> dict[str, Any]:
        """One step's event, as it was checked."""
        span = self.columns.steps[step]
        event: dict[str, Any] = msgspec.msgpack.decode(self._packed[span.start : span.stop])
        return event

    def take(self, indices: NDArray[np.integer[Any]]) -> Self:
        """A batch of these steps, in this order."""
        steps = np.arange(len(self), dtype=np.int64)[indices]
        return self._picked(steps, self.columns.steps.array()["accepted"][steps])

    def accepted_by(self, moments: NDArray[np.int64]) -> Self:
        """The same events, with each step's moment lowered to at most its item of `moments`."""
        steps = self.columns.steps.array()[:-1]
        # A moment that is not before its step's time has no effect, and so need not be stored.
        is_earlier = moments < np.minimum(steps["time"], steps["accepted"])
        if not is_earlier.any():
            return self
        return self._picked(np.arange(len(self)), np.where(is_earlier, moments, steps["accepted"]))

    def _picked(self, steps: NDArray[np.int64], moments: NDArray[np.int64]) -> Self:
        picks, accepted, picked = Vec[int](), Vec[int](), Vec[Byte]()
        picks.assign(steps)
        accepted.assign(moments)
        columns.pick_events(self.columns, picks, accepted, picked)
        return type(self)(picked.to_bytes())


def _moment(milliseconds: int) -> bytes:
    return bytes([MOMENT_TAG]) + milliseconds.to_bytes(8, signed=True)


_FORMAT_2 = _moment(NO_MOMENT)


def _pack(events: list[Event]) -> bytes:
    try:
        packed = _encoder.encode(events)
    except RecursionError:  # Batches within batches, which `read_events` refuses at the first.
        for part in (part for event in events for part in event.events or () if part.events):
            part.events = []
        return _pack(events)
    except UnicodeError:
        for position, event in enumerate(events, 1):
            try:
                _encoder.encode(event)
            except UnicodeError as error:
                cause = f"{error.object!r:.60} is not valid Unicode"  # type: ignore[attr-defined]
                raise EventError(cause, position=position) from None
        raise
    array_header_bytes = 1 if len(events) < 16 else 3 if len(events) < 1 << 16 else 5
    return packed[array_header_bytes:]
