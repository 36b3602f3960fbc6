"""Check the retention that a start was given against the graphs, before any of them takes it.

A retention lasts until a start gives another, which then takes the place of all of it. Edges that
it deletes do not come back, so a start that would delete some must say the new value twice.
"""

import shlex
import time
from collections.abc import Collection, Mapping

from fyke import Engine
from fyke.spans import EVERY_TYPE, Spans
from fyke_server.config.settings import NO_RETENTION, Settings
from fyke_server.errors import ServeError
from fyke_server.graph.state import State, retention_text, window_fault
from fyke_server.names import DEFAULT_GRAPH

_NAMED_GRAPHS = 3  # In a refusal, which is one line.


class RetentionChange:
    """Give it each graph with `check`, and then call `check_confirmed`. Both raise `ServeError`."""

    def __init__(self, settings: Settings) -> None:
        assert settings.retention is not None, "a start without the flag changes no retention"
        self._settings, self._spans = settings, Spans.parse(settings.retention)
        self._losses: dict[str, int] = {}  # By graph, the edges that it would lose.
        self._earlier: dict[str, str] = {}  # The retention of the first such graph.

    def check(self, state: State, replaced: Collection[str] = ()) -> None:
        """Refuse if a running query needs longer, unless the start gives it a new definition."""
        graph, engine = state.settings.graph, state.engine
        if self._spans.texts() == engine.retention:
            return
        for name in state.queries.names():
            query = state.queries[name]
            is_staying = name not in replaced and query.suspension is None
            if is_staying and (fault := window_fault(query.definition, self._spans)):
                where = "" if graph == DEFAULT_GRAPH else f"in the graph {graph!r}, "
                raise ServeError(
                    f"{where}the query {name!r} would lose edges: {fault}; "
                    "give a longer --retain, or start without it and drop that query"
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

    def _count_lost(self, engine: Engine) -> int:
        count = engine.count_past(self._spans.texts())
        if self._settings.tick_ms is None or engine.clock is None:
            return count
        # The first tick moves the clock to the wall's. What it would delete anyway is no loss.
        now = max(engine.clock, time.time_ns() // 1_000_000)
        either = self._spans.longer_with(Spans.parse(engine.retention)).texts()
        by_wall = engine.count_past(self._spans.texts(), now) - engine.count_past(either, now)
        return max(count, by_wall)

    def _places(self) -> str:
        if self._losses.keys() == {DEFAULT_GRAPH}:
            return ""
        largest = sorted(self._losses.items(), key=lambda each: -each[1])
        places = [f"{count:,} in the graph {graph!r}" for graph, count in largest[:_NAMED_GRAPHS]]
        more = ", and more in others" if len(largest) > _NAMED_GRAPHS else ""
        return f" ({', '.join(places)}{more})"


def is_confirmed(settings: Settings) -> bool:
    """Whether --confirm-retain repeats --retain, in whatever units and order."""
    given, confirmed = settings.retention, settings.confirmed_retention
    return None not in (given, confirmed) and Spans.parse(given) == Spans.parse(confirmed)


def flags(flag: str, retention: Mapping[str, str]) -> str:
    """A retention as it is typed."""
    values = [span if kind == EVERY_TYPE else f"{kind}={span}" for kind, span in retention.items()]
    return " ".join(f"{flag} {shlex.quote(value)}" for value in values or [NO_RETENTION])
