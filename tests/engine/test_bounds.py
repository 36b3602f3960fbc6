import itertools
import operator
import random

import pytest

from fyke import Engine
from fyke.definition import Definition
from fyke.language import plan_query

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
AMOUNTS = [-10, -9.0, -1, 0, 0.1, 0.3, 0.1 * 3, 1, 3, 9, 9.0, 10, 30, 2**53 + 1, 2.0**53]


def test_a_bound_on_one_edge_filters_the_edge_that_is_compared_with_it():
    query = "MATCH ()-[t]->()-[u]->() WHERE t.x >= 5000 AND 0.9 * t.x <= u.x"
    (source,) = plan_query(Definition(query=query)).sources
    assert [len(edge.conditions) for edge in source.plan.edges] == [1, 1]


@pytest.mark.parametrize("seed", range(4))
def test_a_carried_bound_loses_no_row(seed):
    rng, engine = random.Random(seed), Engine()
    for at, (src, dst) in itertools.product(range(len(AMOUNTS)), ["ab", "bc"]):
        engine.apply({"id": f"{src}{at}", "src": src, "dst": dst, "props": {"x": AMOUNTS[at]}})
    for first, second in itertools.product(SIGNS, repeat=2):
        bound, factor = rng.choice(AMOUNTS), rng.choice([-1, 0, 0.1, 0.9, 1, 3])
        query = (
            f"MATCH ()-[t]->()-[u]->() WHERE t.x {first} $bound AND $factor * t.x {second} u.x "
            "RETURN t.x AS t, u.x AS u"
        )
        rows = engine.match(query, params={"bound": bound, "factor": factor})
        assert sorted((row["t"], row["u"]) for row in rows) == sorted(
            (t, u)
            for t, u in itertools.product(AMOUNTS, repeat=2)
            if SIGNS[first](t, bound) and SIGNS[second](factor * t, u)
        )


@pytest.mark.parametrize("condition", ["n >= 3", "n > 2", "2.5 < n"])
def test_a_group_is_kept_below_its_threshold_and_shown_from_it_on(condition):
    engine = Engine()
    engine.register("q", f"MATCH (a)-->(b) WITH b, count(a) AS n WHERE {condition} RETURN b, n")
    assert plan_query(engine.describe("q").definition).stages[1].fewest_rows > 1
    shown = []
    for op, src in itertools.product(["insert", "delete"] * 2, "wxyz"):
        engine.apply({"op": op, "src": src, "dst": "b"})
        shown.append(sum(row["n"] for row in engine.results("q")))
    assert shown == [0, 0, 3, 4, 3, 0, 0, 0] * 2
