"""The queries that a graph knows by name, each with the feed of its recent changes.

A query is running if this process's engine maintains it. Otherwise it is suspended, or it is away:
another member of a cluster maintains it, or a recovery skips it because a later command ends it. A
temporary query lasts as long as one reader's socket, and is neither logged nor listed.
"""

import itertools
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from fyke.core import Core
from fyke.errors import UnknownQueryError
from fyke.language import QueryPlan
from fyke.problems import Problem, ProblemCode
from fyke.runtime.pool import Share
from fyke.runtime.query import QueryInfo
from fyke_server.definition import Definition, Patch
from fyke_server.errors import Code, RequestError
from fyke_server.graph.commands import Amend, Register, Suspend
from fyke_server.storage.history import Ending, Feed, History

_TEMPORARY = "/v1/subscribe#"  # Starts a temporary query's name. No route can name it.
# The fields that a description and a `Suspend` command have in common.
_FIGURES = ("added", "removed", "seconds", "late_edges", "failed_evaluations", "warnings")
_COUNTS = ("added", "removed", "late_edges", "failures")  # The stored fields of `Figures`.
# By the words with which the engine reports a budget, the server's flag for that budget.
_BUDGET_FLAGS = {
    r"touches more than \S+ rows": "--max-step-rows",
    r"takes more than \S+ units of search": "--max-step-work",
    r"takes more than \S+ s\b": "--max-step-seconds",
    r"the query needs more than \S+ MiB": "--max-query-mib",
}


@dataclass(frozen=True)
class Query:
    query_id: str
    definition: Definition
    original: Definition  # As it was registered, before any patch.
    keys_every_column: bool = False  # See `Register`.
    suspension: Suspend | None = None
    is_running: bool = False
    # Once it has run here: its columns, and those that identify an alert, in the same order.
    columns: list[str] = field(default_factory=list)
    key: list[str] = field(default_factory=list)

    @property
    def is_away(self) -> bool:
        return not self.is_running and self.suspension is None

    def planned(self, plan: QueryPlan) -> "Query":
        key = self.definition.key or (plan.columns if self.keys_every_column else plan.key)
        ordered = [column for column in plan.columns if column in key]
        return replace(self, columns=plan.columns, key=ordered)

    def patched(self, patch: Patch) -> "Query":
        keeps_default = self.keys_every_column and not patch.fields.keys() & {"query", "key"}
        definition = self.definition.patched(patch)
        return replace(self, definition=definition, keys_every_column=keeps_default)


@dataclass(frozen=True)
class Description:
    query: Query
    info: QueryInfo


class _Registration(msgspec.Struct):
    name: str
    query_id: str
    definition: dict[str, Any]


class SavedQuery(msgspec.Struct):
    """A query in a snapshot. The defaults are for snapshots of format 1."""

    registered: _Registration  # With the definition that it has now.
    suspension: Suspend | None
    floor: int  # The snapshot has all of its changes after this step.
    counts: dict[str, int]
    original: dict[str, Any] | None = None
    keys_every_column: bool = True
    former: tuple[str, int] | None = None  # See `Feed`.


