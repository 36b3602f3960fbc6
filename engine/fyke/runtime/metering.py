"""Hold a query's work to its budget, whichever kernel does that work.

Kernels that can pause do so every few milliseconds, and their callers `charge` the meter. Work
that cannot pause, such as one evaluation or the growth of a large array, passes checkpoints, where
the meter raises through the kernel. That leaves the query's state broken, so the query ends.

Work and time are charged to the phase at hand, which is half a step (`phase_of`). A phase has one
budget for each edge that the clock expires in it, as deleting those one at a time would have. So
a query that could take edges in can also let them go.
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

NO_PHASE = 0  # That of building a query and of reading it, where each slice has one budget.

_WORK_PER_MEASURING = 30  # A query works this many times as long as it takes to measure its memory.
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
    """The stamps round each phase of a stretch of the log that has too many changes to hold."""
    most = limits.CHANGES_TO_STREAM
    while start + most < stop:  # A large phase cannot end before that place, if it begins by then.
        first, start = stamps_round(store, phase_at(store, start + most))
        if start - first > most:
            yield first, start


def room_for_expiry(store: Store, start: int, stop: int) -> int:
    """The bytes that a query may hold beyond its budget, for this stretch of the log."""
    expired = np.count_nonzero(store.log.array()["by_clock"][start:stop])
    return int(expired) * limits.BYTES_PER_EXPIRY


class Position(NamedTuple):
    """What the work at hand is for."""

    phase: int = NO_PHASE
    # The one change or row of the phase that is at hand, if that is known. However many budgets the
    # phase has, each of those gets only one.
    part: Hashable = None


def position_in_log(store: Store, place: int, owner: object = None) -> Position:
    """That of the change at this place. With an `owner`, the change is worked on alone."""
    if not store.log:
        return Position()
    place = min(max(place, 0), len(store.log) - 1)
    return Position(phase_at(store, place), None if owner is None else (id(owner), place))


class StepError(Exception):
    """A query got no further than the steps before `seq`."""

    def __init__(self, seq: int, cause: Exception) -> None:
        self.seq, self.cause = seq, cause


class TooManyRowsError(QueryLimitError):
    """What a kernel raises where a phase passes the budget of rows. The meter words it."""

    def __init__(self) -> None:
        super().__init__("too many rows")


class Buffer(Protocol):
    """What a kernel fills, until it has no work left and pauses."""

    work_left: int


_NO_KERNEL = Position, None
_kernel: ContextVar[tuple[Callable[[], Position], Buffer | None]] = ContextVar("kernel")


def watch(buffer: Buffer, position: Callable[[], Position] = Position) -> None:
    """Say what this thread's next kernel fills, and how to tell what it is at.

    A checkpoint then has that kernel pause, as soon as it can.
    """
    _kernel.set((position, buffer))


def _position() -> Position:
    return _kernel.get(_NO_KERNEL)[0]()


class Meter:
    """What one query, shared scan or reader spends. With a share, it draws on a pool too."""

    def __init__(
        self, budget: Budget, store: Store, workers: WorkerPool, share: Share | None = None
    ) -> None:
        self.budget, self.share, self._store, self._workers = budget, share, store, workers
        self.seconds = self.latest_seconds = self._began = 0.0
        self._stamps = 0, 0  # Those round the steps of this turn.
        self._excused_bytes: int | None = None  # What it held when one of those failed.
        self._trial: Meter | None = None
        self._measure: Callable[[], int] = int
        self._measure_at = 0.0  # In its own `seconds`.
        self._spent: dict[Position, tuple[int, float]] = {}  # Work and time.
        self._last: dict[int, tuple[int, float]] = {}  # By thread, a phase and its processor time.
        # In a turn of steps: its thread, and that one's time from which it draws on the pool.
        self._free_until: tuple[int, float] | None = None

    @property
    def pool(self) -> Pool | None:
        return None if self.share is None else self.share.pool

    def sibling(self) -> "Meter":
        """Another with the same budget, for work that the query can do without."""
        return Meter(self.budget, self._store, self._workers)

    def trial(self) -> "Meter":
        """A sibling for state that lasts, so it draws on the pool until either meter is closed."""
        self._trial = self.sibling()
        self._trial.share = None if self.pool is None else self.pool.share()
        return self._trial

    def close(self) -> None:
        for own in (self.share, self._trial):
            if own is not None:
                own.close()

    def set_budget(self, budget: Budget) -> None:
        self.budget, self._measure_at = budget, 0.0

    def run(
        self, measure: Callable[[], int], work: Callable[[*Arguments], Result], *values: *Arguments
    ) -> Result:
        """Take a turn at some work. `measure` gives the bytes that its owner holds."""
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
        """Say that this turn is to walk a stretch of the log."""
        self._stamps = start, stop
        if self.share is not None:
            free = limits.FREE_SECONDS_PER_SLICE + limits.FREE_SECONDS_PER_CHANGE * (stop - start)
            self._free_until = threading.get_ident(), time.thread_time() + free

    def end_steps(self) -> None:
        """Raises `QueryLimitError` if the query cannot go on after them."""
        self.check_memory()
        self._draw_time()

    def _draw_time(self) -> None:
        """A pool's queries must not hold up the stream, even by being slow on every step."""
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
            buffer.work_left = 0  # The kernel will pause if it can, and its caller charge a slice.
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
        # Where a phase or a part is first met, most of the work may have gone on those before.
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
        """Measuring is slow, so unless it is wanted `at_once` it waits for enough work."""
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
        """Its owner has let go of this many bytes. It may stay idle, so the pool hears now."""
        if self.share is not None and size > SMALL_BYTES:
            self.share.resize(min(self.share.size, measure()))

    def explain(self, error: Exception) -> Exception:
        """The error, in words that name the step at hand if a kernel could not."""
        if not isinstance(error, TooManyRowsError):
            return error
        position = _position()
        most = (self.budget.rows or 0) * budgets_for(self._store, position.phase)
        most *= limits.STEPS_COMPARED if position.phase == NO_PHASE else 1
        return _past(position, f"touches more than {most:,} rows")

    def step_error(self, error: Exception) -> StepError:
        """Blame the step at hand. The steps before it get one more budget of memory to finish."""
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
