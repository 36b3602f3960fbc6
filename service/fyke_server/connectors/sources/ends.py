"""Keep track of where the partitions end, and of how much of that has been read.

A partition has two ends. Its last stable offset is as far as can be read now: the first record of
an open transaction hides all that follow it. Its high watermark is past those too.
"""

from collections.abc import Mapping

from fyke_server.connectors.sources import Offsets
from fyke_server.storage.ledger import Partition


class Ends:
    def __init__(self, stable: Offsets, high: Offsets) -> None:
        self.stable = stable
        self.high = {own: max(end, stable[own]) for own, end in high.items()}  # Replaced whole.
        self.asked_at = 0  # `high` covers all that was written before this wall time.
        self.read_until = 0  # All that was written before this one has been read.
        # Where producers' transactions overlap, the high watermark is never reached. One that it
        # had earlier is, and vouches for the time at which it was asked.
        self._goal = self.asked_at, high
        self._goals: Offsets = {}  # For each blocked partition, a high watermark that it has had.

    def advance(self, stable: Offsets, high: Offsets, asked_at: int | None = None) -> None:
        self.stable = {own: max(end, stable[own]) for own, end in self.stable.items()}
        self.high = {own: max(end, high[own], stable[own]) for own, end in self.high.items()}
        self.asked_at = asked_at or self.asked_at

    def note_reading(self, read_to: Mapping[Partition, int]) -> None:
        now = self.asked_at, self.high
        for asked_at, high in (now, self._goal):
            if all(read_to[own] >= end for own, end in high.items()):
                self.read_until, self._goal = asked_at, now
                return

    def turned_over(self, read_to: Mapping[Partition, int]) -> set[Partition]:
        """The blocked partitions in which all that was hidden at an earlier call has been read."""
        goals = {own: self._goals.get(own, self.high[own]) for own in self.blocked()}
        passed = {own for own, goal in goals.items() if read_to[own] >= goal}
        self._goals = goals | {own: self.high[own] for own in passed}
        return passed

    def has_unread(self, read_to: Mapping[Partition, int]) -> bool:
        return any(read_to[own] < end for own, end in self.stable.items())

    def blocked(self) -> set[Partition]:
        return {own for own, end in self.high.items() if self.stable[own] < end}


def open_transaction(partition: Partition, offset: int) -> str:
    return (
        f"a producer has a transaction open at offset {offset} of partition {partition.number} of "
        f"{partition.topic!r}, which hides the records from there on"
    )
