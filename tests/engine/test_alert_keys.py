"""The columns that identify an alert, when a definition names them and when it does not."""

import json
from contextlib import suppress

import pytest

from fyke import Definition, Engine, QueryError
from fyke.language import plan_query
from tests.engine.histories import seeded
from tests.engine.queries import BUDGET
from tests.engine.queries.clauses import Clauses
from tests.engine.queries.expressions import variable
from tests.engine.queries.scenarios import reported, scenario
from tests.naive.language.query import Query
from tests.naive.language.trees import Projection

COUNTED = "WITH a, count(*) AS n"


def key_of(query, **fields):
    return plan_query(Definition(query=query, **fields)).key


@pytest.mark.parametrize(
    ("rest", "key"),
    [
        ("RETURN a, count(*)", ["a"]),
        ("RETURN count(*) AS n, b, a", ["b", "a"]),
        ("RETURN a.id AS account, sum(t.amount) / count(*) AS mean", ["account"]),
        ("RETURN t.kind, type(t), t.ts / 1000 AS at, count(*)", ["t.kind", "type(t)", "at"]),
        ("RETURN a.city, count(DISTINCT b)", ["a.city"]),
        (f"{COUNTED} WHERE n > 5 RETURN a, n", ["a"]),
        (f"{COUNTED} RETURN *", ["a"]),
        (f"{COUNTED} RETURN a, a.name AS name, n * 2 AS twice", ["a"]),
        (f"{COUNTED} RETURN a.id AS account, n", ["account"]),
        (f"{COUNTED} WITH id(a) AS own, n WITH own AS account, n RETURN n, account", ["account"]),
        (f"{COUNTED} WITH a AS payer, n AS a RETURN a, payer", ["payer"]),
        (f"{COUNTED} RETURN a AS one, a AS same, n", ["one"]),
        (f"{COUNTED} MATCH (a:Account) RETURN a, n", ["a"]),
        (f"{COUNTED} WHERE EXISTS {{ (a)<--() }} RETURN a, n, COUNT {{ (a)--() }} AS d", ["a"]),
        (f"{COUNTED} MATCH (a)-->(:Flagged) RETURN DISTINCT a, n + 1 AS m", ["a"]),
        (f"{COUNTED} RETURN n, collect(a) AS accounts", ["n"]),
        (f"{COUNTED} MATCH (a)-->(c) RETURN a, c, max(n)", ["a", "c"]),
        ("RETURN count(*) AS n", []),
        ("WITH sum(t.amount) AS total WHERE total > 5 RETURN total, 'high' AS level", []),
    ],
)
def test_the_default_key_is_the_grouping_columns_of_the_last_aggregation(rest, key):
    assert key_of(f"MATCH (a)-[t]->(b) {rest}") == key


@pytest.mark.parametrize(
    "rest",
    [
        "",
        "RETURN DISTINCT a, b",
        "RETURN a, COUNT { (a)-->() } AS n",
        f"{COUNTED} RETURN n",
        f"{COUNTED} RETURN a.name AS name, n",
        f"{COUNTED} WITH a.name AS a, n RETURN a, n",
        "WITH a, b, count(*) AS n RETURN a, n",
        "RETURN t, count(*)",
        "WITH collect(t) AS all UNWIND all AS one RETURN {edge: one}, count(*)",
        f"{COUNTED} MATCH (a)-->() RETURN a, n",
        f"{COUNTED} MATCH (a), (c) RETURN a, n",
        f"{COUNTED} OPTIONAL MATCH (a)-->(c) RETURN DISTINCT a, n, c",
        f"{COUNTED} UNWIND [1, 2] AS x RETURN a, n",
        f"{COUNTED} CALL scc({{}}) YIELD node RETURN a, n",
        "WITH count(*) AS n MATCH (c) RETURN c, n",
        "RETURN a, count(*) AS n UNION MATCH (a)<--() RETURN a, count(*) AS n",
    ],
)
def test_the_default_key_is_every_column_unless_grouping_columns_identify_each_row(rest):
    plan = plan_query(Definition(query=f"MATCH (a)-[t]->(b) {rest}"))
    assert plan.key == plan.columns


def test_the_default_key_of_a_simulation_is_every_column():
    assert key_of("MATCH (a)-->(b)", semantics="simulation") == ["var", "node"]


@pytest.mark.parametrize(("given", "key"), [(["n"], ["n"]), ([], ["a", "n"])])
def test_a_definitions_key_takes_the_place_of_the_default(given, key):
    assert key_of("MATCH (a)-->() RETURN a, count(*) AS n", key=given) == key


def test_a_description_has_the_key():
    engine = Engine()
    engine.register("q", "MATCH (a)-->() RETURN a, count(*) AS n")
    assert engine.describe("q").key == ["a"]


def aggregating_query(rng):
    """A random query that returns all of its variables, and whose key is not every column."""
    while True:
        writer = Clauses(rng, "distinct_edges", subqueries=rng.choice([0, 1]))
        clauses, scope = writer.body([1, 2, 3])
        columns = {name: variable(name) for name in scope if writer.chance(0.9)}
        clauses.append(Projection("RETURN", columns, distinct=writer.chance(0.4)))
        query = Query([clauses], params=writer.params, budget=BUDGET)
        with suppress(QueryError):
            plan = plan_query(Definition.of(query.definition()))
            if plan.key != plan.columns:
                return query


@seeded
def test_no_two_rows_of_the_twin_have_one_default_key(seed):
    _, query, _, results = scenario(aggregating_query, f"key {seed}", steps=15)
    with reported(seed, query):
        key = key_of(**query.definition())
        for result in results:
            rows = map(json.loads, result.elements())
            keys = [json.dumps([row[column] for column in key]) for row in rows]
            assert len(set(keys)) == len(keys)
