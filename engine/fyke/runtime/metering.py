"""Hold a query's work to its budget, whichever kernel does that work.

Kernels that can pause do so every few milliseconds, and their callers `charge` the meter. Work that
cannot pause, such as one evaluation or the growth of a large array, passes checkpoints, at which
the meter can raise an exception through the kernel. That leaves the query's state broken, so the
query is suspended.

Work and time are charged to the current *phase*. A step has two phases: what the clock causes, and
then the rest (`phase_of`). A phase gets one budget for each edge that the clock expires in it, as
if those edges were deleted one at a time. So a query that could afford to add some edges can also
afford their expiry.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextvars import Context, ContextVar
from typing import NamedTuple, Protocol, TypeVar, TypeVarTuple

import numpy as np

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.native import checkpoint_handler, kernel, shared
from fyke.runtime.pool import SMALL_BYTES, Pool, Share
from fyke.runtime.workers import WorkerPool
from fyke.store.model import Store, phase_of

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

NO_PHASE = 0  # While a query is built or read. Each slice then has one budget.

_WORK_PER_MEASURING = 30  # Measuring a query's memory may take a 30th of the time of its work.
_CHANGES_PER_BUDGET = limits.CHANGES_PER_BUDGET


class Budget(NamedTuple):
    """What one query may cost. None is no limit."""

    rows: int | None = None  # The rows that one step touches.
    work: int | None = None  # The units of search in one step.
    seconds: float | None = None  # The processor time of one step.
    memory: int | None = None  # Bytes, including the changes that a call has yet to return.
    marks: int = limits.MAX_PATH_MARKS  # A query keeps the limit that it was registered with.

    @property
    def out_of_memory(self) -> str:
        return f"the query needs more than {(self.memory or 0) / (1 << 20):,.6g} MiB"


@kernel
def _changes_before(store: Store, phase: int) -> int:
    low, high = 0, len(store.log)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if phase_of(store.log[middle]) < phase else (low, middle)
    return low


@shared
def stamps_round(store: Store, phase: int) -> tuple[int, int]:
    """The stamps that a phase's changes lie between."""
    return _changes_before(store, phase), _changes_before(store, phase + 1)


# A phase has one budget for each edge that it expires, or else one for each `CHANGES_PER_BUDGET`.
@shared
def budgets_for(store: Store, phase: int) -> int:
    start, stop = stamps_round(store, phase)
    is_expiry = stop > start and store.log[start].by_clock
    return stop - start if is_expiry else 1 + (stop - start) // _CHANGES_PER_BUDGET


def phase_at(store: Store, place: int) -> int:
    """The phase of the change at this place in the log."""
    change = store.log[place]
    return 2 * change.seq + 1 - change.by_clock


