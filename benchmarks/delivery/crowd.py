"""Events a second with a crowd of subscribers on one query, against the rate with one.

The query picks one payment in a hundred, so nearly every request has changes for everybody. The
time runs from the first request until the last subscriber has the last change.

One of the crowd never reads. So selective a query would take minutes to fill its buffers, so it
starts from a backlog that does, and the kernel's count of its unsent bytes must then stand still.
"""

import argparse
import random
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from benchmarks.delivery.requests import Requests
from benchmarks.delivery.subscribers import subscribed
from tests.support.server import Json, eventually, serving

ACCOUNTS = 100_000
LARGE = 9_900
QUERY = f"MATCH (a)-[p:PAID]->(b) WHERE p.amount > {LARGE} RETURN a, b, p.amount AS amount"
# 16 MB of changes. By default, Linux buffers at most 4 MB for a sender.
BACKLOG = [
    {"src": "x" * 4000, "dst": number, "type": "PAID", "props": {"amount": LARGE + 1}}
    for number in range(4000)
]


def payments(count: int) -> list[Json]:
    rng = random.Random(1)
    return [
        {
            "src": f"a{rng.randrange(ACCOUNTS)}",
            "dst": f"a{rng.randrange(ACCOUNTS)}",
            "type": "PAID",
            "id": f"t{number}",
            "props": {"amount": rng.randint(1, 10_000)},
        }
        for number in range(count)
    ]


def changes(steps: Iterable[tuple[int, Json]]) -> Iterator[bytes]:
    for seq, event in steps:
        if (amount := event["props"]["amount"]) > LARGE:
            row = f'{{"a":"{event["src"]}","b":"{event["dst"]}","amount":{amount}}}'
            yield f'{{"seq":{seq},"diff":1,"row":{row}}}'.encode()


def unsent_bytes(client: socket.socket) -> int:
    """What the kernel holds at the server's end of a connection, if that is still open."""
    ports = [f":{port:04X}" for _, port in (client.getpeername(), client.getsockname())]
    for line in Path("/proc/net/tcp").read_text().splitlines():
        _, local, remote, state, queues, *_ = line.split()
        if [local[-5:], remote[-5:]] == ports and state == "01":
            return int(queues.partition(":")[0], 16)
    return 0


@contextmanager
def stalled_subscriber(url: str) -> Iterator[None]:
    def settled() -> int:
        before = unsent_bytes(client)
        time.sleep(0.5)
        return before if unsent_bytes(client) == before else 0

    uri = parse_uri(url)
    with socket.create_connection((uri.host, uri.port)) as client:
        client.sendall(ClientProtocol(uri).connect().serialize())
        unsent = eventually(settled)
        yield
        if unsent_bytes(client) != unsent:
            sys.exit("the stalled subscriber was not stalled and connected throughout")


def one_round(requests: Requests, count: int, options: argparse.Namespace) -> tuple[float, int]:
    """The seconds that it takes with so many subscribers, and the frames that they get."""
    flags = ["--send-seconds", "600"]  # The stalled one is to stay, however long the round is.
    with tempfile.TemporaryDirectory() as data, serving(Path(data), *flags) as server:
        server.register("q", QUERY)
        seq = server.send(*BACKLOG)
        url = f"ws://127.0.0.1:{server.port}/v1/queries/q/subscribe?after="
        with (
            stalled_subscriber(f"{url}0") if count > 1 else nullcontext(),
            subscribed(f"{url}now", max(1, count - 1), seq + options.events) as subscribers,
        ):
            started = time.monotonic()
            requests.post(server.port, options.connections)
            outcome = subscribers.outcome(changes(requests.steps()))
    return outcome.finished - started, outcome.frames


def report(options: argparse.Namespace) -> None:
    requests = Requests(payments(options.events), options.batch)
    counts = 1, options.subscribers
    rounds = [[one_round(requests, n, options) for n in counts] for _ in range(options.rounds)]
    matches = sum(1 for _ in changes(requests.steps()))
    print(
        f"Ingestion, {options.events:,} events, {options.batch:,} to a request, "
        f"median of {options.rounds} rounds"
    )
    times = []
    for count, outcomes in zip(counts, zip(*rounds, strict=True), strict=True):
        seconds, frames = statistics.median_low(outcomes)
        times.append(seconds)
        print(
            f"  {count:4} subscribed {options.events / seconds:9,.0f} events/s; each reader gets "
            f"{matches / seconds:,.0f} changes/s in {frames / max(1, count - 1) / seconds:.0f} "
            "frames/s"
        )
    print(f"  {times[0] / times[1]:.2f}x (target: at least 0.7x)")
