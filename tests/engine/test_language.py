import pytest

from fyke import Definition, Engine, QueryError


def rows(query, events, **fields):
    engine = Engine()
    engine.apply(events)
    engine.register("q", query, **fields)
    return sorted(engine.results("q"), key=repr)


PAID = {"src": "x", "dst": "y", "type": "PAID", "id": "t1", "ts": 5, "props": {"amount": 9.5}}
PEOPLE = [{"node": name, "props": {"n": n}} for n, name in enumerate("abc")]


def test_without_return_every_named_variable_is_a_column():
    edge = {"src": "x", "type": "PAID", "dst": "y", "id": "t1"}
    assert rows("MATCH (a)-[t]->()", [PAID]) == [{"a": "x", "t": edge}]
    assert rows("MATCH (a)-[t]->() RETURN *, t.ts", [PAID]) == [{"a": "x", "t": edge, "t.ts": 5}]


def test_a_column_is_named_by_its_alias_or_its_text():
    found = rows("MATCH (`a b`)<-[t]-() RETURN `a b`, t.amount, TYPE( t ), t.id AS `n``o`", [PAID])
    assert found == [{"a b": "y", "t.amount": 9.5, "TYPE( t )": "PAID", "n`o": "t1"}]


def test_and_binds_tighter_than_or_and_not_tighter_than_and():
    where = "MATCH (p) WHERE {} RETURN p".format
    assert rows(where("p.n = 0 OR p.n = 1 AND p.n = 2"), PEOPLE) == [{"p": "a"}]
    assert rows(where("NOT p.n = 0 AND p.n < 2"), PEOPLE) == [{"p": "b"}]


def test_inline_properties_and_parameters_are_conditions():
    query = "MATCH (a {id: $who})-[:SENT|:PAID {amount: 9.5}]->(b) RETURN b"
    assert rows(query, [PAID], params={"who": "x"}) == [{"b": "y"}]
    assert rows(query, [PAID], params={"who": "y"}) == []


def test_a_parameter_is_a_value_and_never_text_of_the_query():
    assert rows("MATCH (p) WHERE p.id = $id", PEOPLE, params={"id": "a' OR true OR '"}) == []


def test_a_long_watch_list_finds_its_members():
    watched = [f"account {number}" for number in range(5000)] + ["b"]
    assert rows("MATCH (p) WHERE p.id IN $list", PEOPLE, params={"list": watched}) == [{"p": "b"}]


def test_keywords_take_any_case_and_may_name_labels_and_properties():
    events = [{"node": "n", "labels": ["Match"], "props": {"return": 1, "case": 2}}]
    query = (
        "match (order:Match) // why\n where /* so */ order.return = 1 return order.case as limit;"
    )
    assert rows(query, events) == [{"limit": 2}]


def test_string_escapes_are_read():
    query = r"MATCH (p {n: 0}) RETURN 'it\'s\t\u00e9\ud83d\ude00\\' AS s"
    assert rows(query, PEOPLE) == [{"s": "it's\t\u00e9\U0001f600\\"}]


@pytest.mark.parametrize("semantics", ["distinct_edges", "isomorphism", "homomorphism"])
def test_the_largest_pattern_is_maintained(semantics):
    pairs = [(node, (node + step) % 32) for node in range(32) for step in (1, 2)]
    query = "MATCH " + ", ".join(f"(n{a})-[:T{at}]->(n{b})" for at, (a, b) in enumerate(pairs))
    events = [{"src": a, "dst": b, "type": f"T{at}"} for at, (a, b) in enumerate(pairs)]
    engine = Engine()
    engine.register("q", query + " RETURN n0, n31", semantics=semantics)
    assert [(c.seq, c.row) for c in engine.apply(events)] == [(64, {"n0": "0", "n31": "31"})]
    for event in events:
        changes = engine.apply([event | {"op": "delete"}, event])
        assert [change.diff for change in changes] == [-1, 1]
    assert engine.count("q") == 1


