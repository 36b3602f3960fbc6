"""Random payments as ready-made request bodies, and the library's time to apply them."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from fyke import Engine, EventBatch

EDGES_PER_NODE = 10
ROUND_TRIPS = "MATCH (a)-[out:PAID]->(b)-[:PAID]->(a) WHERE out.amount > 9900 RETURN a, b"

_EPOCH_MS = 1_700_000_000_000
_INSERT = b'{"src":"a%d","dst":"a%d","type":"PAID","ts":%d,"props":{"amount":%d}}\n'


def bodies(count: int, size: int, nodes: int, first: int = 0) -> Iterator[bytes]:
    """The payments from the number `first` on, this many to a body."""
    for start in range(first, first + count, size):
        rng = np.random.default_rng(start)
        ends, amounts = rng.integers(0, nodes, (2, size)), rng.integers(1, 10_001, size)
        columns = np.stack([*ends, _EPOCH_MS + start + np.arange(size), amounts], axis=1)
        yield _INSERT * size % tuple(columns.ravel().tolist())


def as_deletions(body: bytes) -> bytes:
    return body.replace(b'{"src"', b'{"op":"delete","src"')


def apply_all(engine: Engine, requests: Sequence[bytes]) -> float:
    began = time.perf_counter()
    for body in requests:
        engine.advance(EventBatch.from_json(body))
    return time.perf_counter() - began
