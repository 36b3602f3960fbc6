"""The limits that all read-only requests of a process share, and one request's part of them.

Readers have limits of their own, so that they can take nothing from registered queries or writes.
Any thread may resize a share of memory. Everything else here is for the event loop alone.
"""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from fyke.runtime.pool import Pool, Share
from fyke_server.concurrency import Quota
from fyke_server.config.settings import MIB, Settings
from fyke_server.errors import Code

T = TypeVar("T")

# Planning holds the GIL, so more threads would only slow the others. A second lets a quick plan
# pass a slow one.
_PLANNERS = 2
_VALUE_BYTES = 160  # What a JSON value takes as Python objects, with a definition's copy of it.


class ReaderLimits:
    def __init__(self, settings: Settings) -> None:
        self.memory = Pool(settings.reader_mib * MIB, "--max-reader-mib")
        self.queries = Quota(
            most := settings.max_temporary_queries,
            Code.TOO_MANY_QUERIES,
            f"the server has its --max-temporary-queries of {most:,}; try again when one has ended",
        )
        self.planner = ThreadPoolExecutor(_PLANNERS, "planner")

    @contextmanager
    def lease(self) -> Iterator["Lease"]:
        with ExitStack() as held:
            yield Lease(self, held)


class Lease:
    """What one request holds of the readers' limits, until it has been answered."""

    def __init__(self, limits: ReaderLimits, held: ExitStack) -> None:
        self._limits, self._held, self._is_counted = limits, held, False
        self.pool = limits.memory
        self.input = self.share()  # For the request's body, parsed and planned.

    def share(self) -> Share:
        return self._held.enter_context(self.pool.share())

    def hold_json(self, text: bytes) -> None:
        """Reserve the memory that a piece of the body will take once it is parsed, or raise."""
        values = text.count(b",") + text.count(b"[") + text.count(b"{")
        self.input.grow(2 * len(text) + _VALUE_BYTES * values)

    def count_query(self) -> None:
        """Count the request against --max-temporary-queries, only once, or raise."""
        if not self._is_counted:
            self._held.enter_context(self._limits.queries.reservation())(1)
            self._is_counted = True

    async def plan(self, work: Callable[..., T], *arguments: object) -> T:
        """Do slow work that needs no graph, on threads that no registration waits for."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._limits.planner, work, *arguments)
