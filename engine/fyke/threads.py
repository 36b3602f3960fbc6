"""The threads that an engine may use beside its caller's. Kernels run on them without the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait


class Team:
    def __init__(self, size: int = 1) -> None:
        if type(size) is not int or size < 1:
            raise ValueError(f"threads must be a whole number from 1, not {size!r}")
        self.size = size
        self.is_free = size > 1  # Whether there are threads that `run` could put to work.
        self._pool = ThreadPoolExecutor(max(1, size - 1), thread_name_prefix="fyke")

    def run(self, tasks: Sequence[Callable[[], object]]) -> None:
        """Run every task, the earlier ones first. None is still running when this ends."""
        waiting = list(reversed(tasks))

        def work() -> None:
            while True:
                try:
                    task = waiting.pop()
                except IndexError:
                    return
                task()

        self.is_free = False
        others = [self._pool.submit(work) for _ in range(min(self.size, len(tasks)) - 1)]
        try:
            work()
        finally:
            waiting.clear()
            # A thread that has not woken by now has nothing left to do.
            others = [other for other in others if not other.cancel()]
            wait(others)
            self.is_free = self.size > 1
        for other in others:
            other.result()
