"""The one thread that touches a graph's engine and log, and so puts all work in one order.

Jobs run in the order in which they arrive. Deliveries that wait next to each other share one commit
and one call of the engine, so the cost of each falls as load grows. Long work is submitted a slice
at a time, so that batches of events can run in between. Callers wait for one job before they submit
their next, so the number of connections bounds the queue.

Requests that only read have a second queue. While both queues have work, each gets half of the
time, however many readers there are and however long their slices take.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from prometheus_client import Histogram

from fyke.errors import FykeError
from fyke_server.config.settings import MIB
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.graph.machine import StateMachine
from fyke_server.storage.ledger import Delivery, Receipt

T = TypeVar("T")

_GROUP_BYTES = 2 * MIB  # Past this, sharing a commit saves nothing and delays the first answer.
_READERS_CREDIT_SECONDS = 0.1  # The most extra time that readers get after a long batch.
# A registration submits its next slice a moment after the last. Readers that have had more than
# their half wait for it, for this fraction of their last slice's time. Otherwise each short slice
# of the registration would have to wait for a long slice of theirs.
_LINGER_SHARE = 16
# From a commit on a fast disk to past the default of --max-step-seconds.
_BUCKET_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


@dataclass(frozen=True)
class _Job:
    work: Delivery | Callable[[StateMachine], Any]
    writes: bool
    has_events: bool = False
    is_readers: bool = False
    future: Future[Any] = field(default_factory=Future)


class _ReadersQueue:
    def __init__(self) -> None:
        self.jobs: deque[_Job] = deque()
        self._lead = 0.0  # The seconds that readers have had, less those that they have waited.
        self._last_seconds = self._noted_at = self._linger_until = 0.0

    def note(self, job: _Job, began: float, ended: float) -> None:
        if job.is_readers:
            self._last_seconds = ended - began
            self._lead = self._lead_at(began) + self._last_seconds
            self._noted_at = ended
        else:
            self._linger_until = ended + self._last_seconds / _LINGER_SHARE

    def wait_seconds(self, *, others_wait: bool) -> float | None:
        """Return the time until a reader's turn, which may have passed, or None if none waits."""
        if not self.jobs:
            return None
        now = time.monotonic()
        if others_wait:
            return self._lead_at(now)
        if (seconds := min(self._lead_at(now), self._linger_until - now)) <= 0:
            self._lead, self._noted_at = 0, now  # Time that nobody else wants is free.
        return seconds

    def _lead_at(self, now: float) -> float:
        return max(self._lead - (now - self._noted_at), -_READERS_CREDIT_SECONDS)


