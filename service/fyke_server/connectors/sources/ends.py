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
        self.high = {tp: max(end, stable[tp]) for tp, end in high.items()}  # Replaced whole.
        self.asked_at = 0  # `high` covers all that was written before this wall time.
        self.read_until = 0  # All that was written before this wall time has been read.
        # While producers' transactions overlap, reading never reaches the current high watermark.
        # It does reach an earlier one, which vouches for the time at which that was asked for.
        self._goal = self.asked_at, high
        self._goals: Offsets = {}  # An earlier high watermark of each blocked partition.

    def advance(self, stable: Offsets, high: Offsets, asked_at: int | None = None) -> None:
        self.stable = {tp: max(end, stable[tp]) for tp, end in self.stable.items()}
        self.high = {tp: max(end, high[tp], stable[tp]) for tp, end in self.high.items()}
        self.asked_at = asked_at or self.asked_at

    def note_reading(self, read_to: Mapping[Partition, int]) -> None:
        now = self.asked_at, self.high
        for asked_at, high in (now, self._goal):
            if all(read_to[tp] >= end for tp, end in high.items()):
                self.read_until, self._goal = asked_at, now
                return

    def caught_up(self, read_to: Mapping[Partition, int]) -> set[Partition]:
        """Return the blocked partitions in which all that an earlier call found hidden is read."""
        goals = {tp: self._goals.get(tp, self.high[tp]) for tp in self.blocked()}
        passed = {tp for tp, goal in goals.items() if read_to[tp] >= goal}
        self._goals = goals | {tp: self.high[tp] for tp in passed}
        return passed

    def has_unread(self, read_to: Mapping[Partition, int]) -> bool:
        return any(read_to[tp] < end for tp, end in self.stable.items())

    def blocked(self) -> set[Partition]:
        return {tp for tp, end in self.high.items() if self.stable[tp] < end}


def open_transaction(partition: Partition, offset: int) -> str:
    return (
        f"a producer has a transaction open at offset {offset} of partition {partition.number} of "
        f"{partition.topic!r}, which hides the records from there on"
    )
