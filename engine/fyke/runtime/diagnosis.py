"""Work out a query's problems from what its kernels have counted.

Kernels only count failed evaluations and late edges. A *probe* turns the growth of those counts
into problems, and a query's *diagnosis* holds the problems.

Invariant: each failure and each late edge is reported once, by the probe of whatever met it: the
query itself, or the shared scan that ran in its place.
Cost: none while steps are taken. A probe runs only when someone asks for problems, and visits the
members of a shared scan only if it has found something.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple, Protocol, Self

import numpy as np

from fyke.expressions.failures import Failure
from fyke.problems import Problem, ProblemCode, Problems
from fyke.spans import EVERY_TYPE, Spans, text_of
from fyke.views.lateness import LateEdges, Lateness

_IN_ORDER = "give a Kafka source `lateness`, or read files with --sort-by-time"
_UNITS_MS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}


class Subject(Protocol):
    """What a probe reads: a query, or a shared scan."""

    @property
    def lateness(self) -> Lateness | None: ...

    def failures(self) -> int: ...

    def last_failures(self) -> list[Failure | None]:
        """The latest failure of each of the subject's queries, in the order of their diagnoses."""


class Diagnosis:
    """One query's problems. They take their `seq` and their lifetime from the graph's problems."""

    def __init__(self, of_graph: Problems, window: Spans) -> None:
        self.problems = Problems(of_graph.latest_seq, quiet_seconds=of_graph.quiet_seconds)
        self._window = window
        # For each part of the window (an edge type, or `*`) that has seen no edge with a `ts`,
        # how many edges it has seen.
        self._untimed = dict.fromkeys([*window.by_type, EVERY_TYPE], 0)
        self._mismatches: list[str] = []

    def note_failures(self, count: int, example: Failure | None) -> None:
        message = "an expression failed and gave null, so rows may be missing or wrong"
        message += f": {example}; {example.advice}" if example else ""
        seq = example.seq if example else None
        self.problems.report(ProblemCode.FAILED_EVALUATIONS, message, count=count, seq=seq)

    def note_untimed(self, untimed: dict[str, int]) -> None:
        """Update the counts. A part missing from `untimed` has seen a `ts`, so it stays clear."""
        for part, before in list(self._untimed.items()):
            count = untimed.get(part, 0)
            if not count:
                self.problems.clear(ProblemCode.WINDOW_WITHOUT_TIMES, part)
            elif count != before:
                message = _untimed_message(part, self._window.of(part))
                self.problems.hold(ProblemCode.WINDOW_WITHOUT_TIMES, message, count=count, key=part)
            self._untimed[part] = count
            if part not in untimed:
                del self._untimed[part]

    def note_mismatches(self, messages: list[str]) -> None:
        """Replace the problems of tests for a kind of value that the property has never held."""
        for place, (old, new) in enumerate(zip_longest(self._mismatches, messages)):
            if new is None:
                self.problems.clear(ProblemCode.MISMATCHED_KINDS, place)
            elif new != old:
                self.problems.hold(ProblemCode.MISMATCHED_KINDS, new, key=place)
        self._mismatches = messages

    def of(self, name: str | None) -> list[Problem]:
        """The current problems. With a name, each message begins with it."""
        return [about_query(name, problem) for problem in self.problems.current()]


class _Counts(NamedTuple):
    failures: int = 0
    late: int = 0
    stored_late: int = 0
    out_of_order: int = 0

    @classmethod
    def of(cls, subject: Subject) -> Self:
        if (lateness := subject.lateness) is None:
            return cls(subject.failures())
        late, out_of_order = lateness.arrivals.late, lateness.arrivals.out_of_order
        return cls(subject.failures(), lateness.count, late.count, out_of_order.count)


class Probe:
    """Reports to some diagnoses what a subject has counted since the probe last ran."""

    def __init__(self, diagnoses: Sequence[Diagnosis]) -> None:
        self._diagnoses = diagnoses
        self._counts = _Counts()
        self._untimed: dict[str, int] | None = None

    def run(self, subject: Subject) -> bool:
        """Report what is new, and say whether anything was."""
        earlier = self._counts, self._untimed
        before, self._counts = self._counts, _Counts.of(subject)
        if (failures := self._counts.failures - before.failures) > 0:
            for diagnosis, example in zip(self._diagnoses, subject.last_failures(), strict=True):
                diagnosis.note_failures(failures, example)
        for found in _findings(subject, before, self._counts):
            for diagnosis in self._diagnoses:
                diagnosis.problems.report(
                    found.code, found.message, count=found.count, seq=found.last_seq
                )
        if subject.lateness and (untimed := subject.lateness.untimed()) != self._untimed:
            self._untimed = untimed
            for diagnosis in self._diagnoses:
                diagnosis.note_untimed(untimed)
        return (self._counts, self._untimed) != earlier

    def skip(self, subject: Subject) -> None:
        """Treat everything that has been counted so far as already reported."""
        self._counts, self._untimed = _Counts.of(subject), None


def suspension(name: str | None, reason: str, seq: int | None) -> Problem:
    message = f"it is suspended, and reports nothing until it is registered again: {reason}"
    return about_query(name, Problem(ProblemCode.QUERY_SUSPENDED, 1, message, seq))


def about_query(name: str | None, problem: Problem) -> Problem:
    if name is None:
        return problem
    return replace(problem, message=_opening(name) + problem.message)


def without_name(name: str, problem: Problem) -> Problem:
    """Undo `about_query`, for a query whose generated name would mean nothing to its user."""
    return replace(problem, message=problem.message.removeprefix(_opening(name)))


def _opening(name: str) -> str:
    return f"the query {name!r}: "


def _findings(subject: Subject, before: _Counts, now: _Counts) -> Iterator[Problem]:
    if (lateness := subject.lateness) is None:
        return
    if now.late > before.late:
        last = lateness.arrivals.late if now.stored_late > before.stored_late else None
        message = (
            "edges came when they were already outside the window, so it never saw them: "
            f"{_example(last) if last else 'the last was older than the retention too'}; "
            f"lengthen the window, or have them come in order: {_IN_ORDER}"
        )
        seq = last.seq if last else None
        yield Problem(ProblemCode.LATE_FOR_WINDOW, now.late - before.late, message, seq)
    if count := now.out_of_order - before.out_of_order:
        last = lateness.arrivals.out_of_order
        message = (
            "edges came out of order, and may have missed matches with edges that had left the "
            f"window meanwhile: {_example(last)}; {_IN_ORDER}"
        )
        yield Problem(ProblemCode.OUT_OF_ORDER, count, message, last.seq)


def _example(last: LateEdges) -> str:
    behind = last.clock - last.time
    unit = next((unit for unit, size in _UNITS_MS.items() if behind >= size), "s")
    return (
        f"the edge of step {last.seq} has the ts {np.datetime64(last.time, 'ms')}Z, "
        f"{round(behind / _UNITS_MS[unit], 3):g}{unit} behind the clock, "
        f"and the window is {text_of(last.span)}"
    )


def _untimed_message(part: str, span: int) -> str:
    which = "" if part == EVERY_TYPE else f" for {part}"
    return (
        f"its window of {text_of(span)}{which} has seen only edges with no ts, which never leave "
        "it; give the events a ts, or name a file's column of times with --map ts=COLUMN"
    )
