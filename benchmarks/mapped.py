"""A Kafka topic of payment records through a mapping, against the same payments as native events.

    python -m benchmarks.mapped

A real server reads each backlog, logs and applies it, and maintains one selective query, whose rows
are checked. The kinds take turns. The target is for the first mapping, which makes the same graph.
"""

import argparse
import logging
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.kafka import fyke_rate, payments
from tests.support.broker import Kafka
from tests.support.server import Json
from tools.kafka import running

EDGE = """
[[edges]]
src = "{payer.id}"
dst = "{payee.id}"
type = "PAID"
ts = "{paid_at}"
props = ["amount"]
"""
NODES = """
[[nodes]]
node = "{payer.id}"
labels = ["Account"]
"""
CHANGES = 'format = "debezium"\n' + EDGE.replace(".id", "") + 'id = "{paid_at}"'


def record(event: Json) -> Json:
    ends = {"payer": {"id": event["src"]}, "payee": {"id": event["dst"]}}
    return ends | {"paid_at": event["ts"], **event["props"]}


def change(event: Json) -> Json:
    row = record(event) | {"payer": event["src"], "payee": event["dst"]}
    source = {"connector": "postgresql", "db": "bank", "schema": "public", "table": "payments"}
    return {"before": None, "after": row, "source": source | {"ts_ms": event["ts"]}, "op": "c"}


KINDS: dict[str, tuple[Callable[[Json], Json], str | None]] = {
    "native events": (dict, None),
    "one edge a record": (record, EDGE),
    "a node and an edge": (record, NODES + EDGE),
    "Debezium, no schema": (change, CHANGES),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    events, rates = list(payments(options.events)), {name: [] for name in KINDS}
    with running() as broker, tempfile.TemporaryDirectory() as folder:
        kafka, path = Kafka(broker.address, broker), Path(folder) / "mapping.toml"
        topics = {name: kafka.topic(options.partitions) for name in KINDS}
        for name, (write, _) in KINDS.items():
            for partition in range(options.partitions):
                share = events[partition :: options.partitions]
                kafka.produce(topics[name], map(write, share), partition)
        for _ in range(options.rounds):
            for name, (_, mapping) in KINDS.items():
                path.write_text(f"version = 1\n{mapping}")
                flags = ["--mapping", str(path)] if mapping else []
                rates[name].append(fyke_rate(kafka, topics[name], events, *flags))
                print(f"  {name}: {rates[name][-1]:,.0f} records/s", flush=True)
    native = statistics.median(rates["native events"])
    print(f"{options.events:,} records, the median of {options.rounds} rounds (target: 0.5x)")
    for name, runs in rates.items():
        median, spread = statistics.median(runs), f"{min(runs):,.0f} to {max(runs):,.0f}"
        print(f"  {name:20} {median:9,.0f} records/s  {median / native:.2f}x  ({spread})")


if __name__ == "__main__":
    main()
