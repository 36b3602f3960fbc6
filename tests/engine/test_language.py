import pytest

from fyke import Definition, Engine, QueryError, QueryWarning
from tests.engine.standing import edge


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
    "MATCH (a)-[:R§*]->(b)": "ask only whether there is a path, with -/ :R+ /->",
    "MATCH (a)-[*1..9]->()-[*1..9]->()-[§*1..9]->()": "combinations of lengths",
    "MATCH shortestPath§((a)-->(b))": "a shortest path",
    "MATCH p = §shortestPath((a)-->(b))": "a shortest path",
    "MATCH p = (a)§-/ :R /->(b)": "a path expression in a named path",
    "MATCH (a)-->§{1,3}(b)": "a quantified path",
    "MATCH (§(a)-->(b))+": "a quantified path",
    "MATCH (a:A§&B)": "a label expression",
    "MATCH (a §WHERE a.x = 1)": "WHERE inside a node",
    "MATCH (a §$props)": "a parameter as",
    "§CREATE (a)": "change the graph with events",
    "MATCH (a)\n  §detach  delete a": "DETACH DELETE",
    "MATCH (a) RETURN a §ORDER BY a.x": "ORDER BY",
    "MATCH (a) WITH a §LIMIT 1": "a standing result has no order",
    "MATCH (a) RETURN a §{.x}": "a map projection",
    "MATCH (a) CALL §{ RETURN 1 }": "CALL { ... }",
    "MATCH ()-[e]->() WHERE e.ts > §now() - 5": "give the query a window",
    "MATCH (a) WHERE §exists(a.x)": "write x.key IS NOT NULL",
    "MATCH (a) RETURN §toUper(a.x)": "did you mean toupper?",
    "MATCH p = ()-->() WHERE all(n IN nodes(p) WHERE §(n)-->())": "UNWIND the list first",
    "MATCH p = ()-->() RETURN §[p, []]": "a path beside a list",
    "MATCH (a) RETURN COLLECT §{ MATCH (a)-->(b) RETURN b }": "write [(a)-->(b) | b]",
    "MATCH (a) WHERE a.x §NOT IN [1]": "write NOT x IN",
    "MATCH (a) WHERE a.x =§= 1": "write =",
    "MATCH (a) WHERE a:A§|B": "write a:A OR a:B",
    "MATCH (a)<-[:T§*0..]-(b)": "with <-/ :T* /-",
    "MATCH (a)-[:T|U§*2..]-(b)": "with -/ [:T | :U | <:T | <:U]*2.. /->",
    "MATCH () " * 64 + "§MATCH ()": "more than 64 clauses",
}
MISTAKES = {
    "§": "expected MATCH",
    "UNWIND ['a'] AS x MATCH §(x)-->(y) RETURN y": "write (n {id: x})",
    "MATCH (a§": "unexpected end of the query",
    "MATCH (a) §RETRUN a": "unexpected 'RETRUN'",
    "MATCH (a) §RETURNa": "unexpected 'RETURNa'",
    "MATCH (a)-§>(b)": "unexpected '>'",
    "MATCH (a) WHERE a.x = §'open": "never closed",
    "MATCH (a) WHERE a.x = §$min": "$min has no value",
    "MATCH (a) WHERE a.x IN §3": "IN needs a list, and 3 is an integer",
    "MATCH (a) WHERE a.x = §9223372036854775808": "64-bit",
    "MATCH (a) WHERE a.x = §1e999": "does not fit in a float",
    "MATCH (a) WHERE a.id = §007": "starts with a zero",
    "MATCH (a) WHERE a.x = §'\\d'": "unknown escape",
    "MATCH (acct) RETURN §act": "act is not defined; did you mean acct?",
    "MATCH (a)-->(b) WITH a RETURN §b": "b is not defined",
    "MATCH (a) WITH §a.x RETURN 1": "needs a name",
    "MATCH (a) WHERE §1": "a condition needs a boolean",
    "MATCH (a) WHERE §count(a) > 1": "name it in a WITH first",
    "MATCH (a) RETURN sum(§count(a))": "inside another",
    "MATCH (a) RETURN §a.x + count(*)": "is no grouping key",
    "MATCH (a) RETURN §'soon' + duration('1s')": "text beside a duration",
    "MATCH (a) RETURN §'n' + true": "use toString()",
    "MATCH (a) RETURN §size(a.x, 1)": "takes 1 argument, not 2",
    "MATCH (a) RETURN §(a)-->()": "a pattern is no value",
    "MATCH (a) WHERE (a)-->(§b)": "write EXISTS",
    "MATCH (a) WHERE a.x =~ §'(a'": "the regular expression is invalid",
    "MATCH (a) WHERE a.x < duration(§'P1Y')": "is no duration",
    "MATCH (a) RETURN a §UNION MATCH (b) RETURN b": "must have the columns a",
    "CALL scc() YIELD §nodes": "did you mean node?",
    "MATCH (a) §/* open": "never closed",
    "MATCH (a) RETURN a, §a": "two columns are named a",
    "MATCH (a) RETURN type(§a)": "a is a node",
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
        ({"window": "1 hour"}, "no duration"),
        ({"window": 60}, "give a duration"),
        ({"windows": "1h"}, "'windows' is not supported"),
        ({"semantics": "induced"}, "not 'induced'"),
        ({"key": ["b"], "params": {"p": 1}}, "no column 'b'; it has a"),
        ({"params": {"p": 2**64}}, "64-bit"),
        ({"params": {"p": float("nan")}}, "p"),
    ],
)
def test_a_field_that_cannot_be_honoured_is_refused(fields, named):
    with pytest.raises(QueryError, match=named):
        Engine().register("q", "MATCH (a {x: $p})", **fields)


def test_a_refusal_shows_its_line_with_a_caret():
    with pytest.raises(QueryError) as refusal:
        Engine().register("q", "MATCH (a)\n\tRETURN b // why\n")
    assert str(refusal.value).splitlines()[1:] == ["     RETURN b // why", "            ^"]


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


def test_a_name_that_the_graph_has_never_held_is_warned_of_with_the_nearest():
    engine, paid = Engine(), edge("ab", amount=1) | {"type": "PAID", "src_labels": ["Account"]}
    engine.apply([paid, paid | {"op": "delete"}])
    query = "MATCH (a:account)-[t:PAYD]->(:Account) WITH DISTINCT t RETURN t.amout, t.zzz, t.ts"
    with pytest.warns(QueryWarning) as caught:
        engine.register("q", query)
    assert [
        each.removeprefix("the graph has never held ") for each in engine.describe("q").warnings
    ] == [
        "the label account; did you mean Account?",
        "the edge type PAYD; did you mean PAID?",
        "the property amout; did you mean amount?",
        "the property zzz",
    ]
    assert len(caught) == 4
