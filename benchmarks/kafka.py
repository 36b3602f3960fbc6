"""From Kafka to a subscriber, against a bare aiokafka loop that reads the same records.

    python -m benchmarks.kafka

Throughput: both read a backlog of payments. fyke logs and applies them, and maintains one selective
query. Each is timed from its first batch to its last, so neither pays for connecting.

Latency: another process produces at a steady rate, with the default linger of 5 ms. Every tenth
record is a probe that holds the time at which it was produced. The delay runs until the loop has
the record, or the subscriber has its frame. The first second is a warm-up. The two take
turns, since a pause of the broker or the disk decides the p99 of any one round.
"""

import argparse
import json
import logging
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import numpy as np
import uvloop
from aiokafka import AIOKafkaConsumer

from benchmarks import backlog
from tests.support.broker import Kafka
from tests.support.server import Json, eventually, serving
from tools.kafka import running

ACCOUNTS = 100_000
LARGE = 9_900  # One amount in a hundred is larger.
ROUND_TRIPS = f"""
    MATCH (a)-[out:PAID]->(b)-[back:PAID]->(a)
    WHERE out.amount > {LARGE} AND back.amount > {LARGE} RETURN a, b
"""
PROBES = "MATCH ()-[probe:PROBE]->() RETURN probe.sent AS sent"
PROBE_EVERY = 10
EPOCH_MS = 1_700_000_000_000


def payments(count: int) -> Iterator[Json]:
    """Random payments between different accounts. One large one in ten is sent straight back."""
    rng = random.Random(1)
    src = dst = amount = 0
    for number in range(count):
        if amount > LARGE and rng.random() < 0.1:
            src, dst = dst, src
        else:
            (src, dst), amount = rng.sample(range(ACCOUNTS), 2), rng.randint(1, 10_000)
        yield {
            "src": f"a{src}",
            "dst": f"a{dst}",
            "type": "PAID",
            "ts": EPOCH_MS + number,
            "props": {"amount": amount},
        }


def round_trips(events: list[Json]) -> Counter[tuple[str, str]]:
    large = Counter(
        (edge["src"], edge["dst"]) for edge in events if edge["props"]["amount"] > LARGE
    )
    return +Counter({(a, b): count * large[b, a] for (a, b), count in large.items()})


@asynccontextmanager
async def bare_consumer(kafka: Kafka, topic: str) -> AsyncIterator[AIOKafkaConsumer]:
    options = {"bootstrap_servers": kafka.address, "auto_offset_reset": "earliest"}
    async with AIOKafkaConsumer(topic, **options) as consumer:
        yield consumer


async def bare_rate(kafka: Kafka, topic: str, total: int) -> float:
    progress, count = [], 0
    async with bare_consumer(kafka, topic) as consumer:
        while count < total:
            count += sum(map(len, (await consumer.getmany(timeout_ms=1000)).values()))
            progress.append((time.perf_counter(), count))
    return backlog.rate(progress)


def fyke_rate(kafka: Kafka, topic: str, events: list[Json], *flags: str) -> float:
    with tempfile.TemporaryDirectory() as data, serving(Path(data)) as server:
        # The query must be there before the first record, so it comes back from the log.
        server.register("q", ROUND_TRIPS)
        server.stop()
        server.flags = ("--kafka", kafka.address, "--topic", topic, *flags)
        server.start()
        per_second, changes = backlog.follow(server, "q", len(events))
    rows = Counter()
    for change in changes:
        rows[change["row"]["a"], change["row"]["b"]] += change["diff"]
    if not rows or rows != round_trips(events):
        sys.exit("wrong answer: the subscriber's rows differ from an independent count")
    return per_second


