"""Find the conditions of a `MATCH` that can narrow its search, if they are applied before it."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from fyke.language.bind import types
from fyke.language.clauses import Match
from fyke.language.syntax import (
    Clause,
    Expression,
    Operation,
    Operator,
    Slot,
    Subquery,
    parts,
    slots_of,
)


def _nodes_of(match: Match) -> list[str]:
    return [element.slot for path in match.paths for element in path.elements[::2]]


def aliases(
    match: Match,
    conditions: Sequence[Expression],
    known: Collection[str],
    kinds: Mapping[str, types.Type],
) -> Iterator[tuple[str, Slot]]:
    """Yield each new node that a condition equates with a known one, and that known node."""
    for condition in conditions:
        match condition:
            case Operation(operator=Operator.EQUAL, operands=(Slot() as one, Slot() as other)):
                for new, old in ((one, other), (other, one)):
                    is_new = new.name not in known and new.name in _nodes_of(match)
                    if is_new and old.name in known and kinds[old.name] is types.NODE:
                        yield new.name, old


def _count_edges(*clauses: Clause) -> float:
    """The most edges that a match of some clauses can have."""
    paths = [path for clause in clauses if isinstance(clause, Match) for path in clause.paths]
    edges = [edge for path in paths for edge in path.elements[1::2]]
    return sum(
        math.inf if edge.expression else (edge.hops.most or 0) if edge.hops else 1 for edge in edges
    )


def _tests_labels(condition: Expression) -> bool:
    operators = {part.operator for part in parts(condition) if isinstance(part, Operation)}
    return operators <= {Operator.HAS_LABEL, Operator.OR}


def early_filter(
    match: Match,
    conditions: Sequence[Expression],
    known: Collection[str],
    needs_join: Callable[[Expression], bool],
) -> tuple[str, list[Expression]] | None:
    """A node, and the conditions that are better tested on every node than on every match.

    They are if one of them needs a join with something smaller than the pattern, and nothing else
    narrows the pattern. A negated one is not, as it usually leaves most nodes.
    """
    nodes, edges = _nodes_of(match), _count_edges(match)
    if edges < 2 or any(node in known for node in nodes):
        return None
    for node in nodes:
        own = [test for test in conditions if {*slots_of(test)} - {*known} == {node}]
        others = [test for test in conditions if test not in own and len(slots_of(test)) == 1]
        joining = [test for test in own if needs_join(test)]
        subqueries = [part for part in parts(*joining) if isinstance(part, Subquery)]
        is_smaller = all(_count_edges(*each.clauses) < edges for each in subqueries)
        is_positive = any(
            not isinstance(test, Operation) or test.operator is not Operator.NOT for test in joining
        )
        if (
            is_positive
            and is_smaller
            and all(needs_join(test) or _tests_labels(test) for test in others)
        ):
            return node, own
    return None
