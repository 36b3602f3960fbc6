"""The threads that an engine may use beside its caller's. Kernels run on them without the GIL."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context


class WorkerPool:
    """Runs tasks on `size` threads, one of which is the caller's."""

    def __init__(self, size: int = 1) -> None:
        if type(size) is not int or size < 1:
            raise ValueError(f"threads must be a whole number from 1, not {size!r}")
        self.size = size
        self.is_free = size > 1  # Whether there are threads that `run` could put to work.
        self.is_interrupted = False
        self.deadline = math.inf  # By `time.monotonic`.
        self._pool = ThreadPoolExecutor(max(1, size - 1), thread_name_prefix="fyke")

    def check(self) -> None:
        """Raise `InterruptedError` if work must stop. Long tasks poll this, and need no signal."""
        if self.is_interrupted:
            raise InterruptedError("another thread of this step has stopped")
        if time.monotonic() > self.deadline:
            raise InterruptedError("the deadline has passed")

    def run(self, tasks: Sequence[Callable[[], object]]) -> None:
        """Run every task, the earlier ones first. No task is still running when this returns."""
        waiting = list(reversed(tasks))

        def work() -> None:
            while True:
                try:
                    task = waiting.pop()
                except IndexError:
                    return
                task()

        others: list[Future[None]] = []
        try:
            self.is_free = False
            for _ in range(min(self.size, len(tasks)) - 1):
                others.append(self._pool.submit(copy_context().run, work))
            work()
        except BaseException:
            self.is_interrupted = True
            raise
        finally:
            waiting.clear()
            self._join(others)
        for other in others:
            if not other.cancelled():
                other.result()

    def _join(self, others: list[Future[None]]) -> None:
        """Wait for the threads even through Ctrl-C: the caller may next change what they read."""
        interruption = None
        while True:
            try:
                # A thread that has not started by now would find no task left.
                wait([other for other in others if not other.cancel()])
                break
            except BaseException as error:
                interruption, self.is_interrupted = error, True
        self.is_free, self.is_interrupted = self.size > 1, False
        if interruption is not None:
            raise interruption