def produce_steadily(
    address: str, topic: str, partitions: int, total: int, per_second: int
) -> None:
    values = [json.dumps(event).encode() for event in payments(total)]
    producer = Kafka(address, real=None).producer()
    producer.list_topics(topic)
    start = time.monotonic()
    for number, value in enumerate(values):
        if start + number / per_second > time.monotonic():
            producer.poll(0)
            time.sleep(0.001)
        if number % PROBE_EVERY == 0:
            probe = {"type": "PROBE", "src": "p", "dst": number, "ts": EPOCH_MS + number}
            value = json.dumps(probe | {"props": {"sent": time.monotonic()}}).encode()
        producer.produce(topic, value, partition=number // PROBE_EVERY % partitions)
    producer.flush()
    if total / (time.monotonic() - start) < 0.95 * per_second:
        sys.exit("the producer could not keep the rate")


@contextmanager
def steady_stream(kafka: Kafka, topic: str, options: argparse.Namespace) -> Iterator[int]:
    """Produce in the background. Yield the number of records that will come."""
    total = (options.seconds + 1) * options.rate
    arguments = kafka.address, topic, options.partitions, total, options.rate
    process = multiprocessing.get_context("spawn").Process(
        target=produce_steadily, args=arguments, daemon=True
    )
    process.start()
    yield total
    process.join()
    if process.exitcode:
        sys.exit(process.exitcode)


async def bare_delays(kafka: Kafka, options: argparse.Namespace) -> list[float]:
    topic, arrivals, count = kafka.topic(options.partitions), [], 0
    async with bare_consumer(kafka, topic) as consumer:
        with steady_stream(kafka, topic, options) as total:
            while count < total:
                fetched = await consumer.getmany(timeout_ms=1000)
                now = time.monotonic()
                for records in fetched.values():
                    count += len(records)
                    arrivals += [(now, r.value) for r in records if b"PROBE" in r.value]
    return [now - json.loads(value)["props"]["sent"] for now, value in arrivals]


def fyke_delays(kafka: Kafka, options: argparse.Namespace) -> list[float]:
    topic, delays, through = kafka.topic(options.partitions), [], 0
    flags = ["--kafka", kafka.address, "--topic", topic]
    with tempfile.TemporaryDirectory() as data, serving(Path(data), *flags) as server:
        server.register("q", PROBES)
        eventually(lambda: server.status()["sources"][0]["lag"] == 0)
        with (
            server.subscribe("q", "after=0") as subscriber,
            steady_stream(kafka, topic, options) as total,
        ):
            while through < total:
                frame = subscriber.frame()
                now, through = time.monotonic(), frame["through"]
                delays += [now - change["row"]["sent"] for change in frame["changes"]]
    if len(delays) != len(range(0, total, PROBE_EVERY)):
        sys.exit(f"wrong answer: {len(delays)} probes came of {total} records")
    return delays


def report_throughput(kafka: Kafka, options: argparse.Namespace) -> None:
    events, topic = list(payments(options.events)), kafka.topic(options.partitions)
    for partition in range(options.partitions):
        kafka.produce(topic, events[partition :: options.partitions], partition)
    fyke = fyke_rate(kafka, topic, events)
    del events  # Or the garbage collector's walks over them would slow the bare loop.
    bare = uvloop.run(bare_rate(kafka, topic, options.events))
    print(f"Throughput, {options.events:,} events in {options.partitions} partitions")
    print(f"  bare loop  {bare:9,.0f} records/s")
    print(f"  fyke       {fyke:9,.0f} events/s: {fyke / bare:.2f}x (target: at least 0.5x)")


def report_latency(kafka: Kafka, options: argparse.Namespace) -> None:
    uvloop.run(bare_delays(kafka, options))  # Or whoever goes first pays for the broker's JIT.
    warm_up, bare, fyke = options.rate // PROBE_EVERY, [], []
    print(
        f"Latency, {options.rate:,} events/s, {options.rounds} rounds of {options.seconds} s each"
    )
    for _ in range(options.rounds):
        bare.append(uvloop.run(bare_delays(kafka, options))[warm_up:])
        fyke.append(fyke_delays(kafka, options)[warm_up:])
        print(f"  one round   {compared(bare[-1], fyke[-1])}", flush=True)
    print(f"  all rounds  {compared(bare, fyke)} (target: under +10 ms)")


def compared(bare: list, fyke: list) -> str:
    (bare_p50, bare_p99), (p50, p99) = (
        1000 * np.percentile(each, [50, 99]) for each in (bare, fyke)
    )
    return (
        f"p50 {p50:.1f} ms against {bare_p50:.1f}, p99 {p99:.1f} ms against {bare_p99:.1f}: "
        f"{p99 - bare_p99:+.1f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--events", type=int, default=1_000_000, help="the size of the backlog")
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument("--rate", type=int, default=10_000, help="events a second, for latency")
    parser.add_argument("--seconds", type=int, default=15, help="the length of a round")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each takes at latency")
    options = parser.parse_args()
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # It logs its retries on a new topic.
    with running() as broker:
        kafka = Kafka(broker.address, broker)
        report_latency(kafka, options)  # First, while no backlog is being written to the disk.
        report_throughput(kafka, options)


if __name__ == "__main__":
    main()
