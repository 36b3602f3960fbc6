"""A partition that loses its tail, and gives those offsets to new records."""

import asyncio
import os
import signal
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from confluent_kafka import TopicPartition

from fyke.problems import Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.factories import kafka_source
from fyke_server.connectors.kafka.access import Access
from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.connectors.sources import SourceFailedError
from fyke_server.connectors.sources.bookmarks import OffsetSet, Progress, Seen
from fyke_server.connectors.sources.gaps import Gaps
from fyke_server.storage.ledger import Partition
from tests.kafka.topics import catch_up, problems, reading, source
from tests.service.samples import edge
from tests.support.broker import Keyed
from tests.support.forked import serving
from tests.support.server import PATIENCE_SECONDS, eventually

PAYMENTS = ["--map", "src=src", "--map", "dst=dst", "--parallel"]


def test_a_lost_tail_stops_the_source_and_its_new_records_can_be_read(real_kafka, tmp_path):
    """One restart of the broker serves for a server that stays connected, and one that is down."""
    kafka, (grown, short) = real_kafka, (real_kafka.topic(), real_kafka.topic())
    sizes = {}
    for topic in (grown, short):
        kafka.produce(topic, [edge("a", number) for number in range(2)])
        sizes[topic] = kafka.segments(topic)[-1].stat().st_size
        kafka.produce(topic, [edge("a", f"lost{number}") for number in range(3)])
    flags = ["--kafka", kafka.address, "--topic"]
    with (
        serving(tmp_path / "connected", *flags, grown, *PAYMENTS) as connected,
        serving(tmp_path / "routed", *flags, short, "--graph-field", "src") as routed,
    ):
        eventually(lambda: source(connected)["lag"] == source(routed)["lag"] == 0)
        os.kill(connected.process.pid, signal.SIGSTOP)  # It never sees the partition while short.
        routed.kill()
        kafka.real.stop()
        try:
            for topic, size in sizes.items():
                kafka.cut_tail(topic, size)
        finally:
            kafka.real.start()
        kafka.produce(grown, [edge("a", f"new{number}") for number in range(6)])
        kafka.produce(short, [edge("a", "new")])
        os.kill(connected.process.pid, signal.SIGCONT)
        routed.start()

        def check(server, topic, graph, edges):
            eventually(lambda: source(server)["state"] == "failed")
            message = problems(server)["source_failing"]["message"]
            assert "has lost records that were read, from offset 2 on" in message
            assert f"--allow-gap {topic}" in message
            assert server.call("GET", f"/v1/graphs/{graph}/status")["seq"] == 5
            server.restart("--allow-gap", topic)
            eventually(lambda: source(server)["lag"] == 0)
            assert "from offset 2 on" in problems(server)["source_gap"]["message"]
            after = server.call("GET", f"/v1/graphs/{graph}/status")
            assert after["seq"] == after["edges"] == edges

        check(connected, grown, "default", edges=11)
        check(routed, short, "a", edges=6)


def test_compaction_and_retention_of_the_last_record_read_are_no_gap(real_kafka, tmp_path):
    compacted, trimmed = real_kafka.topic(), real_kafka.topic()
    for topic in (compacted, trimmed):
        real_kafka.produce(topic, [Keyed(edge("a", "kept"), b"a"), Keyed(edge("a", "b"), b"b")])
    with reading(real_kafka, tmp_path, compacted, trimmed) as server:
        catch_up(server, seq=4)
        server.kill()
        (deletion,) = real_kafka.admin.delete_records([TopicPartition(trimmed, 0, 2)]).values()
        deletion.result(PATIENCE_SECONDS)
        real_kafka.produce(trimmed, [edge("a", "c")])
        real_kafka.leave_an_empty_control_batch(compacted, b"b", b'{"src": "a", "dst": "d"}')
        assert 1 not in [record.offset() for record in real_kafka.committed(compacted)]
        server.start()
        eventually(lambda: source(server)["lag"] == 0)
        assert (server.status()["edges"], problems(server)) == (4, {})


async def answer(value):
    return value


