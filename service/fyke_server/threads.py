"""Run work on a thread of its own."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

T = TypeVar("T")


def start_thread(name: str, function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Unlike an executor's thread, this one does not hold up the exit of the process."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=copy_context().run, args=[run], name=name, daemon=True).start()
    return outcome


def ahead(items: Iterator[T], count: int) -> Generator[T, None, None]:
    """Make the next few items on another thread, while the caller deals with this one.

    No item may be None. Not for a pipe: stopping waits for the item that is under way.
    """
    worker = ThreadPoolExecutor(1, "fyke-read")
    try:
        coming = deque(worker.submit(next, items, None) for _ in range(count))
        while (item := coming.popleft().result()) is not None:
            coming.append(worker.submit(next, items, None))
            yield item
    finally:
        worker.shutdown(cancel_futures=True)
