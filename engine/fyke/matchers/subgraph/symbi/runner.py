"""Drive the search's kernels from Python, for one pattern with or without the candidate space."""

import copy
import weakref
from typing import Self

from fyke import limits
from fyke.expressions.failures import Failure, last_failure
from fyke.language import Plan
from fyke.language.syntax import reads
from fyke.matchers.base import Context
from fyke.matchers.subgraph.symbi import index as indexes
from fyke.matchers.subgraph.symbi.index import Index
from fyke.matchers.subgraph.symbi.pattern import NOTHING, fill_pattern
from fyke.matchers.subgraph.symbi.state import Search
from fyke.matchers.subgraph.symbi.updates import Cursor, advance_matches, build_index, list_matches
from fyke.matchers.subgraph.symbi.worklist import Backlog
from fyke.store.model import Store
from fyke.views.building import fill_view
from fyke.views.candidate_filter import Requirement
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


def _index_for(plan: Plan, context: Context, keeps_dcs: bool) -> Index:
    index, vocabulary = Index(keeps_dcs=keeps_dcs), context.vocabulary
    returned = reads(*plan.columns.values(), *plan.guards)
    links = [edge for edge in plan.edges if edge.src != edge.dst]
    has_bare = len({end for edge in links for end in (edge.src, edge.dst)}) < len(plan.nodes)
    compiler = fill_view(index.view, plan.match, returned, vocabulary, sees_lone_nodes=has_bare)
    fill_pattern(index.pattern, plan, compiler, weighs=context.weighs)
    index.filter.may_share_edges = index.pattern.distinct == NOTHING
    for edge in links:
        if len(types := [name for names in edge.labels for name in names]) == 1:
            for near, far in ((edge.src, edge.dst), (edge.dst, edge.src)):
                index.filter.requirements.push(Requirement(near, far, vocabulary.symbol(types[0])))
    index.least_links_to_filter = indexes.LEAST_LINKS_TO_FILTER
    index.flags.add()
    index.counters.resize(index.pattern.counters)
    return index


class SymbiRunner:
    def __init__(self, plan: Plan, context: Context, keeps_dcs: bool) -> None:
        self.keeps_dcs, self.store, self._definition = keeps_dcs, context.store, plan.definition
        self._begin_with(_index_for(plan, context, keeps_dcs))
        self.backlog, self.begun_at, self._portion = Backlog(), 0, 0
        self.backlog.unclaimed.add()
        self._unclaimed = self.backlog.unclaimed.array()

    def _begin_with(self, index: Index) -> None:
        self.index, self.cursor = index, Cursor()
        self.cursor.search.size_for(index.pattern)
        self._listings: weakref.WeakSet[Listing] | None = None

    def fork(self) -> Self:
        """Return a copy for another thread, which claims changes from the same backlog."""
        fork = copy.copy(self)
        fork._begin_with(self.index.clone())
        fork.index.view.program.values.failures = 0
        return fork

    def take_over_work(self, fork: Self) -> None:
        self.cursor.spent += fork.spent
        self.cursor.search.wasted += fork.wasted
        fork.cursor.spent = fork.cursor.search.wasted = 0

    @property
    def view(self) -> View:
        return self.index.view

    @property
    def spent(self) -> int:
        return self.cursor.spent

    @property
    def wasted(self) -> int:
        """The part of the runner's work that the candidate space might have saved."""
        return self.cursor.search.wasted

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
        return not self.keeps_dcs or build_index(self.index, self.cursor, self.store, matches)

    def start(self, stamp: int, portion: int = limits.STEPS_PER_SLICE) -> None:
        if portion != self._portion:
            self.backlog.portion = self._portion = portion
        if self._listings is not None:
            if self._listings:  # Open listings keep the index that they began with.
                self.index = self.index.clone()
            self._listings = None
        self._unclaimed[0] = self.begun_at = self.cursor.current_stamp = stamp

    def advance(self, stop: int, matches: Matches) -> bool:
        return advance_matches(
            self.index, self.cursor, self.store, self.backlog, self.begun_at, stop, matches
        )

    def listing(self) -> Listing:
        listing = Listing(self.index, self.store)
        self._listings = self._listings or weakref.WeakSet()
        self._listings.add(listing)
        return listing

    def memory_bytes(self) -> int:
        return self.index.memory_bytes() + self.cursor.memory_bytes()
