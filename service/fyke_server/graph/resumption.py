"""Try again, now and then, each query that a budget has suspended.

What made one step too costly is often over by the next. A query that failed, or that killed its
process, would only do so again, and waits for its user.
"""

import asyncio
import logging

from fyke import QueryLimitError
from fyke.errors import FykeError
from fyke_server.concurrency import scoped_tasks
from fyke_server.errors import Code, RequestError
from fyke_server.graph.commands import Suspend
from fyke_server.graph.service import Service

logger = logging.getLogger(__name__)

FIRST_WAIT_SECONDS = 10
LONGEST_WAIT_SECONDS = 600  # The wait doubles after each attempt, up to this.
_POLL_SECONDS = 0.5


async def keep_resuming(service: Service) -> None:
    """Run on the event loop for as long as the service does."""
    known: dict[str, Suspend] = {}
    async with scoped_tasks() as tasks:
        while True:
            earlier, known = known, service.resumable.copy()
            for name, suspension in known.items():
                if earlier.get(name) is not suspension:
                    tasks.create_task(_retry(service, suspension))
            await asyncio.sleep(_POLL_SECONDS)


async def _retry(service: Service, suspension: Suspend) -> None:
    name, seconds = suspension.name, FIRST_WAIT_SECONDS
    while True:
        await asyncio.sleep(seconds)
        if service.resumable.get(name) is not suspension:
            return
        seconds = min(2 * seconds, LONGEST_WAIT_SECONDS)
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