def large_phases(store: Store, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The first and last stamps of each phase in a stretch that is too large to hold at once."""
    most = limits.CHANGES_TO_STREAM
    while start + most < stop:  # A large phase that begins by `start + most` includes that place.
        first, start = stamps_round(store, phase_at(store, start + most))
        if start - first > most:
            yield first, start


def room_for_expiry(store: Store, start: int, stop: int) -> int:
    """The bytes that a query may hold beyond its budget, for this stretch of the log."""
    expired = np.count_nonzero(store.log.array()["by_clock"][start:stop])
    return int(expired) * limits.BYTES_PER_EXPIRY


class Position(NamedTuple):
    """What the current work is charged to."""

    phase: int = NO_PHASE
    # The single change or row that is being worked on, if that is known. A part gets only one
    # budget, however many its phase has.
    part: Hashable = None


def position_in_log(store: Store, place: int, owner: object = None) -> Position:
    """The position of the log record at `place`. With an `owner`, the record is a part too."""
    if not store.log:
        return Position()
    place = min(max(place, 0), len(store.log) - 1)
    return Position(phase_at(store, place), None if owner is None else (id(owner), place))


class StepError(Exception):
    """A query failed in step `seq`. Its changes for the earlier steps are complete."""

    def __init__(self, seq: int, cause: Exception) -> None:
        self.seq, self.cause = seq, cause


class TooManyRowsError(QueryLimitError):
    """A kernel raises this when a phase has too many rows. `Meter.explain` adds the details."""

    def __init__(self) -> None:
        super().__init__("too many rows")


class Buffer(Protocol):
    """A kernel's output. The kernel pauses when `work_left` reaches zero."""

    work_left: int


_NO_KERNEL = Position, None
_kernel: ContextVar[tuple[Callable[[], Position], Buffer | None]] = ContextVar("kernel")


def watch(buffer: Buffer, position: Callable[[], Position] = Position) -> None:
    """Name the buffer that this thread's next kernel fills, and how to find its position.

    A checkpoint can then make that kernel pause early.
    """
    _kernel.set((position, buffer))


def _position() -> Position:
    return _kernel.get(_NO_KERNEL)[0]()


class Meter:
    """Counts the work, time and memory of one query, shared scan or reader: its *owner*.

    Each call of `run` is a *turn*. With a `share`, the owner is also charged to that share's pool.
    """

    def __init__(
        self, budget: Budget, store: Store, workers: WorkerPool, share: Share | None = None
    ) -> None:
        self.budget, self.share, self._store, self._workers = budget, share, store, workers
        self.seconds = self.latest_seconds = self._began = 0.0
        self._stamps = 0, 0  # The stretch of the log that this turn walks.
        self._excused_bytes: int | None = None  # The memory held when a step failed.
        self._trial: Meter | None = None
        self._measure: Callable[[], int] = int
        self._measure_at = 0.0  # The value of `seconds` at which to measure memory again.
        self._spent: dict[Position, tuple[int, float]] = {}  # Units of work, and seconds.
        self._last: dict[int, tuple[int, float]] = {}  # Each thread's last phase and CPU time.
        # While steps are walked: the thread, and its CPU time from which the pool is charged.
        self._free_until: tuple[int, float] | None = None

    @property
    def pool(self) -> Pool | None:
        return None if self.share is None else self.share.pool

    def sibling(self) -> "Meter":
        """A new meter with the same budget, for work whose failure must not suspend the query."""
        return Meter(self.budget, self._store, self._workers)

    def trial(self) -> "Meter":
        """A sibling for state that lasts. It draws on the pool until either meter is closed."""
        self._trial = self.sibling()
        self._trial.share = None if self.pool is None else self.pool.share()
        return self._trial

    def close(self) -> None:
        for holder in (self.share, self._trial):
            if holder is not None:
                holder.close()

    def set_budget(self, budget: Budget) -> None:
        self.budget, self._measure_at = budget, 0.0

    def run(
        self, measure: Callable[[], int], work: Callable[[*Arguments], Result], *values: *Arguments
    ) -> Result:
        """Call `work` as one turn. `measure` returns the bytes that the owner holds."""
        self._measure, self._began = measure, time.perf_counter()
        context = Context()
        context.run(checkpoint_handler.set, self._pass_checkpoint)
        try:
            return context.run(work, *values)
        finally:
            self._measure, self._stamps, self._free_until = int, (0, 0), None
            if self._last:
                self._last.clear()
                self._spent.clear()
            self.latest_seconds = time.perf_counter() - self._began
            self.seconds += self.latest_seconds

    def begin_steps(self, start: int, stop: int) -> None:
        """Note that this turn walks the log between two stamps."""
        self._stamps = start, stop
        if self.share is not None:
            free = limits.FREE_SECONDS_PER_SLICE + limits.FREE_SECONDS_PER_CHANGE * (stop - start)
            self._free_until = threading.get_ident(), time.thread_time() + free

    def end_steps(self) -> None:
        """Raise `QueryLimitError` if the walk has left the query over its memory or pool time."""
        self.check_memory()
        self._draw_time()

    def _draw_time(self) -> None:
        """Charge slow steps to the pool, so that its queries cannot hold up the stream for long."""
        if self._free_until is None or self.pool is None or self.budget.seconds is None:
            return
        (thread, since), now = self._free_until, time.thread_time()
        if thread == threading.get_ident() and now > since:
            self._free_until = thread, now
            self.pool.take_time(now - since, self.budget.seconds)

    def _pass_checkpoint(self, more_bytes: int) -> None:
        if more_bytes:
            self.check_memory(more_bytes, at_once=True)
        elif (buffer := _kernel.get(_NO_KERNEL)[1]) is not None and buffer.work_left > 0:
            buffer.work_left = 0  # The kernel will pause if it can, and its caller will charge.
        else:
            self.charge(limits.WORK_PER_SLICE)

    def charge(self, work: int) -> None:
        """Count the work since the last call. Raises `QueryLimitError`, or `InterruptedError`."""
        self._workers.check()
        self.check_memory()
        self._draw_time()
        if self.budget.work is None and self.budget.seconds is None:
            return
        position, now, thread = _position(), time.thread_time(), threading.get_ident()
        last_phase, since = self._last.get(thread, (None, now))
        self._last[thread] = position.phase, now
        # The first charge in a phase or a part is skipped: most of it may be for earlier ones.
        if last_phase != position.phase:
            return
        budgets = budgets_for(self._store, position.phase)
        self._add(Position(position.phase), budgets, work, now - since)
        if position.part is not None and budgets > 1:
            is_new = position not in self._spent
            self._add(position, 1, *((0, 0.0) if is_new else (work, now - since)))

    def _add(self, position: Position, budgets: int, work: int, seconds: float) -> None:
        earlier_work, earlier_seconds = self._spent.get(position, (0, 0.0))
        self._spent[position] = work, seconds = earlier_work + work, earlier_seconds + seconds
        most_work, most_seconds = self.budget.work, self.budget.seconds
        if most_work is not None and work > budgets * most_work:
            raise _past(position, f"takes more than {budgets * most_work:,} units of search")
        if most_seconds is not None and seconds > budgets * most_seconds:
            raise _past(position, f"takes more than {budgets * most_seconds:g} s")

    def check_memory(self, more_bytes: int = 0, *, at_once: bool = False) -> None:
        """Raise `QueryLimitError` if over budget. Unless `at_once`, measure only now and then."""
        if self.budget.memory is None and self.share is None:
            return
        now = time.perf_counter()
        if at_once or self.seconds + now - self._began >= self._measure_at:
            spare = room_for_expiry(self._store, *self._stamps) + (self._excused_bytes or 0)
            needed = max(0, self._measure() + more_bytes - spare)
            if self.budget.memory is not None and needed > self.budget.memory:
                raise QueryLimitError(self.budget.out_of_memory)
            if self.share is not None:
                self.share.resize(needed)
            rest = _WORK_PER_MEASURING * (time.perf_counter() - now)
            self._measure_at = self.seconds + now - self._began + rest

    def give_back(self, size: int, measure: Callable[[], int]) -> None:
        """Shrink the share now that the owner has freed `size` bytes, as it may stay idle."""
        if self.share is not None and size > SMALL_BYTES:
            self.share.resize(min(self.share.size, measure()))

    def explain(self, error: Exception) -> Exception:
        """Reword a `TooManyRowsError` to name the step and the limit. Return others unchanged."""
        if not isinstance(error, TooManyRowsError):
            return error
        position = _position()
        most = (self.budget.rows or 0) * budgets_for(self._store, position.phase)
        most *= limits.STEPS_COMPARED if position.phase == NO_PHASE else 1
        return _past(position, f"touches more than {most:,} rows")

    def step_error(self, error: Exception) -> StepError:
        """Blame the current step. The earlier steps get one more budget of memory to finish."""
        if isinstance(error, InterruptedError):
            raise error
        if isinstance(error, StepError):
            return error
        if self._excused_bytes is None:
            self._excused_bytes = self._measure()
        return StepError(_position().phase >> 1, self.explain(error))


def _past(position: Position, fault: str) -> QueryLimitError:
    if position.phase == NO_PHASE:
        return QueryLimitError(f"one row, or one part of the search, {fault}")
    return QueryLimitError(f"step {position.phase >> 1} {fault}")
