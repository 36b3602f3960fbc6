"""Collect a graph's problems, and write to the server's log when one appears or clears.

Problems come from the store, each query, the routes and the ticker, the sources and the sinks. In a
cluster each member collects its own, and a status merges those of all members.
"""

import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from fyke.problems import Problem, ProblemCode, Problems
from fyke_server.connectors.sinks.worker import SinkWorker
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.service import Service
from fyke_server.statuses import Finding, ProblemStatus, SinkStatus

logger = logging.getLogger(__name__)

MOST_OF_A_CODE = 100  # In one list. Each of a thousand queries may have the same problem.
REMINDER_SECONDS = 600
RETURN_SECONDS = 60  # A problem that comes and goes is logged no more often than this.
_RANKS: dict[str, int] = {code: rank for rank, code in enumerate(ProblemCode)}


class ProblemLog:
    """Logs each problem when it appears, now and then while it lasts, and when it has cleared."""

    def __init__(self, graph: str, now: Callable[[], float] = time.monotonic) -> None:
        self._graph, self._now = graph, now
        self._open: dict[str, Finding] = {}  # Logged as present, and not yet as cleared.
        self._logged_at: dict[str, float] = {}

    def update(self, findings: Iterable[Finding]) -> None:
        now, present = self._now(), {finding.key: finding for finding in findings}
        for key in self._open.keys() - present.keys():
            finding = self._open.pop(key)
            whose = "" if finding.query is None else f" of the query {finding.query!r}"
            if sink := re.match(r"\S+ sink (\S+)", key):
                whose += f" {'at' if whose else 'of'} the sink {sink[1]!r}"
            fields = self._fields("problem_cleared", finding)
            logger.info("the problem %s%s has cleared", finding.problem.code, whose, extra=fields)
        self._logged_at = {
            key: then
            for key, then in self._logged_at.items()
            if now - then < (REMINDER_SECONDS if key in self._open else RETURN_SECONDS)
        }
        for key, finding in present.items():
            if key not in self._logged_at:
                self._open[key], self._logged_at[key] = finding, now
                self._warn(finding)

    def _warn(self, finding: Finding) -> None:
        problem = finding.problem
        # The message quotes users' data, which must not be able to forge a line of the log.
        message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in problem.message)
        fields = self._fields("problem", finding) | {
            "count": problem.count,
            "seq": problem.last_seq,
        }
        logger.warning("problem (%s, %s): %s", problem.code, problem.count, message, extra=fields)

    def _fields(self, event: str, finding: Finding) -> dict[str, object]:
        code, query = finding.problem.code, finding.query
        return {"event": event, "graph": self._graph, "code": code, "query": query}


class Gatherer:
    """Collects one graph's problems in this process. Only the graph's sequencer may call it."""

    def __init__(self, service: Service) -> None:
        self._service, self._log = service, ProblemLog(service.settings.graph)
        self._dated: dict[tuple[str, Problem], int] = {}

    def gather(
        self,
        state: StateMachine,
        more_sinks: Iterable[SinkStatus] = (),
        more_workers: Iterable[SinkWorker] = (),
    ) -> list[Finding]:
        """Return the present problems, after logging those that are new."""
        service = self._service
        sinks = [*(worker.status() for worker in service.sink_workers), *more_sinks]
        found = [
            *_keyed("graph", state.engine.problems),
            *_keyed("service", service.problems),
            *(found for source in service.sources for found in _keyed("source", source.problems)),
            *_of_queries(state),
            *_of_sinks(sinks),
            *_of_refusals([*service.sink_workers, *more_workers], service.settings.graph),
        ]
        # A problem with no `last_seq` is given the step at which it last changed.
        seq, earlier = state.engine.seq, self._dated
        self._dated = {
            (key, problem): earlier.get((key, problem), seq)
            for key, _, problem in found
            if problem.last_seq is None
        }
        findings = [
            Finding(key, query, ProblemStatus.of(problem, self._dated.get((key, problem))))
            for key, query, problem in found
        ]
        self._log.update(folded(findings))
        return findings


_Found = tuple[str, str | None, Problem]  # With its key, and its query if it has one.


def _keyed(origin: str, problems: Problems) -> Iterator[_Found]:
    for (code, key), problem in problems.keyed().items():
        yield f"{code} {origin} {key}", None, problem


def _of_queries(state: StateMachine) -> Iterator[_Found]:
    for name, problems in state.queries.problems().items():
        for code, alike in groupby(problems, lambda problem: problem.code):
            for number, problem in enumerate(alike):
                yield f"{code} query {name} {number}", name, problem


def _of_sinks(sinks: Iterable[SinkStatus]) -> Iterator[_Found]:
    for sink in sinks:
        if sink.state != "running":
            message = (
                f"the sink {sink.name!r} cannot deliver: {sink.message}; "
                "check its webhook or topic, and its entry in the configuration"
            )
            problem = Problem(ProblemCode.SINK_FAILING, max(1, sink.waiting_records), message, None)
            yield f"{problem.code} sink {sink.name}", None, problem


def _of_refusals(workers: Iterable[SinkWorker], graph: str) -> Iterator[_Found]:
    for worker in workers:
        for query, problem in worker.problems(graph):
            yield f"{problem.code} sink {worker.sink.name} {query}", query, problem


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Where several members report the same problem, keep the latest report."""
    latest: dict[str, Finding] = {}
    for finding in findings:
        latest[finding.key] = max(latest.get(finding.key, finding), finding, key=_recency)
    return list(latest.values())


def folded(findings: Iterable[Finding], owner: str = "") -> list[Finding]:
    """Sort by code and key, and sum up a code's problems past `MOST_OF_A_CODE` as one."""
    kept: list[Finding] = []
    ranked = sorted(findings, key=lambda each: (_RANKS.get(each.problem.code, 0), each.key))
    for code, group in groupby(ranked, lambda each: each.problem.code):
        alike = list(group)
        kept += alike[:MOST_OF_A_CODE]
        if rest := alike[MOST_OF_A_CODE:]:
            last = max(rest, key=_recency).problem
            count = sum(each.problem.count for each in rest)
            update = {"count": count, "message": f"more of this kind, such as: {last.message}"}
            kept.append(Finding(f"{code} the rest {owner}", None, last.model_copy(update=update)))
    return kept


def _recency(finding: Finding) -> tuple[int, int]:
    return finding.problem.last_seq or 0, finding.problem.count
