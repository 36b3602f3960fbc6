"""Windows over what is read from Kafka."""

import random
import time
from contextlib import closing

from fyke import Definition, Engine
from tests.kafka.topics import catch_up, source
from tests.service.samples import EDGES, edge, net
from tests.support.forked import serving
from tests.support.machines import recovered, register
from tests.support.server import eventually

PARTITIONS = 12


def test_a_backlog_gives_the_matches_of_its_events_in_time_order(real_kafka, tmp_path):
    rng = random.Random(2)
    # The padding makes the backlog many fetches long, and the weights make some partitions race.
    events = [
        edge(rng.randrange(60), rng.randrange(60), id=ts, ts=ts, props={"padding": "." * 1200})
        for ts in range(1, 15_001)
    ]
    lanes = [[] for _ in range(PARTITIONS)]
    weights = [1.5**number for number in range(PARTITIONS)]
    for event, lane in zip(events, rng.choices(lanes, weights, k=len(events)), strict=True):
        lane.append(event)
    topic = real_kafka.topic(PARTITIONS)
    for partition, records in enumerate(lanes):
        real_kafka.produce(topic, records, partition)
    definition = Definition(query="MATCH (a)-->(b)-->(c)-->(a)", window="100ms")
    engine = Engine()
    engine.register("q", **definition.model_dump())
    expected = net({"seq": c.seq, "diff": c.diff, "row": c.row} for c in engine.apply(events))

    with closing((state := recovered(tmp_path)).log):  # The query must stand before any record.
        register(state, "q", **definition.model_dump())
    with serving(tmp_path, "--kafka", real_kafka.address, "--topic", topic) as server:
        catch_up(server, seq=len(events))
        with server.subscribe("q", "after=0") as subscriber:
            assert net(subscriber.changes(through=len(events))) == expected
        assert server.call("GET", "/v1/queries/q")["late_edges"] == 0
    assert len(expected) > 1000


def test_ticks_wait_until_every_topic_is_there_and_read(real_kafka, tmp_path):
    topic = real_kafka.topic()
    flags = ["--kafka", real_kafka.address, "--topic", topic, "--topic", f"{topic}-2"]
    with serving(tmp_path, *flags, "--tick", "1ms") as server:
        server.register("q", EDGES, window="1h")
        eventually(lambda: source(server)["state"] == "waiting")
        real_kafka.produce(topic, (edge("a", number, ts=1000) for number in range(5000)))
        catch_up(server, seq=5000)
        assert len(server.rows("q")) == 5000
        made_at = time.time_ns() // 10**6
        real_kafka.topic(name=f"{topic}-2")
        eventually(lambda: server.rows("q") == [])
        assert server.status()["clock"] >= made_at
