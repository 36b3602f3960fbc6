"""A real server reads from a real broker."""

import json
import random
from contextlib import asynccontextmanager
from types import SimpleNamespace

from confluent_kafka import TopicPartition

from fyke_server.config.settings import Settings
from fyke_server.connectors.factories import kafka_source
from tests.kafka.topics import catch_up, reading, source
from tests.service.samples import EDGES, edge
from tests.support.forked import serving
from tests.support.server import PATIENCE_SECONDS, eventually

CODECS = ["none", "gzip", "snappy", "lz4", "zstd"]


def test_records_in_every_codec_reach_a_subscriber(kafka, tmp_path):
    topic = kafka.topic()
    with reading(kafka, tmp_path, topic) as server:
        server.register("q", EDGES)
        with server.subscribe("q") as subscriber:
            subscriber.snapshot()
            for codec in CODECS:
                kafka.produce(topic, (edge(codec, number) for number in range(200)), codec=codec)
            kafka.produce(topic, [edge("gzip", 0, op="delete")])
            changes = subscriber.changes(through=1001)
        assert [(change["row"]["a"], int(change["row"]["b"])) for change in changes[:-1]] == [
            (codec, number) for codec in CODECS for number in range(200)
        ]
        assert changes[-1]["diff"] == -1
        status = source(server)
        assert (status["state"], status["lag"]) == ("running", 0)
        assert status["partitions"][0] == {
            "topic": topic,
            "partition": 0,
            "offset": 1001,
            "end": 1001,
            "lag": 0,
        }
        assert server.stop() == 0
        assert "Traceback" not in server.output


def test_invalid_records_are_kept_once_and_the_stream_goes_on(kafka, tmp_path):
    topic = kafka.topic(partitions=2)
    records = [edge(1, 2), b"\xff{", None, edge(2, 3, weight=1), edge(3, 4), b""]
    kafka.produce(topic, records, partition=1)
    with reading(kafka, tmp_path, topic) as server:
        catch_up(server, seq=2)
        server.restart()
        kafka.produce(topic, [edge(4, 5)], partition=1)
        catch_up(server, seq=3)
        listed = server.call("GET", "/v1/rejected")
        assert source(server)["rejected"] == listed["total"] == 4
        assert [(r["offset"], r["field"], r["value"]) for r in listed["records"]] == [
            (1, None, "\\xff{"),
            (2, None, None),
            (3, "weight", json.dumps(records[3])),
            (5, None, ""),
        ]
        assert all(
            r["cause"] and (r["topic"], r["partition"]) == (topic, 1) for r in listed["records"]
        )
        page = server.call("GET", "/v1/rejected", after=listed["records"][0]["id"], limit=2)
        assert page["records"] == listed["records"][1:3]


def test_a_backlog_is_applied_once_and_in_time_order_across_a_kill(kafka, tmp_path):
    count = 150_000 if kafka.real else 30_000  # The mock keeps only 5 MB of a partition.
    rng = random.Random(1)
    wide, narrow = kafka.topic(partitions=3), kafka.topic()
    lanes = {(wide, 0): [], (wide, 1): [], (wide, 2): [], (narrow, 0): []}
    for ts, lane in enumerate(rng.choices(list(lanes.values()), [8, 4, 1, 2], k=count), 1):
        lane.append(edge("a", ts, ts=ts, props={"padding": "." * 60}))
    for (topic, partition), records in lanes.items():
        kafka.produce(topic, records, partition)
    with serving(tmp_path) as server:
        server.register("q", EDGES)
        server.kill()
        server.flags = ("--kafka", kafka.address, "--topic", wide, "--topic", narrow)
        server.start()
        eventually(lambda: server.status()["seq"] > 0)
        server.restart()
        catch_up(server, seq=count)
        with server.subscribe("q", "after=0") as subscriber:
            changes = subscriber.changes(through=count)
    assert [int(change["row"]["b"]) for change in changes] == list(range(1, count + 1))


def test_a_topic_and_partitions_that_come_later_are_read(real_kafka, tmp_path):
    with reading(real_kafka, tmp_path, "later") as server:
        eventually(lambda: source(server)["state"] == "waiting")
        assert "'later'" in source(server)["message"]
        assert "later" not in real_kafka.topics()
        real_kafka.produce(real_kafka.topic(name="later"), [edge(1, 2)])
        catch_up(server, seq=1)
        real_kafka.grow("later", partitions=2)
        real_kafka.produce("later", [edge(2, 3)], partition=1)
        catch_up(server, seq=2)
        assert source(server)["state"] == "running"


