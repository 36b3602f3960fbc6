"""Drive SymBi's kernels from Python, for one pattern."""

import weakref

from fyke.expressions.failures import Failure, last_failure
from fyke.language import Plan
from fyke.language.syntax import reads
from fyke.matchers.base import Context
from fyke.matchers.subgraph.symbi import index as indexes
from fyke.matchers.subgraph.symbi.index import Index
from fyke.matchers.subgraph.symbi.pattern import fill_pattern
from fyke.matchers.subgraph.symbi.state import Search
from fyke.matchers.subgraph.symbi.updates import Cursor, advance_matches, build_index, list_matches
from fyke.store.model import Store
from fyke.views.building import fill_view
from fyke.views.matches import Matches
from fyke.views.view import View


class Listing:
    def __init__(self, index: Index, store: Store) -> None:
        self._index, self._store, self._search, self._is_new = index, store, Search(), True
        self._search.size_for(index.pattern)

    def read(self, stamp: int, matches: Matches) -> bool:
        self._index.view.look_at(stamp)
        is_new, self._is_new = self._is_new, False
        return list_matches(self._index, self._search, self._store, matches, is_new)


def _index_for(plan: Plan, context: Context) -> Index:
    index, returned = Index(), reads(*plan.columns.values(), *plan.guards)
    compiler = fill_view(
        index.view, plan.match, returned, context.vocabulary, sees_lone_nodes=plan.has_bare_node
    )
    fill_pattern(index.pattern, plan, compiler, weighs=context.weighs)
    index.least_links_to_filter = indexes.LEAST_LINKS_TO_FILTER
    index.flags.add()
    index.counters.resize(index.pattern.counters)
    return index


class SymbiRunner:
    keeps_dcs = True

    def __init__(self, plan: Plan, context: Context) -> None:
        self.store, self._definition, self.begun_at = context.store, plan.definition, 0
        self.index, self.cursor = _index_for(plan, context), Cursor()
        self.cursor.search.size_for(self.index.pattern)
        self._listings: weakref.WeakSet[Listing] | None = None

    @property
    def view(self) -> View:
        return self.index.view

    @property
    def spent(self) -> int:
        return self.cursor.spent

    @property
    def failures(self) -> int:
        return self.index.view.program.values.failures

    def last_failure(self) -> Failure | None:
        return last_failure(self.index.view.program, self._definition)

    @property
    def current_stamp(self) -> int:
        return self.cursor.current_stamp

    def build(self, stamp: int, matches: Matches) -> bool:
        self.index.view.look_at(stamp)
        return build_index(self.index, self.cursor, self.store, matches)

    def start(self, stamp: int) -> None:
        if self._listings is not None:
            if self._listings:  # Open listings keep the index that they began with.
                self.index = self.index.clone()
            self._listings = None
        self.begun_at = self.cursor.current_stamp = stamp

    def advance(self, stop: int, matches: Matches) -> bool:
        return advance_matches(self.index, self.cursor, self.store, self.begun_at, stop, matches)

    def listing(self) -> Listing:
        listing = Listing(self.index, self.store)
        self._listings = self._listings or weakref.WeakSet()
        self._listings.add(listing)
        return listing

    def memory_bytes(self) -> int:
        return self.index.memory_bytes() + self.cursor.memory_bytes()
