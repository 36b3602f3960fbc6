"""The helpers for tasks, when a cancellation or a notification comes at an awkward moment."""

import asyncio

import pytest

from fyke_server.concurrency import notify, scoped_tasks, wait_until


async def a_moment():
    for _ in range(10):
        await asyncio.sleep(0)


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
