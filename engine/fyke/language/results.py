"""What each semantics can take, and what its rows are made of."""

from fyke.definition import SIMULATIONS, Definition
from fyke.errors import QueryError
from fyke.language.plan import Kind, PatternEdge, Plan, Variable
from fyke.language.syntax import NOWHERE, Aspect, Expression, Pick, Place, Read

_PATH_SEMANTICS = '"simulation" and "dual_simulation" take it'
# What each index is for: a pattern's semantics, or another kind of query.
_INDEXES = {
    "dcs": ("distinct_edges", "isomorphism", "homomorphism"),
    "landmarks": ("simulation", "dual_simulation"),
    "distances": (*SIMULATIONS, Kind.KEYWORDS.value),
    "recompute": (*SIMULATIONS, Kind.PATH.value, Kind.COMPONENTS.value, Kind.KEYWORDS.value),
}


def check_fields(plan: Plan) -> None:
    definition, semantics = plan.definition, plan.semantics
    own = semantics if plan.kind in (Kind.SUBGRAPH, Kind.SIMULATION) else plan.kind.value
    if own not in (takers := _INDEXES.get(definition.index, [own])):
        raise QueryError(
            f"the index {definition.index!r} is not supported for {own}; "
            f"it is for {', '.join(takers)}"
        )
    if definition.result_graph and semantics not in ("simulation", "dual_simulation"):
        raise QueryError(f"result_graph is not supported under {semantics}; {_PATH_SEMANTICS}")


def check_path(definition: Definition, place: Place, construct: str) -> None:
    if definition.semantics not in ("simulation", "dual_simulation"):
        raise place.error(
            f"{construct} is not supported under {definition.semantics}; {_PATH_SEMANTICS}"
        )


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


def returned_nodes(columns: dict[str, Expression], nodes: list[Variable]) -> dict[str, int]:
    """The node behind each column. A simulation returns nothing else."""
    numbers = {node.name: number for number, node in enumerate(nodes)}
    returned = {}
    for name, column in columns.items():
        if not (isinstance(column, Read) and column.aspect is Aspect.ITSELF) or (
            column.variable not in numbers
        ):
            raise column.place.error(
                "returning anything but a node variable is not supported under a simulation; "
                '"distinct_edges", "isomorphism" and "homomorphism" take it'
            )
        returned[name] = numbers[column.variable]
    return returned


def simulation_columns(
    definition: Definition, returned: list[str], edge_count: int
) -> dict[str, Expression]:
    """A simulation's columns. Its matcher gives one number for each, in this order."""
    if definition.semantics == "strong_simulation":
        return {name: Read(NOWHERE, name, Aspect.MEMBERS) for name in returned}
    if definition.result_graph:
        ends = {name: Read(NOWHERE, name, Aspect.ITSELF) for name in ("src", "dst")}
        return {"edge": Pick(NOWHERE, "edge", tuple(range(edge_count))), **ends}
    node = Read(NOWHERE, "node", Aspect.ITSELF)
    return {"var": Pick(NOWHERE, "var", tuple(returned)), "node": node}