# The refusal points at what follows the "§".
REFUSED = {
    "MATCH (a)-[:R§*1..3]->(b)": "a variable-length path",
    "MATCH (a)-§/ :R+ /->(b)-->(c)": "a path expression",
    "MATCH §p = (a)-->(b)": "a path variable",
    "MATCH §shortestPath((a)-->(b))": "a shortest path",
    "MATCH (a)-->§{1,3}(b)": "a quantified path",
    "MATCH (a:A§&B)": "a label expression",
    "MATCH (a §WHERE a.x = 1)": "WHERE inside a node",
    "MATCH (a §$props)": "a parameter as",
    "§OPTIONAL MATCH (a)": "OPTIONAL MATCH",
    "MATCH (a)\n  §optional  match (b)": "OPTIONAL MATCH",
    "MATCH (a) §MATCH (b)": "a second MATCH",
    "MATCH (a) §WITH a RETURN a": "WITH",
    "CALL scc({}) §YIELD node": "YIELD",
    "§CREATE (a)": "CREATE",
    "MATCH (a) §DETACH DELETE a": "DETACH DELETE",
    "MATCH (a) RETURN a §ORDER BY a.x": "ORDER BY",
    "MATCH (a) RETURN a §LIMIT 1": "LIMIT",
    "MATCH (a) RETURN a §UNION MATCH (a) RETURN a": "UNION",
    "MATCH (a) RETURN §DISTINCT a": "DISTINCT",
    "MATCH (a) RETURN §count(*)": "the aggregate count()",
    "MATCH (a) RETURN §toUpper(a.x)": "the function toUpper()",
    "MATCH (a) RETURN §CASE WHEN true THEN 1 END": "CASE",
    "MATCH (a) RETURN a.x §+ 1": "arithmetic",
    "MATCH (a) RETURN a.x §- 1": "arithmetic",
    "MATCH (a {x: 1 §* 2})": "arithmetic",
    "MATCH (a) RETURN a.x§[0]": "indexing",
    "MATCH (a) RETURN §{x: 1}": "a map",
    "MATCH (a) WHERE a.x §STARTS WITH 'a'": "STARTS WITH",
    "MATCH (a) WHERE a.x §XOR a.y": "XOR",
    "MATCH (a) WHERE a.x =§~ 'a'": "=~",
    "MATCH (a) WHERE 1 < a.x §< 3": "a chain of comparisons",
    "MATCH (a) WHERE a§:A": "a label test",
    "MATCH (a) WHERE NOT §EXISTS { (a)-->() }": "EXISTS",
    "MATCH (a) WHERE (a)§-->()": "a pattern in an expression",
    "MATCH (a) WHERE NOT (a)§-[:R]->()": "a pattern in an expression",
    "MATCH (a) WHERE a.x IN [1, §a.y]": "a list of anything but",
    "MATCH (a) WHERE §properties(a) IS NULL": "properties()",
    "MATCH (a)-->(b) WHERE a.x = 1 AND\r\n§a.x < b.x": "more than one variable",
    "MATCH (a)-->(b) WHERE §a.x = 1 OR b.x = 1": "more than one variable",
    "MATCH (a)-->(b {§x: a.x})": "more than one variable",
}
MISTAKES = {
    "§": "expected MATCH",
    "MATCH (a§": "unexpected end of the query",
    "MATCH (a) §RETRUN a": "unexpected 'RETRUN'",
    "MATCH (a) §RETURNa": "unexpected 'RETURNa'",
    "MATCH (a)-§>(b)": "unexpected '>'",
    "MATCH (a) WHERE a.x =§= 1": "unexpected '='",
    "MATCH (a) WHERE a.x = §'open": "never closed",
    "MATCH (a) WHERE a.x = §$min": "$min has no value",
    "MATCH (a) WHERE a.x IN §3": "IN needs a list",
    "MATCH (a) WHERE a.x = §9223372036854775808": "64-bit",
    "MATCH (a) WHERE a.x = §1e999": "does not fit in a float",
    "MATCH (a) WHERE a.id = §007": "starts with a zero",
    "MATCH (a) WHERE a.x = §'\\d'": "unknown escape",
    "MATCH (a) RETURN §b": "b is not in the pattern",
    "MATCH (a) RETURN a, §a": "two columns are named a",
    "MATCH (a) RETURN §type(a)": "a is a node",
    "MATCH (a)-[r]->(b)§-[r]->(c)": "r is already in use",
    "MATCH (a)-[r]->(b), §(r)": "r is an edge",
    "MATCH " + "()-->" * 32 + "§()": "more than 32 nodes",
    "MATCH (a)" + "-->(a)" * 64 + "§-->(a)": "more than 64 edges",
    "MATCH (a) WHERE " + "NOT " * 3000 + "§" + "NOT " * 65 + "true": "64 levels deep",
}


@pytest.mark.parametrize(
    ("marked", "named"), (REFUSED | MISTAKES).items(), ids=lambda text: text[:50]
)
def test_a_refusal_names_its_cause_line_and_column(marked, named):
    lines = (marked[: marked.index("§")] + "^").splitlines()
    with pytest.raises(QueryError) as refusal:
        Engine().register("q", marked.replace("§", ""))
    assert named in refusal.value.cause
    assert ("is not supported" in refusal.value.cause) >= (marked in REFUSED)
    assert (refusal.value.line, refusal.value.column) == (len(lines), len(lines[-1]))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"window": "1h"}, "'window' is not supported"),
        ({"semantics": "induced"}, "not 'induced'"),
        ({"params": {"p": {"a": 1}}}, "a map"),
        ({"params": {"p": 2**64}}, "64-bit"),
        ({"params": {"p": float("nan")}}, "p"),
    ],
)
def test_a_field_that_cannot_be_honoured_is_refused(fields, named):
    with pytest.raises(QueryError, match=named):
        Engine().register("q", "MATCH (a {x: $p})", **fields)


def test_explain_shows_the_tallest_dag_and_where_each_condition_went():
    query = "MATCH (b)<-[t:PAID]-(a:Account), (b)--(c), (z) WHERE t.amount > 5 AND c.risk = 1"
    plan = Engine().explain(Definition(query=query))
    assert plan["dag"] == [["a", "b", "c"], ["z"]]
    assert plan["nodes"][2] == {"variable": "c", "labels": [], "conditions": ["c.risk = 1"]}
    assert plan["edges"][0] == {
        "variable": "t",
        "src": "a",
        "dst": "b",
        "directed": True,
        "types": ["PAID"],
        "conditions": ["t.amount > 5"],
    }
