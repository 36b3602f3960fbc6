"""Prepare a file's next block on another thread, while the caller applies this one."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def one_ahead(items: Iterator[T]) -> Iterator[T]:
    """No item may be None. Not for a pipe: stopping waits for the item that is under way."""
    with ThreadPoolExecutor(1, "fyke-read") as worker:
        coming = worker.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = worker.submit(next, items, None)
            yield item
