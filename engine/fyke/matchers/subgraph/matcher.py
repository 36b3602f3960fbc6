"""SymBi behind the matcher interface."""

import weakref
from typing import Any

from fyke.language import Plan
from fyke.language.syntax import reads
from fyke.matchers.base import Context
from fyke.matchers.subgraph.dcs import Index
from fyke.matchers.subgraph.pattern import dag_order, fill_pattern
from fyke.matchers.subgraph.state import Search
from fyke.matchers.subgraph.updates import Walk, advance_matches, build_index, list_matches
from fyke.store.model import Store
from fyke.views.building import fill_view
from fyke.views.matches import Matches


class _Listing:
    def __init__(self, index: Index, store: Store) -> None:
        self._index, self._store, self._search = index, store, Search()

    def read(self, stamp: int, matches: Matches) -> bool:
        self._index.view.look_at(stamp)
        return list_matches(self._index, self._search, self._store, matches)


class SubgraphMatcher:
    def __init__(self, plan: Plan, context: Context) -> None:
        store, vocabulary = context.store, context.vocabulary
        self._plan, self._store, self._walk = plan, store, Walk()
        self._index = index = Index()
        returned = reads(*plan.columns.values(), *plan.guards)
        linked = {
            end for edge in plan.edges if edge.src != edge.dst for end in (edge.src, edge.dst)
        }
        has_bare = len(linked) < len(plan.nodes)
        compiler = fill_view(index.view, plan.match, returned, vocabulary, sees_lone_nodes=has_bare)
        fill_pattern(index.pattern, plan, compiler)
        index.flags.add()
        index.counters.resize(index.pattern.counters)
        self.topics = index.view.topics
        self._listings: weakref.WeakSet[_Listing] = weakref.WeakSet()

    def build(self, stamp: int, matches: Matches) -> bool:
        self._index.view.look_at(stamp)
        return build_index(self._index, self._walk, self._store, matches)

    def start(self, stamp: int) -> None:
        if self._listings:  # They keep the index that they began with.
            self._index = self._index.clone()
            self._listings.clear()
        self._index.view.look_at(stamp)
        self._walk.sifted = stamp

    def advance(self, stop: int, matches: Matches) -> bool:
        return advance_matches(self._index, self._walk, self._store, stop, matches)

    def failures(self) -> int:
        return self._index.view.program.values.failures

    def next_change(self) -> int:
        # Until it is taken in, the change at hand lies just ahead of the view.
        return self._index.view.stamp + self._walk.retracting

    def listing(self) -> _Listing:
        listing = _Listing(self._index, self._store)
        self._listings.add(listing)
        return listing

    def explain(self) -> dict[str, Any]:
        nodes = self._plan.nodes
        return {
            "algorithm": "SymBi",
            "index": "dcs",
            "dag": [[nodes[vertex].name for vertex in part] for part in dag_order(self._plan)],
        }

    def memory_bytes(self) -> int:
        return self._index.memory_bytes() + self._walk.memory_bytes()