def resumed(kafka, topic, progress, *allowed):
    """The offset from which a source would read, and those at which it rewinds its log."""
    settings, partition = Settings(kafka=kafka.address, allowed_gaps=allowed), Partition(topic, 0)
    rewound = {}

    inlet = SimpleNamespace(
        topic_ids=lambda: answer({}),
        adopt=lambda ids: answer({"default": {partition: progress}}),
        rewind=lambda offsets: answer(rewound.update(offsets)),
    )

    async def resume():
        async with Reader(Access(settings)) as reader:
            gaps = Gaps(settings, Problems(), reader, inlet)
            return await gaps.resume(await reader.topics([topic]), [partition])

    return asyncio.run(resume())[0][partition], list(rewound.values())


def progress_at_the_end_of(kafka, topic, count):
    async def read():
        async with Reader(Access(Settings(kafka=kafka.address))) as reader:
            stretch = {Partition(topic, 0): range(count)}
            return [own async for _, own in reader.fingerprints(stretch)][-1]

    last = asyncio.run(read())
    return Progress(OffsetSet.below(count), Seen(last, 0, last.timestamp))


def test_a_lost_tail_is_found_where_the_leaders_epoch_is_the_same(real_kafka):
    """As after a broker is restored from a backup. A second topic stands for the restored one."""
    before, after = real_kafka.topic(), real_kafka.topic()
    records = [Keyed(edge("a", number), timestamp=10**13 // 6 + number) for number in range(10)]
    real_kafka.produce(before, records[:5])
    real_kafka.produce(after, records[:2] + records[5:])
    progress = progress_at_the_end_of(real_kafka, before, 5)
    assert resumed(real_kafka, before, progress) == (5, [])
    with pytest.raises(SourceFailedError, match="from offset 2 on"):
        resumed(real_kafka, after, progress)
    assert resumed(real_kafka, after, progress, after) == (2, [2])

    aborted = real_kafka.topic()  # No committed record has the offset of the last that was read.
    real_kafka.produce(aborted, records[:2] + records[5:7])
    real_kafka.abort(aborted, records[7:])
    assert resumed(real_kafka, aborted, progress, aborted) == (2, [2])


def test_the_leaders_epoch_tells_of_a_lost_tail_where_no_record_has_the_offset(real_kafka):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [edge("a", "b")])
    real_kafka.abort(topic, [edge("a", "c")] * 3)
    last = progress_at_the_end_of(real_kafka, topic, 1).seen.last._replace(offset=2)
    progress = Progress(OffsetSet.below(3), Seen(last, 0, last.timestamp))
    assert resumed(real_kafka, topic, progress) == (3, [])

    async def ends_early(*_):
        return 1

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reader, "end_of_epoch", ends_early)
        assert resumed(real_kafka, topic, progress, topic) == (1, [1])


def test_the_records_of_a_new_leader_are_applied_only_after_a_new_check(real_kafka, monkeypatch):
    """The metadata is made to lag, so that only the records tell of their leader."""
    topic, describe, connections, delivered = real_kafka.topic(), Reader.topics, [], []
    real_kafka.produce(topic, [edge("a", "b")])

    async def outdated(reader, names):
        return {topic: (await describe(reader, names))[topic]._replace(leader_epochs=[-1])}

    def deliver(routed):
        if len(routed.delivery.events):
            delivered.append(len(connections))
            own.stop()
        return asyncio.ensure_future(answer(None))

    @asynccontextmanager
    async def opened():
        connections.append(None)
        yield SimpleNamespace(
            topic_ids=lambda: answer({}), adopt=lambda ids: answer({"default": {}}), deliver=deliver
        )

    monkeypatch.setattr(Reader, "topics", outdated)
    settings = Settings(kafka=real_kafka.address, topics=(topic,))
    own = kafka_source(settings, SimpleNamespace(opened=opened))
    own.run()
    assert delivered == [2]


def test_a_topic_that_was_made_anew_overwrites_no_edge_of_the_old_one(real_kafka, tmp_path):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [edge("a", "b")])
    flags = ["--kafka", real_kafka.address, "--topic", topic, *PAYMENTS, "--allow-gap", topic]
    with serving(tmp_path, *flags) as server:
        catch_up(server, seq=1)
        server.kill()
        real_kafka.delete(topic)
        real_kafka.produce(real_kafka.topic(name=topic), [edge("a", "b")])
        server.start()
        catch_up(server, seq=2)
        rows = server.call("POST", "/v1/match", {"query": "MATCH ()-[e]->() RETURN e.id AS id"})
        assert sorted(row["id"] for row in rows["rows"]) == [f"{topic}:0:0", f"{topic}:0~1:0"]
