"""The control loop of a matcher that keeps a fixpoint, which each step repairs or recomputes.

A kernel walks the log for as long as repairs pay. It hands any other step back to Python, which
runs a job for it: a generator that yields between slices of work. A simulation shares the outcomes,
jobs and units of work, but has its own loop, since it budgets joins and balls separately.
Cost: an index is improved only after the work wasted on steps that change few rows has passed the
cost of improving it. So an improvement that does not help adds at most a constant factor.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from fyke.expressions.failures import Failure, last_failure
from fyke.language import Plan
from fyke.matchers.base import Context
from fyke.native import Struct, kernel, struct
from fyke.native.machine import INT_MAX
from fyke.store.model import Store
from fyke.views.links import WORK_PER_SCAN
from fyke.views.matches import Matches, must_pause
from fyke.views.steps import Step, measure_step
from fyke.views.view import View

# The reasons for which a matcher's kernel returns. `REPAIR` is internal: it never reaches Python.
DONE, PAUSED, NEEDS_RECOMPUTING, NEEDS_INDEX, REPAIR = range(5)

WORK_PER_NODE = WORK_PER_SCAN  # Work is counted in edges looked at.
_WORK_PER_CHANGE = 16  # The least work of a change, even one that affects nothing.

_LEAST_SPENT = 0.1  # The value of `Fallback.most_spent` for the smallest step.
LEAST_WORK = 200_000  # About a millisecond, so that a small graph is always repaired.

_FEW_REPAIRS = 3  # Too few repairs to pay for building an index.
_LONGEST_REST = 31  # The most steps that are recomputed in a row without trying a repair.

Job = Iterator[None]
_WORK_PER_ROW, _WORK_PER_STEP = 64, 512  # Work up to these amounts is not waste.
_REBUILDS_PER_ORDERING = 4


@struct
class Fallback(Struct):
    """The thresholds at which a matcher recomputes. They were measured for each matcher."""

    most_changed: float  # A step that changes a larger share of the edges is recomputed.
    most_spent: float  # A repair of that size is abandoned past this share of recomputing's work.


@struct
class Progress(Struct):
    """A matcher's position in the log, and the work that it may spend on the current step."""

    step: Step
    recomputes: bool  # Whether every step is recomputed.
    fallback: Fallback
    least_work: int
    load: float  # The size of the current step, as a share of the largest that is repaired.
    is_repairing: bool  # Whether the current step was begun as a repair.
    repairs: int  # The repairs since the last one that was abandoned.
    rest: int  # The steps still to recompute without trying a repair, and the last such count.
    last_rest: int
    work: int
    most_work: int


@kernel
def next_step(
    progress: Progress, view: View, store: Store, stop: int, cost: int, matches: Matches
) -> int:
    """Move to the next step that the view can see, and decide how to process it.

    `cost` is the work that recomputing would take.
    """
    step, changes = progress.step, 0
    while changes == 0:
        step.before = step.after
        if step.before == stop:
            return DONE
        if must_pause(matches):
            return PAUSED
        step.after, changes = measure_step(view, store, step.before, stop)
    load = changes / (progress.fallback.most_changed * len(store.edges))
    is_large = load > 1 or _WORK_PER_CHANGE * changes > cost
    progress.is_repairing, progress.rest = False, progress.rest - 1
    if (
        progress.recomputes
        or progress.rest >= 0
        or (is_large and _WORK_PER_CHANGE * changes > progress.least_work)
    ):
        return NEEDS_RECOMPUTING
    progress.work, progress.load = changes, min(load, 1.0)
    share = _LEAST_SPENT + progress.load * (progress.fallback.most_spent - _LEAST_SPENT)
    progress.most_work = max(progress.least_work, int(share * cost))
    progress.is_repairing, progress.repairs = True, progress.repairs + 1
    return REPAIR


@kernel
def is_overspent(progress: Progress) -> bool:
    return progress.work > progress.most_work


