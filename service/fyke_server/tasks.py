"""Run tasks side by side, so that none outlasts its caller."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager


class _EndedError(Exception):
    pass


@asynccontextmanager
async def scoped_tasks() -> AsyncIterator[asyncio.TaskGroup]:
    """The block's end cancels them. The first failure cancels the block, and is raised as it is."""
    task = asyncio.current_task()
    assert task, "only a task can run a block"
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
            cancellations = task.cancelling()
            raise _EndedError
    except ExceptionGroup as group:
        failures = [each for each in group.exceptions if not isinstance(each, _EndedError)]
        if failures:
            raise failures[0] from None
    # A group drops a cancellation that comes while it waits for its tasks to end.
    if task.cancelling() > cancellations:
        raise asyncio.CancelledError


async def first_of(work: Coroutine[None, None, None], *ends: Coroutine[None, None, object]) -> bool:
    """Run some work, and give it up when any of the others returns. Say whether it was done."""
    tasks = [asyncio.create_task(each) for each in (work, *ends)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    if done == {tasks[0]}:
        tasks[0].result()
    return done == {tasks[0]}
