"""Random queries over the whole language, and streams under which their results change."""

from tests.engine.generators import SEMANTICS
from tests.engine.queries.clauses import Clauses
from tests.engine.queries.expressions import ANYS, INTS, SCALARS, STRINGS, variable
from tests.engine.queries.streams import stream
from tests.naive.language.query import Query
from tests.naive.language.trees import Hop, Match, NodePattern, PathPattern, Projection

__all__ = ["expression_query", "query", "stream", "windowed_query"]

WINDOWS = ["15ms", "25ms", "40ms", {"R": "20ms"}, {"R": "35ms", "S": "12ms"}]
BUDGET = 1500  # The twin runs after every step, so a query that needs more is dropped.


def _single(writer):
    clauses, scope = writer.body([0, 1, 1, 2, 2, 2, 3, 3])
    if isinstance(clauses[-1], Match) and writer.chance(0.1):
        return [clauses]
    return [[*clauses, writer.projection(scope, "RETURN")[0]]]


def _union(writer):
    bodies = [writer.body([0, 0, 1]) for _ in range(writer.rng.choice([2, 2, 3]))]
    shared = ["node"] * 4 * all("node" in writer.elements(scope) for _, scope in bodies)
    kinds = writer.rng.choices([*SCALARS, "any", *shared], k=writer.rng.randint(1, 2))
    for clauses, scope in bodies:
        columns = {f"out{at}": writer.leaf(scope, kind) for at, kind in enumerate(kinds)}
        clauses.append(Projection("RETURN", columns, distinct=writer.chance(0.15)))
    return [clauses for clauses, _ in bodies]


def query(rng):
    semantics = rng.choice([*SEMANTICS, "distinct_edges"])
    writer = Clauses(rng, semantics, subqueries=rng.choice([0, 1, 2, 3]))
    branches = _union(writer) if writer.chance(0.12) else _single(writer)
    window = rng.choice(WINDOWS) if writer.chance(0.25) else None
    union = rng.choice(["UNION", "UNION ALL"])
    return Query(branches, union, semantics, writer.params, window, BUDGET)


def windowed_query(rng):
    found = query(rng)
    found.window = rng.choice(WINDOWS)
    return found


def expression_query(rng):
    """One MATCH that returns several deep expressions."""
    writer = Clauses(rng, "distinct_edges", subqueries=0)
    scope = {"a": "node", "e": "edge", "b": "node"}
    kinds = rng.choices([*SCALARS, *SCALARS, "bool", "any", "map", ANYS, INTS, STRINGS], k=4)
    columns = {"e": variable("e")} | {
        f"c{at}": writer.expression(scope, kind, rng.randint(2, 4)) for at, kind in enumerate(kinds)
    }
    match = Match([PathPattern([NodePattern("a"), Hop("e"), NodePattern("b")])])
    return Query([[match, Projection("RETURN", columns)]], params=writer.params, budget=BUDGET)
