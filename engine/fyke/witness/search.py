"""Find a witness for a row of any kind of query."""

from collections.abc import Generator, Mapping
from typing import Any, cast

from fyke import limits
from fyke.errors import QueryLimitError, UnknownRowError
from fyke.language import Plan, effort
from fyke.language.plan.logical import Source
from fyke.language.plan.matcher_plan import Kind
from fyke.language.syntax import Read
from fyke.matchers.base import ProcedureMatcher, WitnessesRows
from fyke.rows import Row
from fyke.runtime.pool import Share
from fyke.runtime.query import Query, RowReader
from fyke.store import Pin
from fyke.witness.evidence import PinnedEvidence, Witness, spelled
from fyke.witness.reasons import Tracer


def _has_matchers_columns(plan: Plan) -> bool:
    """Whether the rows are what the matcher gives: no `YIELD` renames or drops a column."""
    if plan.procedure is None:
        return True
    read = [part.variable if isinstance(part, Read) else None for part in plan.columns.values()]
    return [*plan.columns] == [*plan.procedure.columns] and read == [v.name for v in plan.match]


class WitnessSearch:
    """A search for a witness as of one step. Events may be applied between its slices."""

    def __init__(self, query: Query, row: Mapping[str, Any], share: Share | None = None) -> None:
        plan, graph = query.plan, query.graph
        if row.keys() != set(plan.columns) and isinstance(row.get("row"), Mapping):
            row = row["row"]  # The caller passed a change.
        if row.keys() != set(plan.columns):
            columns = ", ".join(plan.columns) or "none"
            raise UnknownRowError(f"a row must have exactly the query's columns: {columns}")
        self._pin, self._share, self._meter = Pin(graph), share, query.meter.sibling()
        most_bytes = min(limits.MAX_WITNESS_BYTES, query.budget.memory or limits.MAX_WITNESS_BYTES)
        self._evidence = PinnedEvidence(graph, self._pin, query.vocabulary.window, most_bytes)
        self._search = self._find(query, dict(row))
        self._witness: Witness | None = None
        self._failure: QueryLimitError | None = None
        self._reader: RowReader | None = None
        self.work()  # A matcher's own state must be read now, before the next step alters it.

    def _find(self, query: Query, row: Row) -> Generator[None, None, bool]:
        plan = query.plan.direct
        is_own = plan and plan.kind is not Kind.PATH and _has_matchers_columns(plan)
        matcher = query.matcher if is_own else None  # A path's matcher may be a shared flow's.
        if isinstance(matcher, WitnessesRows):
            return matcher.witness_row(row, self._evidence)
        return (yield from self._trace(query, row))

    def _trace(self, query: Query, row: Row) -> Generator[None, None, bool]:
        with effort.checked_by(lambda: self._meter.charge(0)):
            tracer = Tracer(query.definition, row)
        traced = Query(tracer.plan, query.graph, query.budget, once=True, share=self._share)
        while not traced.build(self._pin.stamp):
            yield
        self._reader = reader = RowReader(traced, self._pin.copy())
        while not reader.done:
            for found in reader.read(limits.MATCHES_PER_SLICE).values():
                reasons = found.pop(tracer.column)
                # The tracer's `=` lets a number match only the id that spells it.
                if all(found[name] in (value, spelled(value)) for name, value in row.items()):
                    # The reasons are null if there were too many matches for one list.
                    self._evidence.truncated |= reasons is None
                    for source, numbers in tracer.matches_in(reasons):
                        self._add(traced, source, numbers)
                    return True
            yield
        return False

    def _add(self, traced: Query, source: Source, numbers: list[int]) -> None:
        evidence = self._evidence
        if source.kind is Kind.SUBGRAPH:
            evidence.add(numbers[: len(source.nodes)], numbers[len(source.nodes) :])
        elif source.kind is Kind.PATH:
            evidence.walk(source.edges[0].walk, numbers[0], numbers[1:])
        else:
            driver = next(d for d in traced.body.drivers if d.plan.procedure is source.procedure)
            cast(ProcedureMatcher, driver.matcher).witness_match(numbers[0], evidence)

    def work(self) -> Witness | None:
        """Do a slice of the search, and return the witness once found. Raises `UnknownRowError`."""
        if self._failure is not None:
            raise self._failure
        if self._witness is None:
            try:
                self._meter.run(int, next, self._search)
            except QueryLimitError as error:
                self._failure = error
                self.close()
                raise
            except StopIteration as end:
                self._witness = self._meter.run(int, self._evidence.witness) if end.value else None
                self.close()
                if self._witness is None:
                    raise UnknownRowError(
                        f"the query has no such row at step {self._pin.seq}"
                    ) from None
        return self._witness

    def close(self) -> None:
        self._pin.release()
        if self._reader is not None:
            self._reader.close()
