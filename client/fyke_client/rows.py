"""A copy of a result: a multiset of rows, as of one step."""

from collections import Counter

import msgspec

from fyke_client.errors import ServerError
from fyke_client.values import Json, Result, Update

# Rows are kept as text. It can be hashed, and tells 1 from 1.0 and true, as the server does.
_encode = msgspec.json.Encoder(order="sorted").encode


class Rows:
    def __init__(self) -> None:
        self._counts: Counter[bytes] = Counter()
        self._seq = -1
        self._ending: Exception | None = None

    def apply(self, update: Update) -> None:
        if update.snapshot:
            self._counts.clear()
        for change in update.changes:
            text = _encode(change.row)
            self._counts[text] += change.diff
            if not self._counts[text]:
                del self._counts[text]
        self._seq = update.through

    def end(self, error: Exception | None = None) -> None:
        """Nothing keeps the copy up to date any more, so from now on reading it raises."""
        self._ending = self._ending or error or ServerError("the mirror is closed")

    def settles(self, seq: int) -> bool:
        """Whether a wait for this step is over."""
        return self._seq >= seq or self._ending is not None

    def overdue(self, seq: int, seconds: float | None) -> TimeoutError:
        return TimeoutError(f"after {seconds:g} s the mirror is at seq {self._seq}, not {seq}")

    def result(self) -> Result:
        if self._ending is not None:
            raise self._ending
        rows = msgspec.json.decode(b"[%b]" % b",".join(self._counts.elements()), type=list[Json])
        return Result(self._seq, rows, truncated=False)
