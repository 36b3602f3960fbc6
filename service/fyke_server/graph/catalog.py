"""The queries that a server knows by name: running, suspended, or kept for one socket."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fyke import Definition, Engine
from fyke.errors import QueryConflictError, UnknownQueryError
from fyke.problems import Problem
from fyke.runtime.diagnosis import suspension
from fyke.runtime.pool import Share
from fyke.runtime.query import QueryInfo
from fyke_server.errors import Code, RequestError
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
        self.elsewhere: set[str] = set()
        self._temporary_numbers = itertools.count(1)

    def __contains__(self, name: str) -> bool:
        return name in self._queries

    def __len__(self) -> int:
        """How many are logged."""
        return len(self._queries) - len(self.temporary)

    def __getitem__(self, name: str) -> Known:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]

    def get(self, name: str) -> Known | None:
        return self._queries.get(name)

    def names(self) -> list[str]:
        """Those that are logged."""
        return sorted(self._queries.keys() - self.temporary)

    def is_here(self, name: str) -> bool:
        """Whether there is such a query, and no other member of a cluster maintains it."""
        return name in self._queries and name not in self.elsewhere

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

    def is_still(self, name: str, query_id: str, definition: Definition) -> bool:
        """Say whether a query still has these parameters. Raise if it is another query now."""
        if self[name].query_id != query_id:
            raise RequestError(
                Code.QUERY_CONFLICT,
                f"the query {name!r} was replaced while its new parameters were being applied",
            )
        return self[name].definition.same_as(definition)

    def describe(self, name: str) -> Description:
        query = self[name]
        if name in self.elsewhere:
            raise RequestError(Code.NOT_READY, _away(name))
        if (last := query.suspension) is None:
            return Description(query.query_id, self._engine.describe(name))
        info = QueryInfo(
            name=name,
            definition=query.definition,
            key=query.definition.key or last.columns,
            status="suspended",
            reason=last.reason,
            memory_bytes=0,
            problems=[suspension(name, last.reason, last.through)],
            **{figure: getattr(last, figure) for figure in _FIGURES},
        )
        return Description(query.query_id, info)

    def problems(self) -> dict[str, list[Problem]]:
        """Of each logged query that is here and has any. A temporary one is its reader's affair."""
        found = self._engine.query_problems()
        for name, query in self._queries.items():
            if last := query.suspension:
                found[name] = [suspension(name, last.reason, last.through)]
        return {name: own for name, own in found.items() if name not in self.temporary}

    def describe_running(self, name: str) -> Description:
        self.running_feed(name)
        return self.describe(name)

    def running_feed(self, name: str) -> Feed:
        feed = self._history.feed(name)
        if feed.ending:
            raise RequestError(feed.ending.code, feed.ending.message)
        return feed

    def counts(self, name: str) -> dict[str, int]:
        """Those figures of a running query that outlast the process."""
        figures = None if self[name].suspension else self._engine.figures(name)
        return {count: getattr(figures, count) for count in _COUNTS} if figures else {}

    def definitions(self) -> Iterator[SavedQuery]:
        """What follows from a log's commands alone."""
        for name in self.names():
            query, floor = self._queries[name], self._history.feed(name).floor
            registered = Registered(name, query.query_id, query.definition.model_dump())
            yield SavedQuery(registered, None, floor, {})

    def saved(self) -> Iterator[SavedQuery]:
        for own in self.definitions():
            name = own.registered.name
            yield SavedQuery(own.registered, self[name].suspension, own.floor, self.counts(name))

    def send_away(self, name: str) -> None:
        """Keep only the definition of a query that another member maintains."""
        self._queries[name] = replace(self._queries[name], suspension=None)
        self.elsewhere.add(name)
        self._history.send_away(name, _away(name))

    def bring_here(self, name: str, floor: int) -> None:
        self.elsewhere.remove(name)
        floor = max(floor, self._history.feed(name).floor)
        self._history.open(name, self._queries[name].query_id, floor)

    def new_temporary_name(self) -> str:
        return f"{_TEMPORARY}{next(self._temporary_numbers)}"

    def open(self, entry: Registered, floor: int | None = None, share: Share | None = None) -> None:
        """A temporary query has a share, for its changes."""
        self._queries[entry.name] = Known(entry.query_id, Definition.of(entry.definition))
        self.elsewhere.discard(entry.name)
        self._history.open(entry.name, entry.query_id, floor, share)
        if entry.name.startswith(_TEMPORARY):
            self.temporary.add(entry.name)

    def close(self, name: str) -> None:
        del self._queries[name]
        self.temporary.discard(name)
        self.elsewhere.discard(name)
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


def _away(name: str) -> str:
    return f"the query {name!r} is moving to another member; try again shortly"
