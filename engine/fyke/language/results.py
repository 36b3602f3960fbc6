"""What each semantics can take."""

from fyke.definition import SIMULATIONS, Definition
from fyke.errors import QueryError
from fyke.language.plan import Kind, PatternEdge, Plan

PATH_SEMANTICS = '"simulation" and "dual_simulation" take it'
# What each index is for: a pattern's semantics, or another kind of query.
_INDEXES = {
    "dcs": ("distinct_edges", "isomorphism", "homomorphism"),
    "none": ("distinct_edges", "isomorphism", "homomorphism"),
    "landmarks": ("simulation", "dual_simulation"),
    "distances": (*SIMULATIONS, Kind.KEYWORDS.value),
    "recompute": (*SIMULATIONS, Kind.PATH.value, Kind.COMPONENTS.value, Kind.KEYWORDS.value),
}


def check_fields(definition: Definition, kind: Kind | None) -> None:
    """The kind is that of the query's one matcher, or None if it has more stages."""
    semantics = definition.semantics
    own = semantics if kind is None or kind in (Kind.SUBGRAPH, Kind.SIMULATION) else kind.value
    if own not in (takers := _INDEXES.get(definition.index, [own])):
        raise QueryError(
            f"the index {definition.index!r} is not supported for {own}; "
            f"it is for {', '.join(takers)}"
        )
    if definition.result_graph and semantics not in ("simulation", "dual_simulation"):
        raise QueryError(f"result_graph is not supported under {semantics}; {PATH_SEMANTICS}")


def distances_from(start: int, edges: list[PatternEdge]) -> dict[int, int]:
    """The hops to each node that is connected to this one, whatever the arrows, nearest first."""
    hops, queue = {start: 0}, [start]
    for node in queue:
        for edge in edges:
            for near, far in ((edge.src, edge.dst), (edge.dst, edge.src)):
                if near == node and far not in hops:
                    hops[far] = hops[node] + 1
                    queue.append(far)
    return hops


def diameter(plan: Plan) -> int:
    """The most hops between two nodes of a connected pattern, whatever the arrows."""
    return max(max(distances_from(node, plan.edges).values()) for node in range(len(plan.nodes)))
