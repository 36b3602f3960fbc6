"""What fyke writes to a real broker, as a `read_committed` consumer sees it."""

import json
import shutil

from fyke_server.storage.backup import back_up
from tests.kafka.topics import catch_up, outline
from tests.service.samples import EDGES, edge, fan
from tests.support.forked import serving
from tests.support.server import dead_address, eventually


def test_the_changes_topic_gets_each_record_once_even_if_fyke_forgets_its_progress(
    real_kafka, tmp_path
):
    topic, data, earlier = real_kafka.topic(2), tmp_path / "data", tmp_path / "earlier"
    with serving(data) as server, dead_address() as no_broker:
        server.register("q", EDGES)
        server.send(edge(1, 2))
        # With no broker at this address, the records stay in the outbox.
        server.restart("--kafka", no_broker, "--changes-topic", topic)
        server.send(*fan(3000, padding=500))
        eventually(lambda: server.status()["sinks"][0]["state"] == "retrying")
        server.kill()
        shutil.copytree(data, earlier)
        server.restart("--kafka", real_kafka.address)
        server.drain()
    with serving(earlier, "--kafka", real_kafka.address, "--changes-topic", topic) as server:
        server.call("DELETE", "/v1/queries/q")
        server.drain()
    changes = [("change", seq) for seq in range(2, 3002)]
    # A server on a copy of a folder starts each query afresh for its sinks, under a new id.
    afresh = [*[("snapshot", 3001)] * 3001, ("ended", 3001)]
    assert outline(real_kafka, topic) == [("snapshot", 1), *changes, ("ended", 3001), *afresh]
    assert {each.key() for each in real_kafka.committed(topic)} == {b"q"}


def test_a_backup_that_is_restored_twice_has_no_record_skipped(real_kafka, tmp_path):
    topic, backup = real_kafka.topic(), tmp_path / "backup"
    flags = ["--kafka", real_kafka.address, "--changes-topic", topic]
    with serving(tmp_path / "original", *flags) as server:
        server.register("q", EDGES)
        back_up(server.data, backup)
    for name, count in [("drill", 3), ("real", 2)]:
        with serving(shutil.copytree(backup, tmp_path / name), *flags) as server:
            for number in range(count):
                server.send(edge(name, number))
            server.drain()
    assert [seq for _, seq in outline(real_kafka, topic)] == [
        0,
        1,
        2,
        3,
        0,
        1,
        2,
    ]  # 0 ends the old id.


def test_a_row_that_the_topic_cannot_take_is_not_skipped(real_kafka, tmp_path):
    topic = real_kafka.topic()
    with serving(tmp_path, "--kafka", real_kafka.address, "--changes-topic", topic) as server:
        server.register("q", "MATCH (a) RETURN a.text")
        server.send({"node": 1}, {"node": 2, "props": {"text": "." * 2_000_000}}, {"node": 3})
        eventually(lambda: "max.message.bytes" in (server.status()["sinks"][0]["message"] or ""))
        real_kafka.configure(topic, "max.message.bytes", "3000000")
        server.drain()
    assert outline(real_kafka, topic) == [("change", 1), ("change", 2), ("change", 3)]


def test_invalid_and_oversized_records_go_to_the_dead_letter_topic_once(real_kafka, tmp_path):
    topic, dead = real_kafka.topic(), real_kafka.topic()
    largest = json.dumps(edge(1, 2)).encode().ljust(8 << 10)
    long_batch = json.dumps({"op": "batch", "events": fan(4)}).encode()
    long_id = json.dumps(edge(1, "x" * 5000)).encode()
    invalid = [b"\xff{", None, largest + b" ", long_batch, largest * 100, long_id]
    real_kafka.produce(topic, [largest, *invalid, {"op": "batch", "events": fan(3)}])
    flags = ["--kafka", real_kafka.address, "--topic", topic, "--dead-letter-topic", dead]
    with serving(tmp_path, *flags, "--max-record-kib=8", "--max-batch-events=3") as server:
        catch_up(server, seq=2)
        server.restart()
        server.drain()
    letters = real_kafka.committed(dead)
    assert [letter.value() for letter in letters] == invalid
    headers = [dict(letter.headers()) for letter in letters]
    assert [int(each["fyke.offset"]) for each in headers] == [1, 2, 3, 4, 5, 6]
    assert [each["fyke.cause"].decode() for each in headers[2:]] == [
        "the record is over 8 KiB",
        "the record has over 3 events",
        "the record is over 8 KiB",
        "an id or a name has more than 4,096 bytes",
    ]


def test_small_rows_and_large_dead_letters_fit_a_topic_with_a_small_limit(real_kafka, tmp_path):
    topic, changes, dead = (real_kafka.topic() for _ in range(3))
    for own in (changes, dead):
        real_kafka.configure(own, "max.message.bytes", "10000")
    invalid = [b"?" * 50_000, json.dumps(edge(1, 2) | {"é" * 20_000: 1}).encode(), b"?"]
    real_kafka.produce(topic, invalid)
    flags = ["--topic", topic, "--changes-topic", changes, "--dead-letter-topic", dead]
    with serving(tmp_path, "--kafka", real_kafka.address, *flags) as server:
        server.register("q", EDGES)
        server.send(*fan(5000))
        catch_up(server, seq=5000)
        server.drain()
        assert "retrying" not in server.output
    assert outline(real_kafka, changes) == [("change", seq) for seq in range(1, 5001)]
    for letter, value in zip(real_kafka.committed(dead), invalid, strict=True):
        assert value.startswith(letter.value())
        assert len(letter.value()) >= min(len(value), 5000)
        assert int(dict(letter.headers())["fyke.length"]) == len(value)
