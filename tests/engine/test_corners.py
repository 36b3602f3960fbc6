"""Rare spellings and sizes of a query, at the edges of what is planned, compared and witnessed."""

import pytest

from fyke import Engine, QueryError, compare, limits
from fyke.errors import UnknownRowError


@pytest.fixture
def chain():
    engine = Engine()
    engine.apply([{"src": "a", "dst": "b"}, {"src": "b", "dst": "c"}])
    return engine


def holders(rows, variable):
    return sorted(row["node"] for row in rows if row["var"] == variable)


@pytest.mark.parametrize("path", ["-[*1..250]->", "-/ -*1..250 -*0..250 -*0..250 /->"])
def test_a_long_range_can_stand_beside_another_need(chain, path):
    rows = chain.match(f"MATCH (x){path}(y)", semantics="dual_simulation")
    assert (holders(rows, "x"), holders(rows, "y")) == (["a", "b"], ["b", "c"])


def test_a_long_range_contains_a_short_one():
    found = compare("MATCH (a)-[*1..3]->(b)", "MATCH (a)-[*1..250]->(b)")
    assert found.left_in_right is not None
    assert found.right_in_left is None


def test_a_row_of_a_long_range_has_a_witness(chain):
    chain.register("q", "MATCH (x)-[*2..250]->(y)", semantics="simulation")
    witness = chain.witness("q", {"var": "x", "node": "a"})
    assert [(edge["src"], edge["dst"]) for edge in witness.edges] == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    ("short", "long"), [("1h", None), ("1h", "2h"), ({"T": "1h"}, None), ("1h", {"T": "1h"})]
)
def test_a_pattern_is_not_contained_in_one_that_sees_fewer_edges(short, long):
    pattern = {"query": "MATCH (a)-->(b)", "semantics": "simulation"}
    found = compare(pattern | {"window": short}, pattern | {"window": long})
    assert found.left_in_right is not None
    assert found.right_in_left is None


def test_a_node_that_equals_an_id_is_not_thereby_below_a_text(chain):
    assert chain.match("MATCH (x) WHERE x < 'b'", semantics="simulation") == []
    assert compare("MATCH (x) WHERE x = 'a'", "MATCH (x) WHERE x < 'b'").left_in_right is None


@pytest.mark.parametrize("name", ["", "#1"])
def test_a_simulation_returns_a_node_of_any_name(chain, name):
    rows = chain.match(f"MATCH (x)-->(`{name}`) RETURN `{name}`", semantics="dual_simulation")
    assert holders(rows, name) == ["b", "c"]


@pytest.mark.parametrize("edge", ["-[*]-", "<-[:EDGE|OTHER*]->"])
def test_the_advice_for_an_unbounded_path_with_no_arrow_runs(chain, edge):
    with pytest.raises(QueryError) as refusal:
        chain.match(f"MATCH (x){edge}(y)")
    advised = refusal.value.cause.rpartition(" with ")[2]
    assert {"y": "a"} in chain.match(f"MATCH (x {{id: 'c'}}){advised}(y) RETURN y")


def test_zeros_before_a_bound_do_not_hide_it(chain):
    assert chain.match("MATCH (x)-[*0000000002]->(y)") == [{"x": "a", "y": "c"}]


def test_coalesce_of_nothing_is_told_what_it_lacks(chain):
    with pytest.raises(QueryError, match=r"coalesce\(\) takes 1 or more arguments, not 0"):
        chain.match("RETURN coalesce()")


def test_a_distinct_row_of_no_keys_has_a_witness_only_while_it_holds():
    engine = Engine()
    engine.register("q", "MATCH () WITH DISTINCT * RETURN 1 AS one")
    with pytest.raises(UnknownRowError):
        engine.witness("q", {"one": 1})
    engine.apply([{"node": "a"}])
    assert [node["id"] for node in engine.witness("q", {"one": 1}).nodes] == ["a"]


def test_a_raised_limit_on_states_holds_for_paths_and_witnesses(chain, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PATH_STATES", 1024)
    assert chain.match("MATCH (x)-/ -*1..200 -*1..200 /->(y)") == [{"x": "a", "y": "c"}]
    chain.register("q", "MATCH (x)-/ -*1..200 -*1..200 /->(y)", semantics="simulation")
    assert len(chain.witness("q", {"var": "x", "node": "a"}).edges) == 2
