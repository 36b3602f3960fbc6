"""A copy of a result that a task keeps up to date."""

import asyncio
from typing import Self

from fyke_client.asynchronous.subscription import AsyncSubscription
from fyke_client.rows import Rows
from fyke_client.values import Result


class AsyncMirror:
    """As `Mirror`."""

    def __init__(self, subscription: AsyncSubscription) -> None:
        self._subscription, self._rows = subscription, Rows()
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._keep_up())
        try:
            await self.results()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._subscription.close()
        if self._task is not None:
            await self._task

    @property
    def is_live(self) -> bool:
        return self._subscription.is_live

    async def results(self, *, seq: int = 0) -> Result:
        """The rows after one whole step. Wait until that step is `seq` or a later one."""
        if self._task is None:
            raise RuntimeError("enter the mirror first: `async with client.mirror(name) as mirror`")
        while not self._rows.settles(seq):
            self._changed.clear()
            await self._changed.wait()
        return self._rows.result()

    async def _keep_up(self) -> None:
        try:
            async for update in self._subscription.updates():
                self._rows.apply(update)
                self._changed.set()
        except Exception as error:  # Its readers get it.
            self._rows.end(error)
        finally:
            self._rows.end()
            self._changed.set()
