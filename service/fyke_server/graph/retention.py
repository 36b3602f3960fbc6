"""Decide whether a graph may take a new retention: at a start, and again when it is applied.

A retention lasts until a start gives another, which replaces it for every edge type. Deleted edges
do not come back, so a start that would delete some must repeat the value in --confirm-retain.
"""

import logging
import shlex
import time
from collections.abc import Container, Mapping

from fyke.core import Core
from fyke.language import plan_query
from fyke.problems import ProblemCode
from fyke.spans import EVERY_TYPE, Spans
from fyke_server.config.settings import NO_RETENTION, Settings
from fyke_server.definition import Definition
from fyke_server.errors import ServeError
from fyke_server.graph.catalog import Catalog
from fyke_server.graph.commands import Prune, Retain
from fyke_server.names import DEFAULT_GRAPH

logger = logging.getLogger(__name__)

_NAMED_GRAPHS = 3  # In a refusal, which is one line.


class RetentionChange:
    """Call `check` for each graph, and then `check_confirmed`. Both raise `ServeError`."""

    def __init__(self, settings: Settings) -> None:
        assert settings.retention is not None, "a start without the flag changes no retention"
        self._settings, self._spans = settings, Spans.parse(settings.retention)
        self._losses: dict[str, int] = {}  # By graph, the edges that it would lose.
        self._earlier: dict[str, str] = {}  # The retention of the first such graph.

    def check(
        self, graph: str, engine: Core, queries: Catalog, configured: Mapping[str, Definition]
    ) -> None:
        """Refuse if a query needs a longer retention, unless this start replaces that query."""
        if self._spans.texts() == engine.retention:
            return
        replaced = {
            name
            for name, definition in configured.items()
            if name in queries and not queries[name].original.same_as(definition)
        }
        if fault := _outlasting(queries, self._spans, replaced):
            where = "" if graph == DEFAULT_GRAPH else f"in the graph {graph!r}, "
            raise ServeError(
                f"{where}{fault}; give a longer --retain, or start without it and drop that query"
            )
        if count := self._count_lost(engine):
            self._earlier = self._earlier if self._losses else engine.retention
            self._losses[graph] = count

    def check_confirmed(self) -> None:
        if not self._losses or is_confirmed(self._settings):
            return
        new, total = self._spans.texts(), sum(self._losses.values())
        stale = self._settings.confirmed_retention
        unmatched = "" if stale is None else f" in place of {flags('--confirm-retain', stale)}"
        raise ServeError(
            f"{flags('--retain', new)} would delete {total:,} live edge{'s' * (total != 1)}"
            f"{self._places()}, so nothing was changed; leave out --retain to keep the retention "
            f"({retention_text(self._earlier)}), or to delete {'them' if total > 1 else 'it'}, "
            f"add {flags('--confirm-retain', new)}{unmatched}"
        )

    def _count_lost(self, engine: Core) -> int:
        count = engine.graph.count_past(self._spans)
        if self._settings.tick_ms is None or engine.clock is None:
            return count
        # The first tick moves the clock to the wall's. What it would delete anyway is no loss.
        now = max(engine.clock, time.time_ns() // 1_000_000)
        either = self._spans.longer_with(Spans.parse(engine.retention))
        by_wall = engine.graph.count_past(self._spans, now) - engine.graph.count_past(either, now)
        return max(count, by_wall)

    def _places(self) -> str:
        if self._losses.keys() == {DEFAULT_GRAPH}:
            return ""
        largest = sorted(self._losses.items(), key=lambda each: -each[1])
        places = [f"{count:,} in the graph {graph!r}" for graph, count in largest[:_NAMED_GRAPHS]]
        more = ", and more in others" if len(largest) > _NAMED_GRAPHS else ""
        return f" ({', '.join(places)}{more})"


def spans_of(command: Retain, engine: Core) -> Spans:
    spans = Spans.parse(command.retention)
    return spans.longer_with(Spans.parse(engine.retention)) if command.only_lengthens else spans


def allows(command: Retain | Prune, engine: Core, queries: Catalog) -> bool:
    """Say whether to apply a command. The graph may have changed since it was proposed."""
    if isinstance(command, Prune):
        is_current = command.retention == engine.retention
        is_safe = is_current and not _outlasting(queries, Spans.parse(command.shorter))
        return is_safe and engine.graph.count_past(Spans.parse(command.shorter)) > 0
    spans = spans_of(command, engine)
    engine.problems.clear(ProblemCode.RETENTION_REFUSED)
    if (texts := spans.texts()) == engine.retention:
        return False
    if fault := _outlasting(queries, spans):
        cause = f"{fault}; drop that query, and start a member again"
    elif not command.may_delete and (count := engine.graph.count_past(spans)):
        confirmed = f"{flags('--retain', texts)} {flags('--confirm-retain', texts)}"
        cause = f"it would delete {count:,} of its edges; to do so, start a member with {confirmed}"
    else:
        return True
    engine.problems.hold(
        ProblemCode.RETENTION_REFUSED,
        f"the graph keeps its retention of {retention_text(engine.retention)}, and has refused "
        f"the cluster's of {retention_text(texts)}, since {cause}",
    )
    return False


def _outlasting(queries: Catalog, retention: Spans, ignored: Container[str] = ()) -> str | None:
    """Why some registered query cannot have this retention, if one cannot."""
    for name in queries.names():
        if name not in ignored and (fault := window_fault(queries[name].definition, retention)):
            return f"the query {name!r} would lose edges: {fault}"
    return None


def window_fault(definition: Definition, retention: Spans) -> str | None:
    """Why a query would want edges that a retention deletes, if it would."""
    if not (definition.window and retention):
        return None
    return Spans.parse(definition.window).outlasts(retention, plan_query(definition).edge_types)


def log_retention(engine: Core, earlier: Mapping[str, str]) -> None:
    texts = retention_text(engine.retention), retention_text(earlier)
    logger.info("step %d sets the retention to %s; it was %s", engine.seq, *texts)


def retention_text(retention: Mapping[str, str]) -> str:
    return ", ".join(f"{kind}={span}" for kind, span in retention.items()) or NO_RETENTION


def is_confirmed(settings: Settings) -> bool:
    """Whether --confirm-retain repeats --retain, in whatever units and order."""
    given, confirmed = settings.retention, settings.confirmed_retention
    return None not in (given, confirmed) and Spans.parse(given) == Spans.parse(confirmed)


def flags(flag: str, retention: Mapping[str, str]) -> str:
    """Write a retention as the flags that a user would type."""
    values = [span if kind == EVERY_TYPE else f"{kind}={span}" for kind, span in retention.items()]
    return " ".join(f"{flag} {shlex.quote(value)}" for value in values or [NO_RETENTION])
