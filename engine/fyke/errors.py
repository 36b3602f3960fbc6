"""The errors that fyke raises for input that it refuses, and the warnings that it gives."""

import warnings
from collections.abc import Iterable

from fyke.problems import Problem

_SHOWN, _SHOWN_BEFORE = 96, 60  # A long line's characters to show: in all, and before the caret.


class FykeError(Exception):
    """The base of every error that bad input causes."""


class EventError(FykeError, ValueError):
    """An invalid event. None of the events in the same call was applied.

    `position` counts events from 1, and `line` is set if the events came as JSON text.
    """

    def __init__(
        self,
        cause: str,
        *,
        position: int | None = None,
        field: str | None = None,
        line: int | None = None,
    ) -> None:
        places = [
            f"event {position}" if position is not None else "",
            f"line {line}" if line is not None and line != position else "",
            f"field {field!r}" if field is not None else "",
        ]
        place = ", ".join(filter(None, places))
        super().__init__(f"{place}: {cause}" if place else cause)
        self.cause = cause
        self.position = position
        self.field = field
        self.line = line


class QueryError(FykeError, ValueError):
    """A refused query. `line` and `column` count from 1, and are set if the text is at fault."""

    def __init__(
        self, cause: str, *, line: int | None = None, column: int | None = None, text: str = ""
    ) -> None:
        """The message shows `text`, the line at fault, with a caret under the column."""
        message = cause if line is None else f"line {line}, column {column}: {cause}"
        if column is not None and text.strip():
            first = max(0, column - 1 - _SHOWN_BEFORE)
            shown = "".join(each if each.isprintable() else " " for each in text[first:][:_SHOWN])
            message += f"\n    {shown.rstrip()}\n    {' ' * (column - 1 - first)}^"
        super().__init__(message)
        self.cause = cause
        self.line = line
        self.column = column


class QueryConflictError(QueryError):
    """The name is taken by a query with another definition."""


class QueryLimitError(QueryError):
    """On the graph as it is, the query needs more than a limit allows."""


class QuerySuspendedError(QueryError):
    """The query went past a limit and is no longer maintained."""


class QueryWarning(UserWarning):
    """A query has a futile test, or a label, type or property that the graph has never held."""


class ProblemWarning(UserWarning):
    """The graph or a query has a problem, such as an expression that fails."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.problem.message} ({self.problem.code})"


def warn_of(problems: Iterable[Problem], stacklevel: int) -> None:
    """Issue a `ProblemWarning` for each problem. `stacklevel` counts from the caller."""
    for problem in problems:
        warnings.warn(ProblemWarning(problem), stacklevel=stacklevel + 1)


class RetentionError(FykeError, ValueError):
    """A retention that is no duration, or is shorter than a standing query's window."""


class UnknownQueryError(FykeError, LookupError):
    """No query has this name."""


class UnknownRowError(FykeError, LookupError):
    """The row is not in the query's current result."""


class SnapshotError(FykeError, ValueError):
    """Bytes that are not a whole snapshot of a graph, in a format that this version reads."""


def json_cause(error: Exception) -> str:
    """Say why a decoder has refused some JSON."""
    if isinstance(error, UnicodeError):
        return "the text is not UTF-8"
    if isinstance(error, RecursionError):
        return "the JSON is nested too deeply"
    detail = str(error).removeprefix("JSON is malformed: ")
    return f"invalid JSON: {detail[:1].lower()}{detail[1:]}"
