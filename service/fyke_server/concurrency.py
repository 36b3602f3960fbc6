"""Run tasks and threads side by side, and limit what concurrent requests hold."""

import asyncio
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import copy_context
from typing import Any, TypeVar

from fyke_server.errors import Code, RequestError


class _EndedError(Exception):
    """Raised inside a task group to make it cancel its tasks."""


@asynccontextmanager
async def scoped_tasks() -> AsyncIterator[asyncio.TaskGroup]:
    """Yield a task group that the end of the block cancels.

    The first task to fail cancels the block, and its error is raised with no `ExceptionGroup`.
    """
    task = asyncio.current_task()
    assert task, "only a task can run a block"
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
            cancellations = task.cancelling()
            raise _EndedError
    except ExceptionGroup as group:
        failures = [error for error in group.exceptions if not isinstance(error, _EndedError)]
        if failures:
            raise failures[0] from None
    # A group drops a cancellation that comes while it waits for its tasks to end.
    if task.cancelling() > cancellations:
        raise asyncio.CancelledError


async def first_of(work: Awaitable[None], *ends: Awaitable[object]) -> bool:
    """Await `work`, and cancel it when any of `ends` finishes. Return whether it was completed."""
    tasks = [asyncio.ensure_future(racer) for racer in (work, *ends)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    if done == {tasks[0]}:
        tasks[0].result()
    return done == {tasks[0]}


async def notify(condition: asyncio.Condition) -> None:
    """Wake all waiters. This never suspends, since no task holds the lock while it is suspended."""
    async with condition:
        condition.notify_all()


async def wait_until(
    condition: asyncio.Condition, predicate: Callable[[], object], seconds: float | None = None
) -> bool:
    """Return whether the predicate became true in time. If it is true now, do not suspend."""
    if predicate():
        return True
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds), condition:
            return bool(await condition.wait_for(predicate))
    return False


T = TypeVar("T")


def start_thread(name: str, function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Run a function on a daemon thread, which unlike an executor's does not delay the exit."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=copy_context().run, args=[run], name=name, daemon=True).start()
    return outcome


def read_ahead(items: Iterator[T], count: int) -> Generator[T, None, None]:
    """Yield the items, while another thread produces the next `count` of them.

    No item may be None. Do not read a pipe with this: closing waits for the item being produced.
    """
    worker = ThreadPoolExecutor(1, "fyke-read")
    try:
        coming = deque(worker.submit(next, items, None) for _ in range(count))
        while (item := coming.popleft().result()) is not None:
            coming.append(worker.submit(next, items, None))
            yield item
    finally:
        worker.shutdown(cancel_futures=True)


class Quota:
    """A limit on how much of something requests hold at once. Only the event loop may use it."""

    def __init__(self, most: int, code: Code, message: str) -> None:
        self.in_use = 0
        self._most, self._code, self._message = most, code, message

    @contextmanager
    def reservation(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that reserves an amount, or raises. A sole holder has no limit."""
        held = 0

        def take(amount: int) -> None:
            nonlocal held
            if self.in_use + amount > self._most and self.in_use > held:
                raise RequestError(self._code, self._message)
            held, self.in_use = held + amount, self.in_use + amount

        try:
            yield take
        finally:
            self.in_use -= held
