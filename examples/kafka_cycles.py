"""Kafka in, WebSocket out, checked: the three-cycles of a ratings file.

    python examples/kafka_cycles.py ratings.csv [--kafka HOST:PORT]

The file's columns are source, target, rating and Unix time in seconds, as in SNAP's signed
networks. The script starts a fyke server, registers a three-cycle over REST, and produces each row
into Kafka as an edge. A subscriber's rows must equal those that three plain loops find. It then
produces every edge's deletion, and the rows must fall to none.
"""

import asyncio
import csv
import json
import sys
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import click
import httpx
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError
from websockets.asyncio.client import ClientConnection, connect

from fyke_server.demo.server import ServerStartError, temporary_server

DEFINITION = {
    "query": "MATCH (a)-[first:RATED]->(b)-[:RATED]->(c)-[:RATED]->(a)"
    " RETURN a, b, c, first.rating AS rating",
    "semantics": "isomorphism",
}
PARTITIONS = 3
STALL_SECONDS = 60  # With no step for this long, the events are not coming.

Event = dict[str, Any]


class Rating(NamedTuple):
    source: str
    target: str
    value: float
    time_ms: int


class Cycle(NamedTuple):
    a: str
    b: str
    c: str
    rating: float


def read_ratings(path: Path) -> list[Rating]:
    ratings = []
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        for row in filter(None, rows):
            try:
                source, target, value, seconds = map(str.strip, row)
                ratings.append(Rating(source, target, float(value), int(float(seconds) * 1000)))
            except ValueError:
                if [cell.strip().lower() for cell in row] != ["source", "target", "rating", "time"]:
                    raise click.ClickException(
                        f"{path}:{rows.line_num}: expected source,target,rating,time, not {row}"
                    ) from None
    return ratings


def find_cycles(ratings: list[Rating]) -> Counter[Cycle]:
    """The answer, without fyke. A later rating of the same pair replaces the earlier one."""
    rated: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for rating in ratings:
        rated[rating.source][rating.target] = rating.value
    return Counter(
        Cycle(a, b, c, value)
        for a in rated
        for b, value in rated[a].items()
        for c in rated.get(b, ())
        if a in rated.get(c, ()) and len({a, b, c}) == 3
    )


def insertion(rating: Rating) -> Event:
    edge = {"src": rating.source, "dst": rating.target, "type": "RATED"}
    return edge | {"op": "replace", "ts": rating.time_ms, "props": {"rating": rating.value}}


def deletion(rating: Rating) -> Event:
    return {"op": "delete", "src": rating.source, "dst": rating.target, "type": "RATED"}


class Subscriber:
    """Keeps a copy of the query's result, from the frames alone."""

    def __init__(self, connection: ClientConnection) -> None:
        self.rows: Counter[Cycle] = Counter()
        self.through = -1
        self._connection = connection

    async def follow(self, until_seq: int) -> None:
        async with asyncio.timeout(STALL_SECONDS) as stall:
            while self.through < until_seq:
                before = self.through
                self._take(json.loads(await self._connection.recv()))
                if self.through > before:
                    stall.reschedule(asyncio.get_running_loop().time() + STALL_SECONDS)

    def _take(self, frame: dict[str, Any]) -> None:
        match frame["type"]:
            case "snapshot":
                self.rows.update(Cycle(**row) for row in frame["rows"])
                if frame["last"]:
                    self.through = frame["seq"]
            case "changes":
                for change in frame["changes"]:
                    self.rows[Cycle(**change["row"])] += change["diff"]
                self.through = frame["through"]
            case _:
                raise click.ClickException(frame["message"])


async def produce(broker: str, topic: str, events: list[Event]) -> None:
    async with AIOKafkaProducer(bootstrap_servers=broker, enable_idempotence=True) as producer:
        # Kafka keeps order only within a partition, so all events of one edge share a key.
        deliveries = [
            await producer.send(
                topic, json.dumps(event).encode(), key=f"{event['src']} {event['dst']}".encode()
            )
            for event in events
        ]
        await asyncio.gather(*deliveries)


async def replay(ratings: list[Rating], broker: str, topic: str, url: str) -> None:
    async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=STALL_SECONDS) as http:
        (await http.put("/v1/queries/cycles", json=DEFINITION)).raise_for_status()
    phases = [
        ("insertions", [insertion(rating) for rating in ratings], find_cycles(ratings)),
        ("deletions", [deletion(rating) for rating in ratings], Counter()),
    ]
    address = url.replace("http", "ws", 1) + "/v1/queries/cycles/subscribe"
    async with connect(address, proxy=None) as connection:
        subscriber = Subscriber(connection)
        await subscriber.follow(until_seq=0)
        for name, events, expected in phases:
            started = time.monotonic()
            last_seq = subscriber.through + len(events)  # Every event is one step.
            await asyncio.gather(produce(broker, topic, events), subscriber.follow(last_seq))
            compare(subscriber.rows, expected)
            print(
                f"{len(events):,} {name} in {time.monotonic() - started:.1f} s: the subscriber has"
                f" {subscriber.rows.total():,} rows, the same as the independent search."
            )


def compare(rows: Counter[Cycle], expected: Counter[Cycle]) -> None:
    if rows != expected:
        missing, extra = expected - rows, rows - expected
        raise click.ClickException(
            f"{missing.total():,} rows are missing and {extra.total():,} are extra,"
            f" such as {next(iter(missing + extra))}"
        )


@asynccontextmanager
async def empty_topic(broker: str, given: str | None) -> AsyncIterator[str]:
    if given:
        yield given
        return
    name = f"fyke-cycles-{uuid.uuid4().hex[:8]}"
    admin = AIOKafkaAdminClient(bootstrap_servers=broker)
    try:
        await admin.start()
        await admin.create_topics([NewTopic(name, PARTITIONS, replication_factor=1)])
        try:
            yield name
        finally:
            await admin.delete_topics([name])
    finally:
        await admin.close()


@contextmanager
def broker_at(given: str | None) -> Iterator[str]:
    if given:
        yield given
        return
    sys.path.insert(0, str(Path(__file__).parents[1]))  # The launcher is part of the checkout.
    from tools.kafka import BrokerError, running

    print("Starting Kafka...", file=sys.stderr)
    try:
        with running() as broker:
            yield broker.address
    except BrokerError as error:
        raise click.ClickException(str(error)) from None


async def check(ratings: list[Rating], broker: str, given_topic: str | None) -> None:
    async with empty_topic(broker, given_topic) as topic:
        print("Starting fyke...", file=sys.stderr)
        with temporary_server("--kafka", broker, "--topic", topic) as url:
            await replay(ratings, broker, topic, url)


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--kafka", metavar="HOST:PORT", help="A running broker.  [default: start one]")
@click.option("--topic", help="An empty topic to use.  [default: make one, and delete it after]")
def main(file: Path, kafka: str | None, topic: str | None) -> None:
    """Stream FILE (source,target,rating,time) through Kafka and fyke, and check the cycles."""
    ratings = read_ratings(file)
    try:
        with broker_at(kafka) as broker:
            asyncio.run(check(ratings, broker, topic))
    except TimeoutError:
        raise click.ClickException(f"no event arrived for {STALL_SECONDS} s") from None
    except (KafkaError, ServerStartError) as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
