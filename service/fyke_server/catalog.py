"""The queries that a server knows by name: running, suspended, or kept for one socket."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fyke import Definition, Engine
from fyke.errors import QueryConflictError, UnknownQueryError
from fyke.query import QueryInfo
from fyke_server.errors import RequestError
from fyke_server.storage.entries import Amended, Registered, Suspended
from fyke_server.storage.history import Feed, History
from fyke_server.storage.snapshots import SavedQuery

logger = logging.getLogger(__name__)

# Starts the name of a query that is not logged. With its slashes, no route can name it.
_TEMPORARY = "/v1/subscribe#"
# What a suspension keeps of a query's description.
_FIGURES = (
    "columns",
    "added",
    "removed",
    "seconds",
    "late_edges",
    "failed_evaluations",
    "warnings",
)
_COUNTS = ("added", "removed", "late_edges", "failures")  # What a snapshot keeps of its figures.


@dataclass(frozen=True)
class Known:
    query_id: str
    definition: Definition
    suspension: Suspended | None = None  # Once this is set, the engine no longer has the query.


@dataclass(frozen=True)
class Description:
    query_id: str
    info: QueryInfo


class Catalog:
    def __init__(self, engine: Engine, history: History) -> None:
        self._engine, self._history = engine, history
        self._queries: dict[str, Known] = {}
        self.temporary: set[str] = set()
        self._temporary_numbers = itertools.count(1)

    def __contains__(self, name: str) -> bool:
        return name in self._queries

    def __len__(self) -> int:
        return len(self._queries)

    def __getitem__(self, name: str) -> Known:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]

    def names(self) -> list[str]:
        """Those that are logged."""
        return sorted(self._queries.keys() - self.temporary)

    def is_live(self, name: str, definition: Definition, *, may_replace: bool) -> bool:
        """Say whether registering this would change nothing. Raise if it would conflict."""
        query = self._queries.get(name)
        if query is None:
            return False
        if query.definition.same_as(definition):
            return query.suspension is None
        if not may_replace:
            raise QueryConflictError(
                f"the query {name!r} has another definition; add ?replace=true to replace it"
            )
        return False

    def describe(self, name: str) -> Description:
        query = self[name]
        if (last := query.suspension) is None:
            return Description(query.query_id, self._engine.describe(name))
        info = QueryInfo(
            name=name,
            definition=query.definition,
            status="suspended",
            reason=last.reason,
            memory_bytes=0,
            **{figure: getattr(last, figure) for figure in _FIGURES},
        )
        return Description(query.query_id, info)

    def describe_running(self, name: str) -> Description:
        self.running_feed(name)
        return self.describe(name)

    def running_feed(self, name: str) -> Feed:
        feed = self._history.feed(name)
        if feed.ending:
            raise RequestError(feed.ending.code, feed.ending.message)
        return feed

    def saved(self) -> Iterator[SavedQuery]:
        for name in self.names():
            query, floor = self._queries[name], self._history.feed(name).floor
            figures = None if query.suspension else self._engine.figures(name)
            counts = {count: getattr(figures, count) for count in _COUNTS} if figures else {}
            registered = Registered(name, query.query_id, query.definition.model_dump())
            yield SavedQuery(registered, query.suspension, floor, counts)

    def new_temporary_name(self) -> str:
        return f"{_TEMPORARY}{next(self._temporary_numbers)}"

    def open(self, entry: Registered, floor: int | None = None) -> None:
        self._queries[entry.name] = Known(entry.query_id, Definition.of(entry.definition))
        self._history.open(entry.name, entry.query_id, floor)
        if entry.name.startswith(_TEMPORARY):
            self.temporary.add(entry.name)

    def close(self, name: str) -> None:
        del self._queries[name]
        self.temporary.discard(name)
        self._history.close(name)

    def amend(self, entry: Amended) -> Definition:
        query = self._queries[entry.name]
        definition = query.definition.with_params(entry.params)
        self._queries[entry.name] = replace(query, definition=definition)
        return definition

    def mark_suspended(self, entry: Suspended) -> None:
        self._queries[entry.name] = replace(self._queries[entry.name], suspension=entry)

    def take_out(self, name: str, reason: str, through: int) -> Suspended:
        """Drop a query from the engine, and return the entry that says why."""
        logger.warning(
            "the query %r is suspended until it is registered again: %s",
            name,
            reason,
            extra={"event": "query_suspended", "query": name, "seq": through, "reason": reason},
        )
        info = self._engine.describe(name)
        self._engine.drop(name)
        figures = {figure: getattr(info, figure) for figure in _FIGURES}
        self.mark_suspended(entry := Suspended(name, reason, **figures, through=through))
        return entry
