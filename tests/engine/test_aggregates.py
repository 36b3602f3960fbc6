"""Groups as their rows come and go, and sums that stay exact."""

import math
import random
from fractions import Fraction

from tests.engine.histories import seeded
from tests.engine.standing import changed, edge, standing


def test_a_group_does_not_linger_at_a_count_of_zero():
    engine = standing("MATCH (a)-->(b) RETURN b, count(*)", edge("ab"))
    assert changed(engine, edge("ab", "delete")) == [(-1, "b", 1)]
    assert engine.results("q") == []


def test_an_aggregate_with_no_key_keeps_its_one_row():
    engine = standing("MATCH ()-[t]->() RETURN count(*), sum(t.x), min(t.x), collect(t.x)")
    engine.apply(edge("ab", x=1.5))
    assert changed(engine, edge("ab", "delete"))[-1] == (1, 0, 0, None, [])


def test_a_minimum_moves_on_when_its_row_is_deleted():
    engine = standing("MATCH ()-[t]->() RETURN min(t.x)", edge("ab", x=1), edge("cd", x=2))
    assert changed(engine, edge("ab", "delete")) == [(-1, 1), (1, 2)]


def test_a_node_that_arrives_after_its_edges_matches():
    engine = standing("MATCH (a:A)-->(b) RETURN a, count(b)", edge("ab"), edge("ac"))
    assert changed(engine, {"node": "a", "labels": ["A"]}) == [(1, "a", 2)]


@seeded
def test_a_sum_is_the_nearest_to_the_exact_one_whatever_came_and_went(seed):
    rng, held = random.Random(f"sums {seed}"), {}
    spread = rng.choice([3, 60, 1100])
    extremes = [2**63 - 1, -(2**63), 5e-324, 1.7976931348623157e308, 1, 2**53]
    query = "MATCH ()-[t]->() UNWIND range(1, t.copies) AS copy RETURN sum(t.x) AS total"
    engine = standing(query)
    for _ in range(80):
        id = rng.randrange(5)
        near = math.ldexp(rng.uniform(-1, 1), min(1023, rng.randint(-spread, spread)))
        held[id] = (
            rng.choice([near, near, rng.randint(-9, 9), rng.choice(extremes)]),
            rng.choice([0, 1, 1, 3]),
        )
        engine.apply(edge("ab", x=held[id][0], copies=held[id][1]) | {"id": id})
        exact = sum(Fraction(x) * copies for x, copies in held.values())
        if all(isinstance(x, int) or copies == 0 for x, copies in held.values()):
            expected = int(exact) if -(2**63) <= exact < 2**63 else float(exact)
        else:
            expected = float(exact) if abs(exact) < 2**1024 - 2**970 else None
        assert repr(engine.results("q")[0]["total"]) == repr(expected)


def test_a_sum_of_very_many_copies_is_exact():
    engine = standing("MATCH ()-[t]->() MATCH () MATCH () MATCH () RETURN sum(t.x), count(*)")
    engine.apply([edge("ab", x=0.1), *({"node": node} for node in range(4998))])
    assert [*engine.results("q")[0].values()] == [float(Fraction(0.1) * 5000**3), 5000**3]
