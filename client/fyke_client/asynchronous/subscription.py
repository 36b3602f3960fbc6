"""Subscriptions and mirrors for asyncio: feed a `Follower` from a WebSocket, and reconnect."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Self

from websockets.asyncio.client import ClientConnection, connect

from fyke_client.errors import ServerError
from fyke_client.following import SOCKET_ERRORS, Follower, MirroredRows
from fyke_client.values import Change, Result, Update


class AsyncSubscription:
    """A `Subscription` for asyncio. A cancelled read, as by a timeout, loses no change."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._socket: ClientConnection | None = None
        self._closed = asyncio.Event()
        self._connect_at = 0.0  # By the loop's clock, so that a cancelled pause still holds.

    async def __aenter__(self) -> Self:
        try:
            await self._fill()
        except BaseException:
            self._abort()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __del__(self) -> None:
        """Close the socket of a bare `async for` loop that was left early."""
        if self._socket is not None:
            # Any thread may collect this, and the loop may have closed already.
            with suppress(RuntimeError):
                self._socket.loop.call_soon_threadsafe(self._socket.transport.abort)

    async def close(self) -> None:
        self._closed.set()
        if self._socket is not None:
            await self._socket.close()

    @property
    def is_live(self) -> bool:
        return self._follower.is_live and not self._closed.is_set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Change:
        while await self._fill():
            if (change := self._follower.take_change()) is not None:
                return change
        raise StopAsyncIteration

    async def updates(self) -> AsyncIterator[Update]:
        while await self._fill():
            yield self._follower.take_update()

    async def _fill(self) -> bool:
        """Wait until an update is ready or the subscription is closed. Return False if closed."""
        while not self._closed.is_set() and not self._follower.is_ready:
            try:
                if self._socket is None:
                    await self._connect()
                    continue
                text = await self._socket.recv()
            except SOCKET_ERRORS as error:
                self._recover(error)
                continue
            try:
                self._follower.receive(text)
            except ServerError as error:
                self._recover(error)
        return not self._closed.is_set()

    async def _connect(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(self._connect_at):
                await self._closed.wait()
                return
        self._socket = await connect(**self._follower.socket_options())
        self._follower.connected()
        if self._closed.is_set():  # By another task, during the handshake.
            self._abort()

    def _recover(self, error: Exception) -> None:
        self._abort()
        self._socket = None
        if not self._closed.is_set():
            pause = self._follower.pause_after(error)
            self._connect_at = asyncio.get_running_loop().time() + pause

    def _abort(self) -> None:
        if self._socket is not None:
            self._socket.transport.abort()


class AsyncMirror:
    """A `Mirror` that an asyncio task keeps up to date."""

    def __init__(self, subscription: AsyncSubscription) -> None:
        self._subscription, self._rows = subscription, MirroredRows()
        self._changed = asyncio.Condition()
        self._task: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._follow())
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
        """Return the rows after one whole step, waiting until that is `seq` or later."""
        if self._task is None:
            raise RuntimeError("enter the mirror first: `async with client.mirror(name) as mirror`")
        async with self._changed:
            await self._changed.wait_for(lambda: self._rows.is_wait_over(seq))
            return self._rows.result()

    async def _follow(self) -> None:
        try:
            async for update in self._subscription.updates():
                async with self._changed:
                    self._rows.apply(update)
                    self._changed.notify_all()
        except Exception as error:  # `results` raises it.
            self._rows.end(error)
        finally:
            async with self._changed:
                self._rows.end()
                self._changed.notify_all()
