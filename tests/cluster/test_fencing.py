"""What a writer says when another takes its place."""

import asyncio
import gc

import pytest

from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import Access, BrokerError
from fyke_server.connectors.kafka.group import Group
from fyke_server.connectors.kafka.producer import Producer
from fyke_server.storage.ledger import Partition


def test_a_fenced_writer_commits_nothing_and_logs_no_traceback(real_kafka, caplog):
    topic, access = real_kafka.topic(), Access(Settings(kafka=real_kafka.address))

    async def run():
        async with Producer(access, topic) as old, Producer(access, topic) as new:
            with pytest.raises(BrokerError, match="ProducerFenced"):
                await old.transact({Partition(topic, 0): [(None, b"old")]})
            await new.transact({Partition(topic, 0): [(None, b"new")]})

    asyncio.run(run())
    gc.collect()
    assert [record.getMessage() for record in caplog.records if record.name == "asyncio"] == []
    assert b"old" not in [record.value() for record in real_kafka.committed(topic)]


def test_an_assignment_can_be_asked_for_while_the_coordinator_is_being_looked_for(real_kafka):
    topic, access = real_kafka.topic(2), Access(Settings(kafka=real_kafka.address))

    async def run():
        assignments = asyncio.Queue()
        async with Group(access, topic, "here", 6, assignments.put_nowait) as group:
            assert await assignments.get() == {0, 1}
            await asyncio.sleep(0.1)
            coordinator = group._consumer._coordinator
            coordinator.coordinator_dead()
            while not coordinator._coordinator_lookup_lock.locked():  # noqa: ASYNC110
                await asyncio.sleep(0)
            group.rejoin()
            assert await asyncio.wait_for(assignments.get(), 10) == {0, 1}

    asyncio.run(run())
