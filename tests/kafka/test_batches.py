"""Batches that a real broker gives, and that aiokafka's own reader fails on."""

import json
import random

import cramjam
import pytest
from aiokafka import codec

from fyke_server.connectors.kafka.batches import MAX_BATCH_BYTES, Batches, Unreadable
from tests.cli.commands import invoked
from tests.kafka.topics import catch_up, reading, source
from tests.service.samples import EDGES, edge
from tests.support.batches import (
    CONTROL,
    GZIP,
    LZ4,
    SNAPPY,
    TRANSACTIONAL,
    ZSTD,
    batch,
    produce_batch,
    record,
)
from tests.support.forked import serving
from tests.support.server import eventually

CODECS = {
    0: bytes,
    GZIP: codec.gzip_encode,
    SNAPPY: codec.snappy_encode,
    LZ4: codec.lz4_encode,
    ZSTD: codec.zstd_encode,
}


def event(number):
    return json.dumps(edge("a", number)).encode()


def unpacked(data):
    batches, found = Batches(data), []
    while batches.has_next():
        found += [(own.offset, own.timestamp, own.key, own.value) for own in batches.next_batch()]
    return found


def rows_of_a_run(kafka, topic):
    result = invoked("run", "--query", EDGES, "--kafka", kafka.address, "--topic", topic)
    return [int(json.loads(line)["row"]["b"]) for line in result.stdout.splitlines()], result.stderr


@pytest.mark.parametrize("seed", range(30))
def test_a_fetch_gives_the_records_of_its_whole_batches_up_to_any_that_is_damaged(seed):
    rng, batches, written = random.Random(seed), [], []
    for base in range(0, 80, 10):
        fields = [
            rng.choices([None, b"", rng.randbytes(200)], k=2) for _ in range(rng.randrange(4))
        ]
        headers = [None, b"plain", b"\xff\xfe"]
        records = [record(at, *own, rng.choice(headers)) for at, own in enumerate(fields)]
        kind = rng.choice(list(CODECS)) if fields else TRANSACTIONAL | CONTROL
        batches.append(batch(records, base, 500, kind, CODECS.get(kind, bytes)))
        written.append([(base + at, 500 + at, own[1], own[0]) for at, own in enumerate(fields)])
    last = rng.randrange(len(batches))
    before, expected = b"".join(batches[:last]), [each for own in written[:last] for each in own]
    assert unpacked(before + batches[last][: rng.randrange(len(batches[last]))]) == expected

    damaged = bytearray(batches[last])
    damaged[rng.randrange(17, len(damaged))] ^= 1 << rng.randrange(8)
    *found, (*_, stand_in) = unpacked(before + damaged + b"".join(batches[last + 1 :]))
    assert found == expected
    assert isinstance(stand_in, Unreadable)
    assert (stand_in.start, stand_in.is_permanent) == (10 * last, False)


def test_a_header_key_that_is_not_utf_8_is_ignored_as_all_headers_are(real_kafka, tmp_path):
    topic = real_kafka.topic()
    for at, (kind, compress) in enumerate(CODECS.items()):
        keys = enumerate([None, b"\xff\xfe", b"plain"])
        records = [record(own, event(3 * at + own), header=key) for own, key in keys]
        produce_batch(real_kafka, topic, batch(records, attributes=kind, compress=compress))
    with reading(real_kafka, tmp_path, topic) as server:
        catch_up(server, seq=15)
        assert source(server)["rejected"] == 0
    assert rows_of_a_run(real_kafka, topic)[0] == list(range(15))
    assert event(1).decode() in invoked("inspect", "--kafka", real_kafka.address, topic).output


def test_an_empty_control_batch_that_the_cleaner_has_left_is_passed_over(real_kafka, tmp_path):
    topic = real_kafka.topic()
    real_kafka.leave_an_empty_control_batch(topic, b"key", event(1))
    producer = real_kafka.producer()
    producer.produce(topic, event(2), b"another")
    assert producer.flush() == 0
    expected = [json.loads(each.value())["dst"] for each in real_kafka.committed(topic)]
    with reading(real_kafka, tmp_path, topic) as server:
        eventually(lambda: source(server)["lag"] == 0)
        server.register("q", EDGES)
        assert {int(row["b"]) for row in server.rows("q")} == set(expected) == {1, 2}
    assert set(rows_of_a_run(real_kafka, topic)[0]) == {1, 2}


def test_a_batch_that_decompresses_to_too_much_is_set_aside_once(real_kafka, tmp_path):
    topic, records = real_kafka.topic(), [record(at, bytes(1 << 20)) for at in range(257)]
    assert sum(map(len, records)) > MAX_BATCH_BYTES
    real_kafka.produce(topic, [event(1)])
    produce_batch(
        real_kafka, topic, batch(records, attributes=ZSTD, compress=cramjam.zstd.compress)
    )
    real_kafka.produce(topic, [event(2)])
    cause = "the batch of offsets 1 to 257 cannot be read: it does not decompress within 256 MiB"
    with reading(real_kafka, tmp_path, topic) as server:
        catch_up(server, seq=2)
        server.restart()
        catch_up(server, seq=2)
        (rejected,) = server.call("GET", "/v1/rejected")["records"]
        assert (rejected["offset"], rejected["cause"][: len(cause)]) == (1, cause)
    rows, remarks = rows_of_a_run(real_kafka, topic)
    assert rows == [1, 2]
    assert f"{topic}:0:1: left out: {cause}" in remarks


def test_a_batch_that_the_broker_s_disk_has_damaged_waits_for_repair_or_for_allow_gap(
    real_kafka, tmp_path
):
    topic = real_kafka.topic()
    for number in (111, 222, 333):
        real_kafka.produce(topic, [event(number)])
    (segment,) = real_kafka.segments(topic)

    def overwrite(old, new):
        with segment.open("r+b") as file:
            file.seek(segment.read_bytes().index(old))
            file.write(new)

    overwrite(event(222), event(999))
    place = f"partition 0 of '{topic}' has a batch of offsets 1 to 1 that cannot be read"
    assert place in rows_of_a_run(real_kafka, topic)[1]
    flags = ["--kafka", real_kafka.address, "--topic", topic]
    with serving(tmp_path / "skipping", *flags, "--allow-gap", topic) as server:
        catch_up(server, seq=2)
        assert source(server)["rejected"] == 1
    with serving(tmp_path / "waiting", *flags) as server:
        message = eventually(lambda: source(server)["message"])
        assert message.startswith(place)
        assert message.endswith(f"--allow-gap {topic}")
        assert server.status()["seq"] == 1
        overwrite(event(999), event(222))
        catch_up(server, seq=3)


def test_a_mapping_reads_a_record_that_has_no_timestamp(real_kafka, tmp_path):
    topic = real_kafka.topic()
    produce_batch(real_kafka, topic, batch([record(0, b'{"a": 1, "b": 2}')], time=-1))
    flags = ["--kafka", real_kafka.address, "--topic", topic, "--map=src=a", "--map=dst=b"]
    with serving(tmp_path, *flags) as server:
        catch_up(server, seq=1)
