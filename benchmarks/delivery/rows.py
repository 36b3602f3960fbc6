"""Rows a second to one subscriber, against a bare server that has the same rows ready.

Each event is a post by an author with 1,000 followers, and makes a row for each. fyke's time runs
from the first request to the last frame, so it includes decoding, the log, matching and writing the
JSON. The bare server is tried with two sizes of frame, and the faster counts.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from benchmarks.delivery.bare import bare_server
from benchmarks.delivery.requests import Requests
from benchmarks.delivery.subscribers import subscribed
from tests.support.server import Json, serving

FEED = "MATCH (reader)-[:FOLLOWS]->(author)-[:POSTED]->(post) RETURN reader, author, post"
AUTHORS = 20
FOLLOWERS = 1000
POSTS_IN_A_REQUEST = 50
BARE_FRAME_ROWS = (1000, 10_000)  # The larger is nearly the 1 MiB that a client takes.


def followers(author: str) -> list[str]:
    first = int(author.removeprefix("a")) * FOLLOWERS // 2
    return [f"u{number}" for number in range(first, first + FOLLOWERS)]


def follows() -> Iterator[Json]:
    for author in (f"a{number}" for number in range(AUTHORS)):
        yield from ({"src": each, "dst": author, "type": "FOLLOWS"} for each in followers(author))


def posts(count: int) -> list[Json]:
    return [{"src": f"a{n % AUTHORS}", "dst": f"p{n}", "type": "POSTED"} for n in range(count)]


def changes(steps: Iterable[tuple[int, Json]]) -> Iterator[bytes]:
    for seq, post in steps:
        opening = f'{{"seq":{seq},"diff":1,"row":{{"reader":"'
        ending = f'","author":"{post["src"]}","post":"{post["dst"]}"}}}}'
        yield from (f"{opening}{each}{ending}".encode() for each in followers(post["src"]))


def fyke_seconds(events: list[Json], connections: int) -> float:
    requests = Requests(events, POSTS_IN_A_REQUEST)
    with tempfile.TemporaryDirectory() as data, serving(Path(data)) as server:
        seq = server.send(*follows())
        server.register("q", FEED)
        url = f"ws://127.0.0.1:{server.port}/v1/queries/q/subscribe?after=now"
        with subscribed(url, 1, seq + len(events)) as subscriber:
            started = time.monotonic()
            requests.post(server.port, connections)
            return subscriber.outcome(changes(requests.steps())).finished - started


def bare_seconds(texts: list[bytes], frame_rows: int, rounds: int) -> list[float]:
    frames = []
    for first in range(0, len(texts), frame_rows):
        items = b",".join(texts[first : first + frame_rows]).decode()
        through = min(first + frame_rows, len(texts))
        frames.append(f'{{"type":"changes","changes":[{items}],"through":{through}}}')
    seconds = []
    with bare_server(frames) as port:
        for _ in range(rounds):
            with (
                subscribed(f"ws://127.0.0.1:{port}/", 1, len(texts)) as subscriber,
                closing(HTTPConnection("127.0.0.1", port)) as connection,
            ):
                started = time.monotonic()
                connection.request("POST", "/")
                seconds.append(subscriber.outcome(texts).finished - started)
    return seconds


def report(options: argparse.Namespace) -> None:
    events = posts(max(1, options.rows // FOLLOWERS))
    texts = list(changes(enumerate(events, AUTHORS * FOLLOWERS + 1)))
    size = sum(map(len, texts)) / len(texts)
    print(f"Delivery, {len(texts):,} rows of {size:.0f} bytes, median of {options.rounds} rounds")
    bare = 0.0
    for frame_rows in BARE_FRAME_ROWS:
        rate = len(texts) / statistics.median(bare_seconds(texts, frame_rows, options.rounds))
        print(f"  bare, {frame_rows:6,} rows a frame {rate:11,.0f} rows/s", flush=True)
        bare = max(bare, rate)
    seconds = [fyke_seconds(events, options.connections) for _ in range(options.rounds)]
    fyke = len(texts) / statistics.median(seconds)
    print(f"  {'fyke':25} {fyke:11,.0f} rows/s: {fyke / bare:.2f}x (target: at least 0.3x)")
