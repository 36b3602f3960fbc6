"""Find a witness for a row of any kind of query."""

from collections.abc import Generator, Mapping
from typing import Any

from fyke.errors import UnknownRowError
from fyke.language import Plan
from fyke.matchers import Matcher
from fyke.matchers.components.matcher import ComponentMatcher
from fyke.matchers.keywords.matcher import KeywordMatcher
from fyke.matchers.simulation.matcher import SimulationMatcher
from fyke.rows import Row
from fyke.store import Graph, Pin
from fyke.witness import procedures, simulations
from fyke.witness.bindings import find_binding
from fyke.witness.evidence import Evidence, Witness


class WitnessSearch:
    """A search as of the step at which it began, in slices between which events may be applied."""

    def __init__(self, plan: Plan, matcher: Matcher, graph: Graph, row: Mapping[str, Any]) -> None:
        if row.keys() != plan.columns.keys() and isinstance(row.get("row"), Mapping):
            row = row["row"]  # It is a change.
        if row.keys() != plan.columns.keys():
            columns = ", ".join(plan.columns) or "none"
            raise UnknownRowError(f"a row must have exactly the query's columns: {columns}")
        self._pin = Pin(graph)
        self._evidence = Evidence(graph, self._pin)
        self._search = self._find(plan, matcher, graph, dict(row))
        self._witness: Witness | None = None
        self.work()  # What a matcher keeps is read at once, before it moves on.

    def _find(
        self, plan: Plan, matcher: Matcher, graph: Graph, row: Row
    ) -> Generator[None, None, bool]:
        evidence = self._evidence
        match matcher:
            case ComponentMatcher():
                return procedures.find_cycles(plan, matcher, row, evidence)
            case KeywordMatcher():
                return procedures.find_keyword_paths(plan, matcher, row, evidence)
            case SimulationMatcher() if plan.semantics == "strong_simulation":
                return simulations.find_subgraph(plan, matcher, row, evidence)
            case SimulationMatcher() if plan.definition.result_graph:
                return simulations.find_edge(plan, matcher, row, evidence)
            case SimulationMatcher():
                return simulations.find_pair(plan, matcher, row, evidence)
        return (yield from find_binding(plan, row, graph, self._pin, evidence))

    def work(self) -> Witness | None:
        """Search on, and return the witness once it is found. Raises `UnknownRowError`."""
        if self._witness is None:
            try:
                next(self._search)
            except StopIteration as end:
                self._witness = self._evidence.witness() if end.value else None
                self.close()
                if self._witness is None:
                    raise UnknownRowError(
                        f"the query has no such row at step {self._pin.seq}"
                    ) from None
        return self._witness

    def close(self) -> None:
        self._pin.release()
