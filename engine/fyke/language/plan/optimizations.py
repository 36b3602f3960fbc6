"""The optimizations that planning may use. None changes a result, so tests can turn each off."""

from enum import Flag, auto

from fyke.definition import Definition


class Optimization(Flag):
    FUSING = auto()  # Patterns that share a node are searched as one.
    LOOK_UPS = auto()  # A join's right side is matched only for the nodes that its left side has.
    INTERVAL_JOINS = auto()  # A join is indexed by an inequality.
    TIME_ORDER = auto()  # A search reaches a hub's edges by their times.
    SYMMETRY = auto()  # An order among a symmetric pattern's nodes is tested last.
    WALKS = auto()  # A range of lengths is one path search, if its paths are not counted.
    ONE_MARK = auto()  # A path with an end that nothing reads has one origin for all those ends.
    COLLECTS = auto()  # A list that is only counted, tested or unwound is not made.
    EARLY_GROUPS = auto()  # The sides of a join are aggregated before they are joined.
    EARLY_FILTERS = auto()  # A subquery, `IN` or `=` on one node narrows that node's pattern.
    INNER_JOINS = auto()  # An outer join whose nulls are rejected later is an inner join.


ALL, NONE = ~Optimization(0), Optimization(0)


def allowed_by(definition: Definition) -> Optimization:
    """Leave out the optimizations that would overrule the definition's `index`."""
    return ALL & ~{
        "auto": NONE,
        "dcs": Optimization.FUSING | Optimization.LOOK_UPS | Optimization.WALKS,
        "recompute": Optimization.LOOK_UPS | Optimization.WALKS,
    }.get(definition.index, Optimization.WALKS)
