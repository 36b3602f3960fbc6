"""Search one pattern's changes on several threads. With no index, changes are independent.

Each worker claims a few changes at a time, and searches until none is left or it must pause.
Invariant: matches are reported in log order, just as one thread finds them. Matches of changes
after the earliest unfinished change are held back, and a worker that holds too many stops. A
worker's failure is held back too, until the others have finished the changes before it.
"""

from contextvars import copy_context

import numpy as np

from fyke import limits
from fyke.matchers.subgraph.planned.runner import PlannedRunner
from fyke.native.machine import INT_MAX
from fyke.runtime.metering import Position, position_in_log, watch
from fyke.runtime.workers import WorkerPool
from fyke.views.matches import Found, Matches


class _Worker:
    def __init__(self, runner: PlannedRunner, width: int) -> None:
        self.runner, self.matches, self.stop, self.is_done = runner, Matches(), 0, False
        self.found, self.elements = np.empty(0, Found), np.empty((0, width), np.int32)
        self.failure: Exception | None = None

    def work(self) -> None:
        copy_context().run(self._work)  # A copy, since the caller's thread is also a worker.

    def _position(self) -> Position:
        return position_in_log(self.runner.store, self.runner.current_stamp, self)

    def _work(self) -> None:
        matches = self.matches
        matches.make_room()
        watch(matches, self._position)
        try:
            self.is_done = self.runner.advance(self.stop, matches)
        except Exception as error:
            self.failure = error
        width = self.elements.shape[1]
        if count := len(matches.elements) // width:  # A failure may have left half a match.
            elements = matches.elements.array()[: count * width].reshape(count, width)
            self.found = np.concatenate([self.found, matches.found.array()[:count]])
            self.elements = np.concatenate([self.elements, elements])

    @property
    def can_work(self) -> bool:
        return not (self.is_done or self.failure or len(self.found) >= limits.MATCHES_PER_SLICE)

    @property
    def current_stamp(self) -> int:
        return INT_MAX if self.is_done else self.runner.current_stamp

    def flush(self, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Give up the held matches of the changes up to the one that follows the stamp `last`."""
        count = int(np.count_nonzero(_before_change(self.found) <= last))
        found, self.found = np.split(self.found, [count])
        elements, self.elements = np.split(self.elements, [count])
        return found, elements


def _before_change(found: np.ndarray) -> np.ndarray:
    stamps: np.ndarray = found["stamp"].astype(np.int64) - (found["diff"] > 0)
    return stamps


class ParallelSearch:
    def __init__(self, runner: PlannedRunner, pool: WorkerPool, width: int) -> None:
        self._pool, self._width = pool, width
        self.forks = [runner.fork() for _ in range(pool.size - 1)]
        self._workers = [_Worker(member, width) for member in (runner, *self.forks)]
        self.current_stamp = 0

    def start(self, stamp: int) -> None:
        self._workers[0].runner.start(stamp, limits.CHANGES_PER_CLAIM)
        self.current_stamp = stamp
        for fork in self.forks:
            fork.follow(self._workers[0].runner)
        for worker in self._workers:
            worker.is_done = False

    def advance(self, stop: int, matches: Matches) -> bool:
        workers = self._workers
        able = [worker for worker in workers if worker.can_work]
        for worker in able:
            worker.stop, worker.matches.wanted = stop, matches.wanted
        self._pool.run([worker.work for worker in able])
        for worker in able:
            counts = worker.matches
            matches.positive = min(matches.positive + counts.positive, INT_MAX)
            matches.negative = min(matches.negative + counts.negative, INT_MAX)
            counts.positive = counts.negative = 0
        for fork in self.forks:  # The chooser judges the plan by the work of all threads.
            workers[0].runner.take_over_work(fork)
        last = min(workers, key=lambda worker: worker.current_stamp)
        # Work is charged to the earliest unfinished step, so only that step's worker counts.
        matches.work_left = last.matches.work_left if last in able else matches.work_left
        self.current_stamp = last.runner.current_stamp
        if any(len(worker.found) for worker in workers):
            self._flush_in_order(last.current_stamp, matches)
        if last.failure:
            raise last.failure
        return last.is_done

    def _flush_in_order(self, last: int, matches: Matches) -> None:
        ready = [worker.flush(last) for worker in self._workers]
        found, elements = map(np.concatenate, zip(*ready, strict=True))
        found["start"] = self._width * np.arange(len(found))
        ordered = np.empty(len(found), Found)  # Joining arrays drops the padding of their records.
        ordered[:] = found[np.argsort(_before_change(found), kind="stable")]
        matches.found.assign(ordered)
        matches.elements.assign(elements)
