"""The values of expressions, and what happens when one fails."""

import pytest

from fyke import Engine
from tests.engine.standing import changed, edge, standing
from tests.naive.subgraph import bag


def value(expression, **params):
    (row,) = Engine().match(f"RETURN {expression} AS x", params=params)
    return row["x"]


def test_and_is_grouped_before_or():
    assert value("true OR false AND false") is True


def test_a_node_equals_its_id_but_is_ordered_only_against_nodes():
    engine = standing("MATCH (a)-->(b) RETURN a = 'a', a < 'b', a < b", edge("ab"))
    assert [list(row.values()) for row in engine.results("q")] == [[True, None, True]]


def test_a_large_integer_never_passes_through_a_float():
    large = 2**53 + 1
    query = "MATCH ()-[t]->() WHERE t.x > $y RETURN t.x + 2, sum(t.x), max(t.x), t.x = 1.0 * t.x"
    engine = standing(query, edge("ab", x=large), edge("cd", x=large - 1), params={"y": 2.0**53})
    assert [[*row.values()] for row in engine.results("q")] == [[large + 2, large, large, False]]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("duration('PT20S') + duration('P1DT0.5H') + duration('2s')", 88_222_000),
        ("duration('PT' + toString(2) + 'M')", 120_000),
        ("-9223372036854775808 / 2", -(2**62)),
        ("[2 ^ 3 ^ 2, -2 ^ 2, -7 / 2, -7 % 2, 7.5 % 2]", [64.0, 4.0, -3, -1, 1.5]),
        ("[toUpper('straße'), size('é😀'), reverse('é😀')]", ["STRASSE", 2, "😀é"]),
        ("['ab' =~ 'a', 'ab' =~ '(?i)A.', 1 =~ '1']", [False, True, None]),
        ("$nested.a[1].b", 3),
        ("size(reduce(all = [1], i IN range(1, 99) | all + all))", None),
        ("size(reduce(all = 'x', i IN range(1, 99) | all + all))", None),
        ("size([a IN range(1, 9999) | size([b IN range(1, 9999) WHERE false])])", None),
    ],
)
def test_an_expression_has_its_value(expression, expected):
    assert repr(value(expression, nested={"a": [0, {"b": 3}]})) == repr(expected)


def test_a_regular_expression_that_would_backtrack_for_ever_answers():
    assert value("$text =~ '(a+)+b'", text="a" * 100_000) is False


@pytest.mark.parametrize("query", ["RETURN 6 / t.x AS y", "WITH DISTINCT t RETURN 6 / t.x AS y"])
def test_a_failure_gives_null_and_is_counted_and_the_stream_goes_on(query):
    engine = standing(f"MATCH ()-[t]->() {query}", edge("ab", x=0), edge("cd", x="two"), edge("ef"))
    assert changed(engine, edge("gh", x=2)) == [(1, 3)]
    assert engine.describe("q").failed_evaluations == 2
    assert bag(engine.results("q")) == bag({"y": y} for y in (None, None, None, 3))
