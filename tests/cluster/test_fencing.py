"""What a writer says when another takes its place."""

import asyncio
import gc

import pytest

from fyke_server.kafka.access import Access, BrokerError
from fyke_server.kafka.producer import Producer
from fyke_server.settings import Settings
from fyke_server.storage.entries import Partition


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
