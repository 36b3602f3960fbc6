"""Tasks that last as long as a block."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class _EndedError(Exception):
    pass


@asynccontextmanager
async def scoped_tasks() -> AsyncIterator[asyncio.TaskGroup]:
    """The block's end cancels them. The first failure cancels the block, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
            raise _EndedError
    except ExceptionGroup as group:
        failures = [each for each in group.exceptions if not isinstance(each, _EndedError)]
        if failures:
            raise failures[0] from None
