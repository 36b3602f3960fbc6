"""Orders of events that real members meet too seldom for a test to wait for them."""

import asyncio
import time
from types import SimpleNamespace

import pytest
from fyke_server.hosts.cluster.outputs import Output, Packed

from fyke_server.concurrency import notify, scoped_tasks, wait_until
from fyke_server.config.settings import Settings
from fyke_server.hosts.cluster import peers
from fyke_server.hosts.cluster.broker import Topics
from fyke_server.hosts.cluster.replica_manager import ReplicaManager
from fyke_server.hosts.cluster.shard import Shard


def shard(number):
    return Shard(number, SimpleNamespace(topics=Topics(Settings())), None, asyncio.Condition())


async def a_moment():
    for _ in range(10):
        await asyncio.sleep(0)


def test_a_shard_that_is_lost_while_another_is_released_is_released_too():
    """Its next arrival would otherwise find it still on the replica."""

    async def run():
        first, second, kept = map(shard, range(3))
        released = []

        async def release(number):
            released.append(number)
            await second.lose()

        manager = ReplicaManager(Settings(), *[None] * 7)
        manager._claimed, manager.active = {first, second, kept}, {first, second, kept}
        await first.lose()
        shards = dict(enumerate([first, second, kept]))
        await manager._release_lost(
            SimpleNamespace(turn=asyncio.Lock(), release=release, shards=shards)
        )
        assert (released, manager.active) == ([0, 1], {kept})

    asyncio.run(run())


def test_a_task_that_is_cancelled_while_its_block_ends_does_not_go_on():
    async def run():
        closed = asyncio.Event()

        async def close_slowly():
            try:
                await asyncio.Event().wait()
            finally:
                await closed.wait()

        async def work():
            async with scoped_tasks() as tasks:
                tasks.create_task(close_slowly())
                await asyncio.sleep(0)

        task = asyncio.create_task(work())
        await a_moment()
        task.cancel()
        await a_moment()
        closed.set()
        await asyncio.wait([task])
        assert task.cancelled()

    asyncio.run(run())


async def test_notifying_never_suspends_and_loses_no_wake_up():
    """Callers change several things around a notification, and no other task may see half."""
    changed, steps = asyncio.Condition(), []
    waiters = [asyncio.create_task(wait_until(changed, lambda n=n: n in steps)) for n in range(20)]
    await a_moment()
    for step in range(10):
        waiters.pop().cancel()
        steps.append(step)
        with pytest.raises(StopIteration):
            notify(changed).send(None)
        if step % 2:
            await asyncio.sleep(0)
    await a_moment()
    assert [waiter.result() for waiter in waiters] == [True] * 10
    assert not await wait_until(changed, lambda: False, 0)


def test_a_sink_hears_of_a_first_commit_whose_answer_was_lost():
    async def run():
        owned, outputs = shard(0), {"default": Output(1, parcels=[Packed("hook", "q", b"{}\n")])}
        _, books = owned.books.records(outputs)
        owned._attempt = outputs, books
        given = asyncio.create_task(owned.wait_for_records("hook"))
        await a_moment()
        assert await owned._resume_from(books.tally.commit)
        await a_moment()
        assert given.done()

    asyncio.run(run())


def test_shards_that_keep_failing_ask_for_assignments_together_and_ever_more_seldom(monkeypatch):
    monkeypatch.setattr(peers, "RETRY_SECONDS", 0.02)

    async def run():
        group, asked = peers.Peers(Settings(), "here", None, asyncio.Condition(), None), []

        def rejoin():
            asked.append(time.monotonic())
            group._inbox.put_nowait({0, 1})

        group._group = SimpleNamespace(rejoin=rejoin)
        async with scoped_tasks() as tasks:
            tasks.create_task(group._take_assignments())
            group._inbox.put_nowait({0, 1})
            await a_moment()
            for _ in range(5):
                await asyncio.gather(group.confirm_assignment(), group.confirm_assignment())
        return asked

    asked = asyncio.run(run())
    assert len(asked) == 5
    assert asked[-1] - asked[-2] > 0.15
