"""The coordinator: say which task runs on which worker, and on whose results.

It holds only futures, counts and result rows. A task that needs a site runs where the site is, so
what travels is the small results that one worker's tasks make for another's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Protocol

import polars as pl

from fyke.definition import Definition
from fyke.errors import FykeError, QueryError
from fyke.events import NO_TIME
from fyke.language import Plan, plan_query
from fyke.language.plan.matcher_plan import diameter
from fyke.problems import Problem, ProblemCode, Problems
from fyke_server.dask import balls, borders, matching, sites
from fyke_server.dask.balls import Amount
from fyke_server.dask.fragments import FILE_SHIFT, Fragment
from fyke_server.ingest.errors import InputError

Future = Any


class Workers(Protocol):
    names: Sequence[str]

    def submit(self, worker: str, task: Callable[..., object], *arguments: object) -> Future:
        """Start a task on a worker. Arguments may be futures, or lists of futures."""

    def gather(self, futures: Sequence[Future]) -> list[Any]: ...


@dataclass(frozen=True)
class Result:
    rows: pl.Series  # As JSON.
    shipped: Amount
    bound: Amount
    key_bytes: int
    largest_share: float
    problems: list[Problem]


def plan_of(definition: Definition) -> Plan:
    """Plan a query. Raises `QueryError` if it cannot be matched ball by ball."""
    if definition.semantics != "strong_simulation":
        raise QueryError(
            f"--dask matches only strong_simulation, not {definition.semantics};"
            " give --semantics strong_simulation, or leave --dask out"
        )
    return plan_query(definition).sources[0].plan


class SplitGraph:
    """A graph that workers have read, each its own fragments. Raises `FykeError`."""

    def __init__(self, workers: Workers, fragments: Sequence[Fragment]) -> None:
        self._workers = workers
        files = _assign(workers, fragments)
        self.names = list(files)  # The workers that have a site.
        self._sites = [workers.submit(name, sites.read_site, files[name], name) for name in files]
        summaries = workers.gather(self._each(attrgetter("summary"), self._sites))
        self.steps: int = sum(summary.steps for summary in summaries)
        self.remarks: list[str] = [line for summary in summaries for line in summary.remarks]
        self.problems = [problem for summary in summaries for problem in summary.problems]
        self._records = sum(summary.records for summary in summaries)
        self._clock: int = max(summary.clock for summary in summaries)
        self._borders, findings = self._find_borders()
        if moves := [found.moved for found in findings if found.moved]:
            raise _moved_edge(fragments, *min(moves))
        self._key_bytes = sum(found.key_bytes for found in findings)
        self._touching = [{site} for site in range(len(files))]
        for site, other in (pair for found in findings for pair in found.touching):
            self._touching[site].add(other)

    @property
    def clock(self) -> int | None:
        return None if self._clock == NO_TIME else self._clock

    def match(self, definition: Definition) -> Result:
        plan = plan_of(definition)
        searches, reached = self._each(balls.start, self._borders), self._touching
        for _ in range(diameter(plan)):
            asked = self._each(balls.ask_frontier, searches, self._borders)
            answers = self._ask(reached, balls.answer, asked)
            searches = self._each(balls.widen, self._sites, searches, answers)
            reached = [set().union(*(self._touching[site] for site in near)) for near in reached]
        asked = self._each(balls.ask_all, searches, self._borders)
        shipments = self._ask(reached, balls.pack, asked)
        common = ([value] * len(self.names) for value in (definition, self._clock))
        columns = self._sites, self._borders, searches, shipments, *common
        partials = self._workers.gather(self._each(matching.match_site, *columns))
        return Result(
            matching.rows_of(partials, plan.returned),
            sum((part.shipped for part in partials), Amount()),
            sum((part.bound for part in partials), Amount()),
            self._key_bytes + sum(part.key_bytes for part in partials),
            max(part.records_held for part in partials) / max(1, self._records),
            self._problems_of(partials),
        )

    def _problems_of(self, partials: Sequence[matching.Partial]) -> list[Problem]:
        """Merge the sites' problems by code. A window lacks times only if it does at all sites."""
        found = Problems()
        for problem in (problem for part in partials for problem in part.problems):
            found.report(problem.code, problem.message, count=problem.count)
        untimed = ProblemCode.WINDOW_WITHOUT_TIMES
        is_everywhere = all(untimed in {seen.code for seen in part.problems} for part in partials)
        if self.clock is not None and not is_everywhere:
            found.clear(untimed)
        return found.current()

    def _find_borders(self) -> tuple[list[Future], list[borders.Findings]]:
        count = len(self.names)
        numbers = range(count)
        shares = [
            self._each(borders.share_of, self._sites, [checker] * count, [count] * count)
            for checker in numbers
        ]
        checked = self._each(borders.check_share, numbers, shares)
        shared = [self._each(borders.shared_keys_of, checked, [site] * count) for site in numbers]
        found = self._each(borders.border_of, self._sites, numbers, shared)
        return found, self._workers.gather(self._each(attrgetter("findings"), checked))

    def _each(self, task: Callable[..., object], *columns: Sequence[object]) -> list[Future]:
        """Run a task at every site, on that site's item of each column."""
        rows = zip(self.names, *columns, strict=True)
        return [self._workers.submit(name, task, *arguments) for name, *arguments in rows]

    def _ask(
        self, reached: Sequence[set[int]], task: Callable[..., object], asked: Sequence[Future]
    ) -> list[list[Future]]:
        """Put each site's request to the other sites that its balls may have reached."""
        return [
            [
                self._workers.submit(self.names[other], task, self._sites[other], asked[site])
                for other in sorted(others - {site})
            ]
            for site, others in enumerate(reached)
        ]


def _assign(workers: Workers, fragments: Sequence[Fragment]) -> dict[str, list[Fragment]]:
    """Give each file to a worker that can read it. Neighbours in the list stay together."""
    names, paths = workers.names, [fragment.path for fragment in fragments]
    surveys = workers.gather([workers.submit(name, sites.survey, paths) for name in names])
    for name, survey in zip(names, surveys, strict=True):
        if survey.sample_keys != surveys[0].sample_keys:
            raise FykeError(f"the workers {names[0]} and {name} need the same build of Polars")
    assigned: dict[str, list[Fragment]] = {}
    for at, fragment in enumerate(fragments):
        able = [name for name, found in zip(names, surveys, strict=True) if not found.faults[at]]
        if not able:
            cause = f"no worker can read it: {surveys[0].faults[at]} on {names[0]}"
            raise InputError(fragment.path, None, cause)
        assigned.setdefault(able[at * len(able) // len(fragments)], []).append(fragment)
    return assigned


def _moved_edge(fragments: Sequence[Fragment], first: int, second: int) -> InputError:
    (was, was_line), (file, line) = (divmod(place, 1 << FILE_SHIFT) for place in (first, second))
    cause = f"an edge of this type and id has other ends at {fragments[was].path}:{was_line}"
    return InputError(fragments[file].path, line, cause, "; with --dask, an edge cannot move")
