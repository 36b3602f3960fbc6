"""Tasks that last as long as a block."""

import asyncio
from collections.abc import AsyncIterator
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
