"""Give a program that uses the library one Python warning for each kind of problem."""

import warnings
from collections import defaultdict
from collections.abc import Iterable

from fyke.errors import ProblemWarning
from fyke.problems import Problem, ProblemCode

# A look for problems costs about as much as a step. So one follows each of the first calls that
# apply events, and then ever fewer, until this many steps lie between two.
_MOST_STEPS_BETWEEN_LOOKS = 256
_CALLS_FOR_A_STEP_MORE = 32


class Warner:
    def __init__(self) -> None:
        self._warned: defaultdict[str | None, set[ProblemCode]] = defaultdict(set)
        self._calls = self._steps_to_wait = 0

    def is_due(self, steps: int) -> bool:
        """Count a call that took this many steps, and say whether to look for problems now."""
        self._calls += 1
        self._steps_to_wait -= steps
        if is_due := self._steps_to_wait <= 0:
            pause = self._calls // _CALLS_FOR_A_STEP_MORE
            self._steps_to_wait = min(pause, _MOST_STEPS_BETWEEN_LOOKS)
        return is_due

    def hasten(self) -> None:
        """Look often again, since a new query is the most likely to have a problem."""
        self._calls = self._steps_to_wait = 0

    def news(self, query: str | None, problems: list[Problem]) -> list[Problem]:
        """Those of a query's problems, or the graph's, whose code it has not had before."""
        news = [problem for problem in problems if problem.code not in self._warned[query]]
        for problem in news:
            self._warned[query].add(problem.code)
        return news

    def forget(self, query: str) -> None:
        self._warned.pop(query, None)


def warn_of(problems: Iterable[Problem], stacklevel: int) -> None:
    for problem in problems:
        warnings.warn(ProblemWarning(problem), stacklevel=stacklevel + 1)
