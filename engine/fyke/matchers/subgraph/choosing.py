"""Decide whether SymBi's index pays for a pattern, by running both algorithms side by side.

The index saves only searches that find nothing, and the listing of hubs. So it is tried once that
waste is most of the work, and has cost more than building the index would. A trial is repeated when
the graph has doubled or halved, or after so much work that the trial is cheap by comparison.
Invariant: the matches of the challenger, the one on trial, are discarded, so a trial changes no
result. Each slice of its work has a budget of its own. If it passes that, there are no more trials.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.matchers.base import Context
from fyke.matchers.subgraph.planned.runner import PlannedRunner
from fyke.matchers.subgraph.symbi.runner import SymbiRunner
from fyke.native.machine import INT_MAX
from fyke.runtime.metering import watch
from fyke.store import Pin
from fyke.views.matches import IGNORE, Matches

Runner = PlannedRunner | SymbiRunner

_TRIAL_INTERVAL = 20  # The work between trials on an unchanged graph, in units of a trial's cost.
_MARGIN = 1.5  # A challenger must be this much cheaper, so that near equals do not take turns.


class Chooser:
    def __init__(self, make: Callable[[bool], Runner], context: Context, runner: Runner) -> None:
        self._make, self._graph, self._tasks = make, context.graph, context.runtime.background_tasks
        self.runner, self._scratch, self._meter = runner, Matches(), context.meter
        self._trial_meter = context.meter.sibling()
        self._challenger: Runner | None = None
        self._pin: Pin | None = None
        self._edges = 0  # The number of edges in the graph at the last trial.
        self._spent = self._wasted = self._built_until = self._challenger_spent = 0
        self.next_review = limits.WORK_PER_TRIAL

    def review(self, start: int, stop: int, wanted: int) -> None:
        """Start or continue a trial. Call this whenever the runner's work reaches `next_review`."""
        if self in self._tasks:
            return
        if self._challenger is not None:
            with self._giving_up():
                self._race(self._challenger, start, stop, wanted)
        elif not self._graph.pins and self._is_worth_a_trial():  # The pin may be its own build's.
            self._tasks.add(self)
        else:
            self.next_review = self.runner.spent + limits.WORK_PER_TRIAL

    def _is_worth_a_trial(self) -> bool:
        runner, edges = self.runner, len(self._graph.store.edges)
        cost = edges * 2 * len(runner.view.edge_tests) + limits.WORK_PER_TRIAL
        cost *= _TRIAL_INTERVAL if self._edges // 2 < edges < 2 * self._edges else 1
        spent = runner.spent - self._spent
        if isinstance(runner, SymbiRunner):
            return spent > cost
        return runner.wasted - self._wasted > max(cost, spent // 2)

    def work(self) -> None:
        """Between steps, build the challenger for about as long as the runner has searched."""
        with self._giving_up():
            self._build_challenger()

    @contextmanager
    def _giving_up(self) -> Iterator[None]:
        try:
            yield
        except (QueryLimitError, MemoryError):
            self.close()
            self.next_review = INT_MAX

    def _do_slice(self, challenger: Runner, work: Callable[[int, Matches], bool], at: int) -> bool:
        def do() -> bool:
            self._scratch.make_room()
            watch(self._scratch)
            return work(at, self._scratch)

        return self._trial_meter.run(challenger.memory_bytes, do)

    def _build_challenger(self) -> None:
        if self._challenger is None or self._pin is None:
            self._trial_meter = self._meter.trial()
            self._challenger, self._pin = self._make(not self.runner.keeps_dcs), Pin(self._graph)
            self._built_until = self.runner.spent
        challenger, pin = self._challenger, self._pin
        slices = 1 + (self.runner.spent - self._built_until) // limits.WORK_PER_SLICE
        self._built_until = self.runner.spent
        for _ in range(slices):
            if self._do_slice(challenger, challenger.build, pin.stamp):
                self._walk(challenger, pin.stamp, self._graph.stamp, IGNORE, None)
                pin.release()
                self._tasks.discard(self)
                self._spent, self._challenger_spent = self.runner.spent, challenger.spent
                self._pin, self.next_review = None, 0
                return

    def _walk(self, runner: Runner, start: int, stop: int, wanted: int, most: int | None) -> bool:
        """Walk the log, and return whether the runner reached `stop` before spending `most`."""
        self._scratch.wanted, done = wanted, False
        runner.start(start)
        while not done and (most is None or runner.spent <= most):
            done = self._do_slice(runner, runner.advance, stop)
        return done

    def _race(self, challenger: Runner, start: int, stop: int, wanted: int) -> None:
        spent = self.runner.spent - self._spent
        most = self._challenger_spent + spent + limits.WORK_PER_TRIAL
        kept_up = self._walk(challenger, start, stop, wanted, most)
        if kept_up and spent < limits.WORK_PER_TRIAL:
            return
        if kept_up and _MARGIN * (challenger.spent - self._challenger_spent) < spent:
            self.runner = challenger
        self._trial_meter.close()
        self._challenger, self._edges = None, len(self._graph.store.edges)
        self._spent = self.runner.spent
        self._wasted = self.runner.wasted if isinstance(self.runner, PlannedRunner) else 0
        self.next_review = self._spent + limits.WORK_PER_TRIAL

    def close(self) -> None:
        self._tasks.discard(self)
        self._trial_meter.close()
        self._challenger = self._pin = None
