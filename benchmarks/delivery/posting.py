"""Post ready-made requests as fast as a server answers them."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import msgspec

from tests.support.server import PATIENCE_SECONDS, Json

_HEADERS = {"Content-Type": "application/x-ndjson"}


class Requests:
    def __init__(self, events: Sequence[Json], batch: int) -> None:
        self._batches = [events[first : first + batch] for first in range(0, len(events), batch)]
        self._bodies = list(map(msgspec.json.Encoder().encode_lines, self._batches))
        self._last_seqs = [0] * len(self._bodies)

    def post(self, port: int, connections: int) -> None:
        def post_share(first: int) -> None:
            with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)) as connection:
                for number in range(first, len(self._bodies), connections):
                    connection.request("POST", "/v1/events", self._bodies[number], _HEADERS)
                    receipt = msgspec.json.decode(connection.getresponse().read())
                    self._last_seqs[number] = receipt["seq"]

        with ThreadPoolExecutor(connections) as pool:
            list(pool.map(post_share, range(connections)))

    def steps(self) -> Iterator[tuple[int, Json]]:
        """Each event with the `seq` that the last `post` got for it, since connections race."""
        for last, batch in zip(self._last_seqs, self._batches, strict=True):
            yield from enumerate(batch, last - len(batch) + 1)
