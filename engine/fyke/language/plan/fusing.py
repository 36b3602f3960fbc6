"""Fuse the two sides of an inner join into one pattern, so that one search finds the joined rows.

The projections and conditions above each pattern are lifted over the fusion, and the physical
planner pushes them down again. Edges need be distinct only within their own clause, so each clause
keeps a group of edges. Nodes that isomorphism keeps apart within a clause get conditions.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from fyke import limits
from fyke.language.plan.logical import (
    Map,
    Relation,
    Source,
    Union,
    as_they_are,
    columns_of,
    common_columns,
    filtered,
    renamed,
)
from fyke.language.plan.matcher_plan import Kind, PatternEdge, distances_from
from fyke.language.syntax import NOWHERE, Expression, Operator, Slot, operation

_MOST_PATTERNS = 32  # Lengths multiply, and each combination is a search. Look-ups only add them.


def _count_patterns(relation: Relation) -> int:
    if isinstance(relation, Union):
        return sum(map(_count_patterns, relation.inputs))
    return _count_patterns(relation.input) if isinstance(relation, Map) else 1


def fused(left: Relation, right: Relation, semantics: str) -> Relation | None:
    """The inner join of two relations without a join, or None if they are not both patterns."""
    counts = _count_patterns(left), _count_patterns(right)
    is_small = min(counts) == 1 or counts[0] * counts[1] <= _MOST_PATTERNS
    return _fused(left, right, semantics) if is_small else None


def _fused(
    one: Relation, other: Relation, semantics: str, *, is_left: bool = True
) -> Relation | None:
    match one:
        case Union(inputs=inputs):
            parts = [_fused(rows, other, semantics, is_left=is_left) for rows in inputs]
            return Union(tuple(filter(None, parts))) if all(parts) else None
        case Map(input=rows, columns=columns, conditions=conditions):
            common, passed = common_columns(one, other), renamed(columns)
            joins_alike = {*common} == {*common_columns(rows, other)}
            if not joins_alike or any(passed.get(name) != name for name in common):
                return None
            below = _fused(rows, other, semantics, is_left=is_left)
            return below and Map(below, as_they_are(columns_of(other)) | columns, conditions)
        case Source(kind=Kind.SUBGRAPH) if is_left:
            return _fused(other, one, semantics, is_left=False)
        case Source(kind=Kind.SUBGRAPH):
            assert isinstance(other, Source)
            return _merged(other, one, semantics)
    return None


def _merged(first: Source, second: Source, semantics: str) -> Relation | None:
    common, nodes = common_columns(first, second), [*dict.fromkeys(first.nodes + second.nodes)]
    is_connected = all(
        len(distances_from(0, each.edges)) == len(each.nodes) for each in (first, second)
    )
    if not (common and is_connected and all(name in nodes for name in common)):
        return None
    groups = 1 + max((edge.group for edge in first.edges), default=-1)
    places = [nodes.index(name) for name in second.nodes]
    edges = first.edges + [
        replace(edge, src=places[edge.src], dst=places[edge.dst], group=groups + edge.group)
        for edge in second.edges
    ]
    if len(nodes) > limits.MAX_PATTERN_NODES or len(edges) > limits.MAX_PATTERN_EDGES:
        return None
    pairs = itertools.combinations(edges, 2)
    if semantics == "homomorphism" or not any(
        one.group != other.group and may_be_one_edge(one, other) for one, other in pairs
    ):
        edges = [replace(edge, group=0) for edge in edges]
    is_one_clause = any(
        len(each.nodes) == len(nodes) and not each.shares_nodes for each in (first, second)
    )
    if semantics != "isomorphism" or is_one_clause:
        return Source(Kind.SUBGRAPH, nodes, edges)
    source = Source(Kind.SUBGRAPH, nodes, edges, shares_nodes=True)
    return filtered(source, [*_distinct_nodes(first), *_distinct_nodes(second)])


def may_be_one_edge(one: PatternEdge, other: PatternEdge) -> bool:
    return not (one.labels and other.labels) or not {*one.labels[0]}.isdisjoint(other.labels[0])


def _distinct_nodes(source: Source) -> Iterator[Expression]:
    for pair in itertools.combinations([] if source.shares_nodes else source.nodes, 2):
        yield operation(NOWHERE, Operator.UNEQUAL, *(Slot(NOWHERE, name) for name in pair))
