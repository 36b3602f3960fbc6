"""What the planner knows of a pattern: its structure, and how the graph's statistics bear on it.

All sets are bit masks: of vertices, of pattern edges or of guards.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fyke.language.plan.inequalities import time_gaps
from fyke.language.plan.matcher_plan import PatternEdge, Plan
from fyke.language.plan.optimizations import Optimization
from fyke.matchers.subgraph.planned.plan import Pattern
from fyke.store import Vocabulary
from fyke.store.model import Store
from fyke.store.summaries import UNKNOWN_LABELS


def members(mask: int) -> Iterator[int]:
    while mask:
        yield (lowest := mask & -mask).bit_length() - 1
        mask ^= lowest


def mask(numbers: Iterable[int]) -> int:
    return sum(1 << number for number in set(numbers))


class Statistics(NamedTuple):
    """The part of the graph that a plan depends on."""

    # By vertex, those whose labels one node could have too. A plan is wrong if this has grown.
    overlaps: tuple[int, ...]
    nodes: tuple[int, ...]  # How many have each vertex's labels.
    edges: tuple[int, ...]  # How many have each pattern edge's type.


def overlaps_of(pattern: Pattern, store: Store) -> tuple[int, ...]:
    """The pattern's candidate filter must be up to date."""
    every = range(pattern.vertex_count)
    is_known = len(store.label_sets.strings) <= UNKNOWN_LABELS
    fitted = set(pattern.filter.by_labels.array().tolist()) if is_known else {mask(every)}
    return tuple(mask(v for fits in fitted if fits >> u & 1 for v in members(fits)) for u in every)


def statistics_of(plan: Plan, pattern: Pattern, store: Store, names: Vocabulary) -> Statistics:
    def count_of(edge: PatternEdge) -> int:
        symbols = [names.symbol(name) for types in edge.labels for name in types]
        return int(
            by_type[[s for s in symbols if s < len(by_type)]].sum() if symbols else all_edges
        )

    by_type, by_labels = store.edges_by_type.array(), store.nodes_by_label_set.array()
    by_labels, all_edges = by_labels[:UNKNOWN_LABELS], len(store.edges)
    fits = pattern.filter.by_labels.array()[: len(by_labels)]
    nodes = (int(by_labels[fits >> vertex & 1 != 0].sum()) for vertex in range(len(plan.nodes)))
    return Statistics(overlaps_of(pattern, store), tuple(nodes), tuple(map(count_of, plan.edges)))


class Shape:
    def __init__(self, plan: Plan, pattern: Pattern, statistics: Statistics) -> None:
        self.plan, self.statistics, edges = plan, statistics, plan.edges
        self.vertices = range(len(plan.nodes))
        self.ends = [1 << edge.src | 1 << edge.dst for edge in edges]
        self.edges_at = [
            mask(number for number, ends in enumerate(self.ends) if ends >> vertex & 1)
            for vertex in self.vertices
        ]
        self.neighbours = [
            mask(self.far_end(edge, vertex) for edge in members(self.edges_at[vertex]))
            & ~(1 << vertex)
            for vertex in self.vertices
        ]
        self.loops = mask(number for number, edge in enumerate(edges) if edge.src == edge.dst)
        self.guards = [
            (guard.vertices, guard.edges % (1 << 64))
            for guard in map(pattern.guards.__getitem__, range(len(pattern.guards)))
        ]
        timed = plan.guards if Optimization.TIME_ORDER in plan.optimizations else []
        self.time_gaps = time_gaps(timed, {edge.name for edge in edges})
        self.core = self._two_core()
        self.edge_tests = [edge.test for edge in edges]
        self.node_tests = [node.test for node in plan.nodes]
        # By vertex, those that must not have the same node. No slot has the node that it is from.
        is_isomorphism = plan.semantics == "isomorphism"
        self.node_rivals = statistics.overlaps if is_isomorphism else (0,) * len(plan.nodes)
        # By pattern edge, those that could have the same edge, and those of them that must not.
        types = [{name for names in edge.labels for name in names} for edge in edges]
        self.edge_overlaps = [
            mask(
                other
                for other in range(len(edges))
                if (types[one] & types[other] or not (types[one] and types[other]))
                and (self.ends[one] == self.ends[other] or not is_isomorphism)
            )
            for one in range(len(edges))
        ]
        self.edge_rivals = [
            mask(other for other in members(overlaps) if edges[other].group == edge.group)
            * (plan.semantics != "homomorphism")
            for edge, overlaps in zip(edges, self.edge_overlaps, strict=True)
        ]
        self.contested = mask(
            at for at, rivals in enumerate(self.edge_rivals) if rivals & ~(1 << at)
        )

    def far_end(self, edge: int, vertex: int) -> int:
        return self.plan.edges[edge].src + self.plan.edges[edge].dst - vertex

    def _two_core(self) -> int:
        """Return the vertices that are left once leaves have been removed, again and again."""
        core = mask(self.vertices)
        while leaves := mask(
            v for v in members(core) if (self.neighbours[v] & core).bit_count() < 2
        ):
            core &= ~leaves
        return core

    def rarity(self, edge: int, target: int) -> tuple[int, int]:
        """Rank the ways to reach a vertex, those that should give the fewest nodes first."""
        conditions = self.plan.edges[edge].conditions, self.plan.nodes[target].conditions
        count = (1 + self.statistics.edges[edge]) * (1 + self.statistics.nodes[target])
        return -sum(map(len, conditions)) - (target in self.plan.demanded), count

    def rank(self, vertex: int, bound: int) -> tuple[object, ...]:
        """Rank the vertices that could be bound next, the best first."""
        edges = [e for e in members(self.edges_at[vertex]) if self.ends[e] & bound]
        conditions, count = min(self.rarity(edge, vertex) for edge in edges)
        degree, is_outside = self.neighbours[vertex].bit_count(), not self.core >> vertex & 1
        return -len(edges), conditions, is_outside, -degree, count

    def pickiness(self, vertex: int) -> tuple[int, ...]:
        """Rank the vertices at which to enter a part of the pattern, the best last."""
        node, edges = self.plan.nodes[vertex], [*members(self.edges_at[vertex])]
        conditions = sum(len(self.plan.edges[edge].conditions) for edge in edges)
        is_demanded = vertex in self.plan.demanded
        return is_demanded, len(node.conditions), conditions, len(edges), len(node.labels)