def test_only_committed_transactions_are_applied(real_kafka, tmp_path):
    topic = real_kafka.topic()
    producer = real_kafka.producer({"transactional.id": topic})
    producer.init_transactions(PATIENCE_SECONDS)
    for name in ("aborted", "committed", "aborted"):
        producer.begin_transaction()
        producer.produce(topic, json.dumps(edge(name, "b")))
        producer.flush(PATIENCE_SECONDS)
        end = producer.commit_transaction if name == "committed" else producer.abort_transaction
        end(PATIENCE_SECONDS)
    with reading(real_kafka, tmp_path, topic) as server:
        catch_up(server, seq=1)
        rows = server.call("POST", "/v1/match", {"query": EDGES})["rows"]
        assert rows == [{"a": "committed", "b": "b"}]


def test_records_that_were_deleted_unread_stop_the_source_and_are_not_skipped(real_kafka, tmp_path):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [edge(0, 1)])
    with reading(real_kafka, tmp_path, topic) as server:
        catch_up(server, seq=1)
        server.kill()
        real_kafka.produce(topic, [edge(1, 2), edge(2, 3)])
        (deletion,) = real_kafka.admin.delete_records([TopicPartition(topic, 0, 2)]).values()
        deletion.result(PATIENCE_SECONDS)
        server.start()
        eventually(lambda: source(server)["state"] == "failed")
        assert f"partition 0 of {topic!r} has no offset 1" in source(server)["message"]
        assert server.send(edge("over", "http")) == 2
        assert f"--allow-gap {topic}" in source(server)["message"]
        server.restart("--allow-gap", topic)
        catch_up(server, seq=3)


def test_a_topic_that_was_made_anew_and_is_longer_stops_the_source(real_kafka, tmp_path):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [edge("old", 0)])
    with reading(real_kafka, tmp_path, topic) as server:
        catch_up(server, seq=1)
        server.kill()
        real_kafka.delete(topic)
        real_kafka.produce(real_kafka.topic(name=topic), [edge("new", n) for n in range(3)])
        server.start()
        eventually(lambda: source(server)["state"] == "failed")
        assert "deleted and made anew" in source(server)["message"]
        assert server.status()["seq"] == 1
        server.restart("--allow-gap", topic)
        catch_up(server, seq=4)


def test_a_full_graph_pauses_the_source_until_there_is_room(kafka, tmp_path):
    topic = kafka.topic()
    flags = ["--kafka", kafka.address, "--topic", topic, "--max-graph-mib", "1"]
    with serving(tmp_path, *flags) as server:
        server.send({"node": "large", "props": {"text": "." * 2_000_000}})
        kafka.produce(topic, [edge(1, 2)])
        eventually(lambda: source(server)["state"] == "paused")
        assert "--max-graph-mib" in source(server)["message"]
        server.send({"op": "delete", "node": "large"})
        catch_up(server, seq=3)


def test_an_outage_shows_in_the_status_and_heals(real_kafka, tmp_path):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [edge(1, 2)])
    with reading(real_kafka, tmp_path, topic) as server:
        catch_up(server, seq=1)
        real_kafka.real.stop()
        try:
            eventually(lambda: source(server)["state"] == "retrying")
            assert source(server)["lag"] is None
            server.restart()  # A folder that has read before sits the outage out.
            eventually(lambda: source(server)["state"] == "retrying")
        finally:
            real_kafka.real.start()
        real_kafka.produce(topic, [edge(2, 3)])
        catch_up(server, seq=2)
        assert "Traceback" not in server.output


def test_an_error_that_was_not_foreseen_does_not_end_the_source(kafka, monkeypatch):
    @asynccontextmanager
    async def opened():
        states.append(reader._health.condition)
        if len(states) > 1:
            reader.stop()
        raise ZeroDivisionError
        yield

    monkeypatch.setattr("fyke_server.connectors.sources.kafka._FAULT_SECONDS", 0)
    settings, states = Settings(kafka=kafka.address, topics=(kafka.topic(),)), []
    reader = kafka_source(settings, SimpleNamespace(opened=opened))
    reader.run()
    message = "reading failed with ZeroDivisionError; the log has the details"
    assert states == [("starting", None), ("retrying", message)]
