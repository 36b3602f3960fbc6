"""The matcher for `keyword_search`, and its witnesses."""

from itertools import pairwise
from typing import Any

from fyke.language import Plan
from fyke.language.procedures import KeywordSearch
from fyke.matchers.base import Context, Evidence
from fyke.matchers.keywords import children
from fyke.matchers.keywords.state import Keywords, Table
from fyke.matchers.keywords.updates import (
    Roots,
    Search,
    advance_keywords,
    list_roots,
    save_table,
    search_keywords,
)
from fyke.matchers.stepwise import Fallback, Job, StepwiseMatcher, until_done
from fyke.views.building import fill_view
from fyke.views.matches import Matches

FALLBACK = Fallback(most_changed=0.08, most_spent=1)


class _Listing:
    def __init__(self, table: Table) -> None:
        self._roots = Roots()
        self._roots.table.keywords, self._roots.table.with_paths = table.keywords, table.with_paths
        self._roots.table.nearest.assign(table.nearest.array())

    def read(self, stamp: int, matches: Matches) -> bool:
        return list_roots(self._roots, stamp, matches)


class KeywordMatcher(StepwiseMatcher):
    def __init__(self, plan: Plan, context: Context) -> None:
        assert isinstance(plan.procedure, KeywordSearch)
        self._search = search = Keywords(top_level=plan.procedure.bound + 1)
        for table in (search.table, search.previous):
            table.keywords, table.with_paths = len(plan.nodes), plan.procedure.paths
        search.children.least, search.children.by_id = children.LEAST_CHILDREN, plan.procedure.paths
        variables = [*plan.nodes, *plan.edges]
        fill_view(search.view, variables, [], context.vocabulary, sees_lone_nodes=True)
        super().__init__(plan, context, search.view, search.progress, FALLBACK)

    def _advance(self, stop: int, matches: Matches) -> int:
        return advance_keywords(self._search, self._store, stop, matches)

    def _recompute(self, matches: Matches, *, reporting: bool) -> Job:
        yield from until_done(search_keywords, Search(), self._search, self._store, matches)
        if not reporting:
            save_table(self._search)

    def listing(self) -> _Listing:
        return _Listing(self._search.table)

    def _paths_from(self, root: int) -> list[list[int]]:
        """Return a shortest path to each keyword, or an empty list for one past the bound."""
        table = self._search.table
        paths: list[list[int]] = [[] for _ in range(table.keywords)]
        for keyword, path in enumerate(paths):
            node = root
            while node != 0 and (nearest := table.nearest[node * table.keywords + keyword]).level:
                path.append(node)
                node = nearest.next
        return paths

    def witness_match(self, node: int, evidence: Evidence) -> None:
        for path in self._paths_from(node):
            evidence.add(path)
            for parent, child in pairwise(path):
                evidence.walk(self._plan.edges[0].walk, parent, [child])

    def witness_row(self, row: dict[str, Any], evidence: Evidence) -> bool:
        paths = self._paths_from(root := evidence.node_named(row["root"]))
        actual = {"root": row["root"], "distances": [len(path) - 1 for path in paths]}
        if "paths" in row:
            actual["paths"] = [[*map(evidence.name_of, path)] for path in paths]
        if is_row := actual == row and all(paths):
            self.witness_match(root, evidence)
        return is_row

    def explain(self) -> dict[str, Any]:
        if self._progress.recomputes:
            return {"algorithm": "breadth-first search", "index": "recompute"}
        return {"algorithm": "IncKWS", "index": "distances"}

    def memory_bytes(self) -> int:
        return self._search.memory_bytes()
