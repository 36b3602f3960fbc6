"""Post ready-made bodies of JSON Lines as fast as a server answers them."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import click

from tests.support.server import PATIENCE_SECONDS

HEADERS = {"Content-Type": "application/x-ndjson"}


def connected(port: int) -> closing[HTTPConnection]:
    return closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS))


def post(connection: HTTPConnection, body: bytes) -> bytes:
    """Return the receipt, not yet decoded."""
    connection.request("POST", "/v1/events", body, HEADERS)
    response = connection.getresponse()
    answer = response.read()
    if response.status != 200:
        raise click.ClickException(f"the server refused some events: {answer.decode()}")
    return answer


def post_all(port: int, bodies: Sequence[bytes], connections: int) -> list[bytes]:
    """Return the receipt of each body. The connections race, so their steps may interleave."""
    receipts = [b""] * len(bodies)

    def post_share(first: int) -> None:
        with connected(port) as connection:
            for number in range(first, len(bodies), connections):
                receipts[number] = post(connection, bodies[number])

    with ThreadPoolExecutor(connections) as pool:
        list(pool.map(post_share, range(connections)))
    return receipts


def seconds_to_post(port: int, bodies: Sequence[bytes], connections: int) -> float:
    began = time.perf_counter()
    post_all(port, bodies, connections)
    return time.perf_counter() - began
