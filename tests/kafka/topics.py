"""A server that reads topics, and what it has written to one."""

import json
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from tests.service.samples import edge
from tests.support.broker import Kafka
from tests.support.forked import serving
from tests.support.server import Json, Server, eventually


def reading(kafka: Kafka, data: Path, *topics: str) -> AbstractContextManager[Server]:
    return serving(data, env={"FYKE_KAFKA": kafka.address, "FYKE_TOPIC": ",".join(topics)})


def source(server: Server) -> Json:
    return server.status()["sources"][0]


def problems(server: Server) -> dict[str, Json]:
    return {problem["code"]: problem for problem in server.status()["problems"]}


def catch_up(server: Server, seq: int) -> None:
    """Wait until every record is applied, and check that they were this many steps."""
    eventually(lambda: server.status()["seq"] >= seq and source(server)["lag"] == 0)
    assert server.status()["seq"] == seq


def outline(kafka: Kafka, topic: str) -> list[tuple[str, int]]:
    """The type and `seq` of each record that a sink has committed."""
    records = [json.loads(each.value()) for each in kafka.committed(topic)]
    return [(record["type"], record["seq"]) for record in records]


def ballast(times: Iterable[int], **more: object) -> list[Json]:
    """A chain of edges with these times. 300 of them fill a graph of 2 MiB."""
    return [
        edge(f"n{at}", f"n{at + 1}", ts=ts, props={"text": f"{at:.<10000}"}, **more)
        for at, ts in enumerate(times)
    ]
