"""Give a program that uses the library one Python warning for each kind of problem."""

import warnings
from collections import defaultdict
from collections.abc import Iterable

from fyke.errors import ProblemWarning
from fyke.problems import Problem, ProblemCode

# A look costs a part of a step for each query that has had work. So one follows each of the first
# calls that apply events, and then each such share of the steps so far, up to the longest pause.
_FIRST_CALLS = 32
_SHARE_OF_STEPS = 8
_LONGEST_PAUSE_STEPS = 256
_PAUSE_STEPS_FOR_A_QUERY = 32  # With many queries, the longest pause grows by this.


class Warner:
    def __init__(self) -> None:
        self._warned: defaultdict[str | None, set[ProblemCode]] = defaultdict(set)
        self._calls = self._steps = self._due_at = 0

    def is_due(self, steps: int, queries: int) -> bool:
        """Count a call that took this many steps, and say whether to look for problems now."""
        self._calls += 1
        self._steps += steps
        if is_due := self._steps >= self._due_at or self._calls <= _FIRST_CALLS:
            longest = max(_LONGEST_PAUSE_STEPS, _PAUSE_STEPS_FOR_A_QUERY * queries)
            self._due_at = self._steps + min(self._steps // _SHARE_OF_STEPS, longest)
        return is_due

    def hasten(self) -> None:
        """Look often again, since a new query is the most likely to have a problem."""
        self._calls = self._steps = self._due_at = 0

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