class Catalog:
    def __init__(self, engine: Core, history: History) -> None:
        self._engine, self._history = engine, history
        self._queries: dict[str, Query] = {}
        self.temporary: set[str] = set()
        self._temporary_numbers = itertools.count(1)
        # The suspensions that are to be retried, by name. Any thread may read or copy this.
        self.resumable: dict[str, Suspend] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._queries

    def __len__(self) -> int:
        """The number of queries that are not temporary."""
        return len(self._queries) - len(self.temporary)

    def __getitem__(self, name: str) -> Query:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]

    def get(self, name: str) -> Query | None:
        return self._queries.get(name)

    def names(self) -> list[str]:
        """The names of the queries that are not temporary."""
        return sorted(self._queries.keys() - self.temporary)

    def is_here(self, name: str) -> bool:
        return name in self._queries and not self._queries[name].is_away

    def after(self, command: Register | Amend) -> Query:
        """The query as a command would leave it."""
        if isinstance(command, Amend):
            query = self[command.name].patched(Patch(command.fields, command.params))
            return replace(query, query_id=command.new_query_id or query.query_id)
        old, definition = self.get(command.name), Definition.of(command.definition)
        if old is None or not old.definition.same_as(definition):
            return Query(command.query_id, definition, definition, command.keys_every_column)
        if command.is_configured:  # The file now says what a patch had said.
            return replace(old, original=definition)
        return replace(old, query_id=command.query_id)

    def describe(self, name: str) -> Description:
        query = self[name]
        if query.is_running:
            return Description(query, self._engine.queries.describe(name))
        if (suspension := query.suspension) is None:
            raise RequestError(Code.NOT_READY, _moving(name))
        info = QueryInfo(
            name=name,
            definition=query.definition,
            columns=suspension.columns,
            key=query.key,
            status="suspended",
            reason=suspension.reason,
            memory_bytes=0,
            problems=[_problem_of(suspension)],
            **{figure: getattr(suspension, figure) for figure in _FIGURES},
        )
        return Description(query, info)

    def problems(self) -> dict[str, list[Problem]]:
        """By name, the problems of the queries that are here, but for temporary ones."""
        found = self._engine.queries.problems()
        for name, query in self._queries.items():
            if query.suspension:
                found[name] = [_problem_of(query.suspension)]
        return {name: problems for name, problems in found.items() if name not in self.temporary}

    def running_feed(self, name: str) -> Feed:
        """Raises `RequestError` if the query is suspended or away."""
        feed = self._history.feed(name)
        if feed.ending:
            raise RequestError(feed.ending.code, feed.ending.message)
        return feed

    def running(self, name: str) -> Query:
        self.running_feed(name)
        return self[name]

    def counts(self, name: str) -> dict[str, int]:
        """The figures of a running query that outlast the process."""
        figures = self._engine.queries.figures(name) if self[name].is_running else None
        return {count: getattr(figures, count) for count in _COUNTS} if figures else {}

    def save(self) -> bytes:
        return msgspec.json.encode([*map(self._saved, self.names())])

    def _saved(self, name: str) -> SavedQuery:
        query, feed = self[name], self._history.feed(name)
        registered = _Registration(name, query.query_id, query.definition.model_dump())
        original = None if query.original is query.definition else query.original.model_dump()
        rest = self.counts(name), original, query.keys_every_column, feed.former
        return SavedQuery(registered, query.suspension, feed.floor, *rest)

    def restore(self, saved: bytes) -> Iterator[tuple[str, SavedQuery]]:
        """Open the queries that `save` listed, none of them running, and yield each."""
        for query in saved_queries(saved):
            name, query_id, fields = msgspec.structs.astuple(query.registered)
            definition = Definition.of(fields)
            original = Definition.of(query.original) if query.original else definition
            self.open(
                name, Query(query_id, definition, original, query.keys_every_column), query.floor
            )
            self._history.feed(name).former = query.former
            yield name, query

    def put(self, name: str, query: Query) -> None:
        """Change what is known of a query, and keep its feed."""
        self._queries[name] = query
        if query.is_running:
            self._history.feed(name).key = query.key
        if query.suspension and query.suspension.resumes_by_itself and name not in self.temporary:
            self.resumable[name] = query.suspension
        else:
            self.resumable.pop(name, None)

    def open(self, name: str, query: Query, floor: int | None = None) -> None:
        """Put a query that is yet to be started in the place of any other, with a new feed."""
        self.put(name, replace(query, suspension=None, is_running=False))
        self._history.open(name, query.query_id, floor)

    def open_temporary(self, definition: Definition, plan: QueryPlan, changes: Share) -> str:
        name = f"{_TEMPORARY}{next(self._temporary_numbers)}"
        self.temporary.add(name)
        query = Query(uuid.uuid4().hex, definition, definition, is_running=True)
        self._history.open(name, query.query_id, share=changes)
        self.put(name, query.planned(plan))
        return name

    def reissue(self, name: str, query_id: str) -> None:
        """Give a query a new id. Its old one stays good for cursors up to the latest step."""
        feed = self._history.feed(name)
        feed.former, feed.query_id = (feed.query_id, self._engine.seq), query_id
        self.put(name, replace(self[name], query_id=query_id))

    def stop(self, name: str) -> None:
        """Take a query out of the engine, if it is there."""
        if (query := self.get(name)) and query.is_running:
            self._engine.drop(name)
            self.put(name, replace(query, is_running=False))

    def close(self, name: str) -> None:
        self.stop(name)
        del self._queries[name]
        self.temporary.discard(name)
        self.resumable.pop(name, None)
        self._history.close(name)

    def send_away(self, name: str) -> None:
        """Keep only the definition of a query. Its readers are told to ask again."""
        self.stop(name)
        self.put(name, replace(self[name], suspension=None))
        self._history.send_away(name, _moving(name))

    def suspension_of(self, name: str) -> Suspend:
        """The command for a query that the engine has just suspended."""
        info = self._engine.queries.describe(name)
        assert info.reason is not None
        assert info.suspension is not None
        figures = {figure: getattr(info, figure) for figure in _FIGURES}
        return Suspend(name, info.reason, info.columns, **figures, **info.suspension._asdict())


def saved_queries(saved: bytes) -> list[SavedQuery]:
    return msgspec.json.decode(saved, type=list[SavedQuery])


def ending_of(suspension: Suspend, through: int) -> Ending:
    """What a suspended query's readers are told, once they have had its last step."""
    message = (
        f"the query {suspension.name!r} is suspended: {suspension.reason}; {_advice(suspension)}"
    )
    return Ending(through, Code.QUERY_SUSPENDED, message)


def _problem_of(suspension: Suspend) -> Problem:
    flags = (flag for words, flag in _BUDGET_FLAGS.items() if re.search(words, suspension.reason))
    budget = f" (see {flag})" if (flag := next(flags, None)) else ""
    message = (
        f"the query {suspension.name!r} is suspended, and reports nothing: "
        f"{suspension.reason}{budget}; {_advice(suspension)}"
    )
    return Problem(ProblemCode.QUERY_SUSPENDED, 1, message, suspension.through)


def _advice(suspension: Suspend) -> str:
    retry = ", or wait until it tries again by itself" if suspension.resumes_by_itself else ""
    return f"register it again to resume it{retry}"


def _moving(name: str) -> str:
    return f"the query {name!r} is moving to another member; try again shortly"