class Sequencer:
    def __init__(self) -> None:
        self.delivery_seconds = (
            0.0  # The processor time of deliveries, which a replay would repeat.
        )
        self.events = 0  # How many events the deliveries have applied.
        self.batch_seconds = Histogram(
            "fyke_step_batch_seconds",
            "The time to log, apply and publish the steps that were taken together.",
            buckets=_BUCKET_SECONDS,
            registry=None,
        )
        self._jobs: deque[_Job] = deque()
        self._readers = _ReadersQueue()
        self._stopping = self._has_ended = False
        self._busy_since: float | None = None
        self._changed = threading.Condition()

    def run(self, state: StateMachine) -> None:
        """Perform jobs on the calling thread, until `stop` or a write that fails."""
        try:
            while jobs := self._next_jobs():
                self._busy_since = began = time.monotonic()
                if jobs[0].has_events:
                    self._deliver(jobs, state)
                else:
                    _perform(jobs, state)
                self._busy_since = None
                self._readers.note(jobs[0], began, time.monotonic())
                del jobs  # Or the last answer would stay in memory while the graph is idle.
        finally:
            self.stop()
            for queue in (self._jobs, self._readers.jobs):
                while queue:
                    _abandon(queue.popleft())

    @property
    def busy_seconds(self) -> float:
        """How long the job that is under way has taken. Any thread may ask."""
        since = self._busy_since
        return 0 if since is None else time.monotonic() - since

    def stop(self) -> None:
        """Refuse new jobs, and end `run` after those that wait."""
        with self._changed:
            self._stopping = True
            self._changed.notify()

    def deliver(self, delivery: Delivery) -> Future[Receipt]:
        """Log and apply events. The future is done once their changes are published."""
        return self._submit(_Job(delivery, writes=True, has_events=True))

    def read(self, function: Callable[[StateMachine], T]) -> Future[T]:
        """Run a function that leaves the logged state as it is."""
        return self._submit(_Job(function, writes=False))

    def read_in_turn(self, function: Callable[[StateMachine], T]) -> Future[T]:
        """As `read`, in the readers' queue. Other jobs that come later may run first."""
        return self._submit(_Job(function, writes=False, is_readers=True))

    def clean_up(self, function: Callable[[], object]) -> None:
        """Run a function that frees something: as a job, or at once if `run` has ended.

        It runs even after `stop`, since what it frees may be shared with graphs that go on.
        """
        with self._changed:
            if not self._has_ended:
                self._jobs.append(_Job(lambda _: function(), writes=False))
                self._changed.notify()
                return
        function()

    def write(self, function: Callable[[StateMachine], T]) -> Future[T]:
        """Run a function that changes the logged state.

        Any failure but a refusal ends `run`, since memory may no longer agree with the log.
        """
        return self._submit(_Job(function, writes=True))

    def take_steps(self, function: Callable[[StateMachine], T]) -> Future[T]:
        """As `write`, for a function that applies events. The metrics count its time and steps."""
        return self._submit(_Job(function, writes=True, has_events=True))

    def _deliver(self, jobs: list[_Job], state: StateMachine) -> None:
        seq, began, worked = state.engine.seq, time.perf_counter(), time.thread_time()
        _perform(jobs, state)
        self.delivery_seconds += time.thread_time() - worked
        if steps := state.engine.seq - seq:
            self.events += steps
            self.batch_seconds.observe(time.perf_counter() - began)

    def _submit(self, job: _Job) -> Future[Any]:
        with self._changed:
            if self._stopping:
                _abandon(job)
            else:
                (self._readers.jobs if job.is_readers else self._jobs).append(job)
                self._changed.notify()
        return job.future

    def _next_jobs(self) -> list[_Job]:
        """Wait for one function or a run of deliveries. Return nothing once the work has ended."""
        with self._changed:
            while True:
                seconds = self._readers.wait_seconds(others_wait=bool(self._jobs))
                if seconds is not None and seconds <= 0 and not self._stopping:
                    return [self._readers.jobs.popleft()]
                if self._jobs or self._stopping:
                    break
                self._changed.wait(seconds)
            self._has_ended = not self._jobs
            jobs: list[_Job] = []
            size = 0
            while self._jobs and size < _GROUP_BYTES:
                work = self._jobs[0].work
                if not isinstance(work, Delivery):
                    return jobs or [self._jobs.popleft()]
                jobs.append(self._jobs.popleft())
                size += len(work.events.to_bytes())
            return jobs


def _perform(jobs: list[_Job], state: StateMachine) -> None:
    jobs = [job for job in jobs if job.future.set_running_or_notify_cancel()]
    if not jobs:
        return
    first = jobs[0]
    try:
        if isinstance(first.work, Delivery):
            deliveries = [job.work for job in jobs if isinstance(job.work, Delivery)]
            outcomes: list[Any] = state.deliver(deliveries)
        else:
            outcomes = [first.work(state)]
    except Exception as error:
        for job in jobs:
            job.future.set_exception(error)
        is_refusal = isinstance(error, FykeError) and not isinstance(error, ServeError)
        if first.writes and not is_refusal:
            raise
        return
    for job, outcome in zip(jobs, outcomes, strict=True):
        if isinstance(outcome, RequestError):
            job.future.set_exception(outcome)
        else:
            job.future.set_result(outcome)


def _abandon(job: _Job) -> None:
    if job.future.set_running_or_notify_cancel():
        job.future.set_exception(RequestError(Code.NOT_READY, "the service is stopping"))
