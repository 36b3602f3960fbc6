"""Random payments as ready-made request bodies, and the two ways to apply them."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import click
import numpy as np

from fyke import Engine, EventBatch
from tests.support.server import PATIENCE_SECONDS

EDGES_PER_NODE = 10
ROUND_TRIPS = "MATCH (a)-[out:PAID]->(b)-[:PAID]->(a) WHERE out.amount > 9900 RETURN a, b"

_EPOCH_MS = 1_700_000_000_000
_INSERT = b'{"src":"a%d","dst":"a%d","type":"PAID","ts":%d,"props":{"amount":%d}}\n'
_HEADERS = {"Content-Type": "application/x-ndjson"}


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


def connected(port: int) -> closing[HTTPConnection]:
    return closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS))


def post(connection: HTTPConnection, body: bytes) -> None:
    connection.request("POST", "/v1/events", body, _HEADERS)
    response = connection.getresponse()
    if (answer := response.read()) and response.status != 200:
        raise click.ClickException(f"the server refused some events: {answer.decode()}")


def post_all(port: int, requests: Sequence[bytes], connections: int) -> float:
    def post_share(first: int) -> None:
        with connected(port) as connection:
            for body in requests[first::connections]:
                post(connection, body)

    began = time.perf_counter()
    with ThreadPoolExecutor(connections) as pool:
        list(pool.map(post_share, range(connections)))
    return time.perf_counter() - began


def check(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise click.ClickException(f"wrong answer: {what} is {found}, not {expected}")