@kernel
def mean_degree(store: Store) -> int:
    return 1 + (len(store.edges) - len(store.unused_edges)) // len(store.nodes)


def until_done(work: Callable[..., bool], *arguments: object) -> Job:
    """Make a job of a kernel that works in slices, by calling it until it returns True."""
    while not work(*arguments):
        yield


def run_slice(job: Job | None) -> bool:
    """Run the next slice of a job, if there is one, and return whether the job has finished."""
    return job is None or next(job, True) is True


class StepwiseMatcher(ABC):
    def __init__(
        self, plan: Plan, context: Context, view: View, progress: Progress, fallback: Fallback
    ) -> None:
        self._plan, self._store = plan, context.store
        self._view, self._progress = view, progress
        self._job: Job | None = None
        self.change_mask = view.change_mask
        self.rebuilds = 0
        progress.recomputes = context.once or plan.definition.index == "recompute"
        progress.fallback, progress.least_work = fallback, LEAST_WORK
        progress.repairs = _FEW_REPAIRS

    @abstractmethod
    def _advance(self, stop: int, matches: Matches) -> int:
        """Report the rest of the last step, walk the log, and return one of the outcomes above."""

    @abstractmethod
    def _recompute(self, matches: Matches, *, reporting: bool) -> Job:
        """Compute the result as of the view's stamp, and keep its difference for `_advance`."""

    def _index(self, matches: Matches) -> Job:
        """Build what repairs need beside the result. This is put off until a repair is due."""
        return iter(())

    def _first_build(self, matches: Matches) -> Job:
        yield from self._recompute(matches, reporting=False)
        if not self._progress.recomputes:
            yield from self._index(matches)

    def build(self, stamp: int, matches: Matches) -> bool:
        self.start(stamp)
        self._job = self._job or self._first_build(matches)
        return run_slice(self._job)

    def never_recompute(self) -> None:
        """Repair every step whatever it costs, to measure where repairing stops paying."""
        self._progress.least_work = INT_MAX // 2

    def start(self, stamp: int) -> None:
        self._view.look_at(stamp)
        self._progress.step.before = self._progress.step.after = stamp

    def advance(self, stop: int, matches: Matches) -> bool:
        if not run_slice(self._job):
            return False
        outcome, step = self._advance(stop, matches), self._progress.step
        if outcome == NEEDS_INDEX:
            self._view.stamp = step.after = step.before
            self._job = self._index(matches)
        elif outcome == NEEDS_RECOMPUTING:
            self._view.stamp = step.after
            self.rebuilds += 1
            self._back_off()
            self._job = self._recompute(matches, reporting=True)
        return outcome == DONE

    def _back_off(self) -> None:
        """Recompute for longer and longer while repairs keep being abandoned."""
        progress = self._progress
        if progress.is_repairing and progress.work > progress.most_work:
            is_again = progress.repairs <= _FEW_REPAIRS
            progress.last_rest = min(2 * progress.last_rest + 1, _LONGEST_REST) if is_again else 0
            progress.rest, progress.repairs = progress.last_rest, 0

    def failures(self) -> int:
        return self._view.program.values.failures

    def last_failure(self) -> Failure | None:
        return last_failure(self._view.program, self._plan.definition)

    def next_change(self) -> int:
        return self._progress.step.before + 1


@struct
class Waste(Struct):
    unordered: int  # The work wasted since the levels were last put in topological order.
    unlabelled: int  # The work wasted since the graph's cycles were last labelled.


@kernel
def note_cost(waste: Waste, work: int, rows: int) -> None:
    """Add the part of a step's work that the rows which it changed do not account for."""
    wasted = max(0, work - _WORK_PER_STEP - _WORK_PER_ROW * rows)
    waste.unordered += wasted
    waste.unlabelled += wasted


@kernel
def wants_order(waste: Waste, cost_of_recomputing: int) -> bool:
    return waste.unordered > _REBUILDS_PER_ORDERING * cost_of_recomputing
