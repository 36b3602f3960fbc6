"""Which queries can take a definition's `index` and `result_graph`."""

from fyke.definition import SIMULATIONS, Definition
from fyke.errors import QueryError
from fyke.language.plan import Kind

PATH_SEMANTICS = '"simulation" and "dual_simulation" take it'
_BINDINGS = "distinct_edges", "isomorphism", "homomorphism"
_WITH_PATHS = "simulation", "dual_simulation"
# What each index is for: a pattern's semantics, or another kind of query. The rest suit any.
_INDEXES = {
    "dcs": _BINDINGS,
    "none": _BINDINGS,
    "landmarks": _WITH_PATHS,
    "distances": (*SIMULATIONS, Kind.KEYWORDS.value),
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
    if definition.result_graph and semantics not in _WITH_PATHS:
        raise QueryError(f"result_graph is not supported under {semantics}; {PATH_SEMANTICS}")
