"""Try again, now and then, each query that a budget has suspended.

What made one step too costly is often over by the next. A query that failed, or that killed its
process, would only do so again, and waits for its user.

The wait doubles after each attempt, even one that works, since the query may soon be suspended
again. It starts afresh once the query has run for as long as the longest wait.
"""

import asyncio
import logging
from typing import NamedTuple

from fyke import QueryLimitError
from fyke.errors import FykeError
from fyke_server.concurrency import scoped_tasks
from fyke_server.errors import Code, RequestError
from fyke_server.graph.commands import Suspend
from fyke_server.graph.service import Service

logger = logging.getLogger(__name__)

FIRST_WAIT_SECONDS = 10
LONGEST_WAIT_SECONDS = 600
_POLL_SECONDS = 0.5


class _Attempt(NamedTuple):
    time: float  # Of the event loop.
    next_wait: float


async def keep_resuming(service: Service) -> None:
    """Run on the event loop for as long as the service does."""
    known: dict[str, Suspend] = {}
    attempts: dict[str, _Attempt] = {}  # By query, the last one, if that was recent.
    async with scoped_tasks() as tasks:
        while True:
            long_ago = asyncio.get_running_loop().time() - LONGEST_WAIT_SECONDS
            for name in [name for name, last in attempts.items() if last.time < long_ago]:
                del attempts[name]
            earlier, known = known, service.resumable.copy()
            for name, suspension in known.items():
                if earlier.get(name) is not suspension:
                    tasks.create_task(_retry(service, suspension, attempts))
            await asyncio.sleep(_POLL_SECONDS)


async def _retry(service: Service, suspension: Suspend, attempts: dict[str, _Attempt]) -> None:
    name = suspension.name
    seconds = attempts[name].next_wait if name in attempts else FIRST_WAIT_SECONDS
    while True:
        await asyncio.sleep(seconds)
        if service.resumable.get(name) is not suspension:
            return
        seconds = min(2 * seconds, LONGEST_WAIT_SECONDS)
        attempts[name] = _Attempt(asyncio.get_running_loop().time(), seconds)
        try:
            await service.resume(name)
        except Exception as error:
            is_passing = isinstance(error, QueryLimitError) or (
                isinstance(error, RequestError) and error.code is not Code.INTERNAL_ERROR
            )
            plan = f"tries again in {seconds} s" if is_passing else "waits to be registered again"
            unexpected = None if isinstance(error, FykeError) else error
            logger.warning(
                "the query %r cannot resume, and %s: %s", name, plan, error, exc_info=unexpected
            )
            if not is_passing:
                return
