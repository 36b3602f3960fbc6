"""Turn records into events, and set aside those that are invalid or past a limit."""

from collections.abc import Sequence

import numpy as np

from fyke import EventBatch, EventError
from fyke_server.settings import Settings


def decode(
    values: Sequence[bytes | None], settings: Settings
) -> tuple[EventBatch, list[tuple[int, EventError]]]:
    """The valid events, and the errors of the other records by index."""
    most_bytes, refused = settings.max_record_kib << 10, {}
    if max(map(len, filter(None, values)), default=0) > most_bytes:
        error = EventError(f"the record is over {settings.max_record_kib:,} KiB")
        refused = {at: error for at, value in enumerate(values) if len(value or b"") > most_bytes}
        values = [None if at in refused else value for at, value in enumerate(values)]
    events, invalid = EventBatch.from_records(values, settings.sizes)
    refused = dict(invalid) | refused
    if (is_long := events.writes() > settings.max_batch_events).any():
        error = EventError(f"the record has over {settings.max_batch_events:,} events")
        indexes = np.delete(np.arange(len(values)), list(refused))
        refused |= dict.fromkeys(indexes[is_long].tolist(), error)
        events = events.take(np.flatnonzero(~is_long))
    return events, sorted(refused.items())
