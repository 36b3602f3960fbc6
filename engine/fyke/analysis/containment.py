"""Compare two simulation patterns on every graph at once.

Paper: Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern
queries", section 3.1, Lemma 3.1.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

from fyke.analysis.inclusion import includes
from fyke.analysis.roles import narrower_roles, roles_of
from fyke.definition import Definition
from fyke.errors import QueryError
from fyke.language import Plan, effort, plan_query
from fyke.language.paths import reverse
from fyke.spans import EVERY_TYPE, Spans

Given = Definition | Mapping[str, Any] | str


class Containment(BaseModel):
    """Where one pattern's matches are found among another's, on every graph."""

    nodes: dict[str, str] = Field(description="For each node, one that has all of its matches.")
    edges: list[int] = Field(description="For each edge, one that has all of its pairs.")


class Comparison(BaseModel):
    equivalent: bool = Field(description="Each pattern is contained in the other.")
    left_in_right: Containment | None = Field(description="Null where that cannot be shown.")
    right_in_left: Containment | None = Field(description="Null where that cannot be shown.")


def compare(left: Given, right: Given) -> Comparison:
    """Say whether either of two patterns is contained in the other. Text is a `simulation`.

    >>> found = compare("MATCH (a:A)-[:R*1..2]->(b)", "MATCH (x)-[*]->(y)")
    >>> found.left_in_right, found.equivalent
    (Containment(nodes={'a': 'x', 'b': 'y'}, edges=[0]), False)
    """
    one, other = _plan(left, "left"), _plan(right, "right")
    with effort.bounded():
        inward, outward = _containment(one, other), _containment(other, one)
    equivalent = inward is not None and outward is not None
    return Comparison(equivalent=equivalent, left_in_right=inward, right_in_left=outward)


def _plan(definition: Given, side: str) -> Plan:
    if isinstance(definition, str):
        definition = Definition(query=definition, semantics="simulation")
    elif not isinstance(definition, Definition):
        definition = Definition.of(definition)
    if definition.semantics not in ("simulation", "dual_simulation"):
        raise QueryError(
            f"{side}: only patterns under simulation and dual_simulation can be compared, "
            f"not under {definition.semantics}"
        )
    try:
        return plan_query(definition).sources[0].plan
    except QueryError as error:
        raise QueryError(f"{side}: {error.cause}", line=error.line, column=error.column) from None


def _sees_no_more(inner: Plan, outer: Plan) -> bool:
    """Whether the outer pattern's window holds every edge that the inner pattern's does."""
    narrow, wider = Spans.parse(inner.definition.window), Spans.parse(outer.definition.window)
    kinds = {*narrow.by_type, *wider.by_type, EVERY_TYPE}
    return all(wider.of(kind) == 0 or 0 < narrow.of(kind) <= wider.of(kind) for kind in kinds)


def _containment(inner: Plan, outer: Plan) -> Containment | None:
    if not _sees_no_more(inner, outer):
        return None
    narrower = narrower_roles(roles_of(inner), roles_of(outer))
    # A result is empty unless every node has a match, so each outer node needs an inner one.
    if {wider for _, wider in narrower} != set(range(len(outer.nodes))):
        return None
    nodes: dict[int, int] = {}
    edges = []
    for edge in inner.edges:
        for number, wider in enumerate(outer.edges):
            ways = [(wider.src, wider.walk, wider.dst)]
            ways += [] if wider.directed else [(wider.dst, reverse(wider.walk), wider.src)]
            ends = [
                {(edge.src, src), (edge.dst, dst)}
                for src, walk, dst in ways
                if {(edge.src, src), (edge.dst, dst)} <= narrower and includes(walk, edge.walk)
            ]
            if ends:
                edges.append(number)
                nodes = dict(sorted(ends[0])) | nodes
                break
    nodes = dict(sorted(narrower, reverse=True)) | nodes
    if len(nodes) < len(inner.nodes) or len(edges) < len(inner.edges):
        return None
    names = {inner.nodes[node].name: outer.nodes[nodes[node]].name for node in sorted(nodes)}
    return Containment(nodes=names, edges=edges)
