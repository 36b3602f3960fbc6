"""Wait on the event loop until something is so."""

import asyncio
from collections.abc import Callable
from contextlib import suppress


class Pulse:
    """Whoever changes what others may be waiting for calls `fire`."""

    def __init__(self) -> None:
        self._next = asyncio.Event()

    def fire(self) -> None:
        fired, self._next = self._next, asyncio.Event()
        fired.set()

    async def next(self, seconds: float) -> None:
        """Wait a while for the next firing."""
        last = self._next
        await self.until(lambda: self._next is not last, seconds)

    async def until(self, holds: Callable[[], object], seconds: float | None = None) -> bool:
        """Say whether it came to hold in time."""
        if holds():
            return True
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not holds():
                    await self._next.wait()
                return True
        return False
