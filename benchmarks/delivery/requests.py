"""Events as ready-made requests, and the step that each event became."""

from collections.abc import Iterator, Sequence

import msgspec

from benchmarks.posting import post_all
from tests.support.server import Json


class Requests:
    def __init__(self, events: Sequence[Json], batch: int) -> None:
        self._batches = [events[first : first + batch] for first in range(0, len(events), batch)]
        self._bodies = list(map(msgspec.json.Encoder().encode_lines, self._batches))
        self._receipts: list[bytes] = []

    def post(self, port: int, connections: int) -> None:
        self._receipts = post_all(port, self._bodies, connections)

    def steps(self) -> Iterator[tuple[int, Json]]:
        """Each event with the `seq` that the last `post` got for it, since connections race."""
        for receipt, batch in zip(self._receipts, self._batches, strict=True):
            last = msgspec.json.decode(receipt)["seq"]
            yield from enumerate(batch, last - len(batch) + 1)
