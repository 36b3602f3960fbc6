from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.samples import EDGES, TWO_HOPS, bag, edge, fan, problem


def test_a_query_starts_with_the_rows_that_already_match(server):
    seq = server.send(edge("x", "y"))
    response = server.http.put("/v1/queries/q", json={"query": EDGES})
    assert response.status_code == 201
    assert server.call("GET", "/v1/queries/q/results") == {
        "seq": seq,
        "rows": [{"a": "x", "b": "y"}],
        "truncated": False,
    }


def test_the_same_definition_again_changes_nothing(server):
    first = server.register("q", EDGES)
    again = server.http.put("/v1/queries/q", json={"query": EDGES, "params": {}})
    assert (again.status_code, again.json()["query_id"]) == (200, first["query_id"])


def test_another_definition_conflicts_unless_it_replaces(server):
    first = server.register("q", EDGES)
    problem(server.http.put("/v1/queries/q", json={"query": TWO_HOPS}), 409, "query_conflict")
    assert server.call("GET", "/v1/queries/q")["definition"]["query"] == EDGES
    second = server.call("PUT", "/v1/queries/q", {"query": TWO_HOPS}, replace=True)
    assert second["columns"] == ["a", "b", "c"]
    assert second["query_id"] != first["query_id"]


def test_a_refused_replacement_leaves_the_query_running(server):
    first = server.register("q", EDGES)
    response = server.http.put("/v1/queries/q?replace=true", json={"query": "MATCH (a"})
    problem(response, 422, "invalid_query")
    assert server.call("GET", "/v1/queries/q")["query_id"] == first["query_id"]


def test_only_one_of_several_racing_definitions_gets_the_name(server):
    def register(number):
        return server.http.put("/v1/queries/q", json={"query": f"MATCH (a{number})"}).status_code

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(register, range(8))) == [201] + [409] * 7


def test_queries_are_listed_described_and_dropped(server):
    server.register("second", TWO_HOPS)
    server.register("first", EDGES, semantics="isomorphism")
    server.send(edge(1, 2), edge(3, 4), edge(1, 2, op="delete"))
    first, second = server.call("GET", "/v1/queries")["queries"]
    assert (first["name"], second["name"]) == ("first", "second")
    assert (first["status"], first["added"], first["removed"]) == ("running", 2, 1)
    assert first["definition"]["semantics"] == "isomorphism"
    assert server.http.delete("/v1/queries/first").status_code == 204
    assert [query["name"] for query in server.call("GET", "/v1/queries")["queries"]] == ["second"]


@pytest.mark.parametrize(
    ("method", "suffix"),
    [("GET", ""), ("DELETE", ""), ("GET", "/results"), ("GET", "/changes?after=0")],
)
def test_an_unknown_query_is_named(server, method, suffix):
    response = server.http.request(method, f"/v1/queries/absent{suffix}")
    assert "'absent'" in problem(response, 404, "unknown_query")["detail"]


@pytest.mark.parametrize(
    ("method", "path"), [("PUT", "/v1/queries/q"), ("POST", "/v1/match"), ("POST", "/v1/explain")]
)
def test_a_refused_query_has_its_line_and_column(server, method, path):
    response = server.http.request(method, path, json={"query": "MATCH (a)\nRETURN nobody"})
    refusal = problem(response, 422, "invalid_query")
    assert (refusal["line"], refusal["column"]) == (2, 8)
    assert "nobody" in refusal["cause"]


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (b'{"query": "MATCH (a)", "colour": 1}', "colour"),
        (b'{"query": "MATCH (a)", "semantics": "fuzzy"}', "semantics"),
        (b"{}", "query"),
        (b"MATCH (a)", "JSON object"),
        (b'{"query": ' + b"[" * 100_000, "JSON object"),
        (b'{"query": "MATCH (a)", "params": {"p": %b}}' % (b"[" * 254 + b"]" * 254), "nests"),
    ],
    ids=["unknown field", "unknown semantics", "no query", "bare text", "unclosed", "too deep"],
)
def test_a_malformed_definition_is_explained(server, body, named):
    headers = {"Content-Type": "application/json"}
    response = server.http.put("/v1/queries/q", content=body, headers=headers)
    assert named in problem(response, 422, "invalid_query")["detail"]


@pytest.mark.parametrize(("limit", "truncated"), [(0, True), (2, True), (3, False), (4, False)])
def test_results_say_whether_the_limit_cut_them(server, limit, truncated):
    server.send(*fan(3))
    server.register("q", EDGES)
    for answer in (
        server.call("GET", "/v1/queries/q/results", limit=limit),
        server.call("POST", "/v1/match", {"query": EDGES}, limit=limit),
    ):
        assert (len(answer["rows"]), answer["truncated"]) == (min(limit, 3), truncated)


def test_a_standing_querys_plan_has_its_costs(server):
    server.register("q", "MATCH (a)-->(b) RETURN b, count(*) AS n")
    server.send(edge("x", "y"), edge("z", "y"))
    plan = server.call("GET", "/v1/queries/q/explain")
    assert [(stage["stage"], stage["rows"]) for stage in plan["stages"]] == [
        ("match", 2),
        ("group", 3),
    ]
    assert plan["tree"].startswith("return b, n\n")
    problem(server.http.get("/v1/queries/other/explain"), 404, "unknown_query")


def test_match_and_explain_register_nothing(server):
    server.send(edge("x", "y", props={"amount": 5}), edge("y", "z", props={"amount": 50}))
    definition = {"query": "MATCH (a)-[t]->() WHERE t.amount > $min RETURN a", "params": {"min": 9}}
    assert server.call("POST", "/v1/match", definition)["rows"] == [{"a": "y"}]
    assert server.call("POST", "/v1/explain", definition)
    assert server.status()["queries"] == 0


def test_a_query_that_registers_under_load_misses_no_event(server):
    chain = [edge(number, number + 1) for number in range(30_000)]
    server.send(*chain[:20_000])
    with ThreadPoolExecutor(1) as pool:
        sent = [pool.submit(server.send, *chain[at : at + 50]) for at in range(20_000, 30_000, 50)]
        server.register("q", TWO_HOPS)
        with server.subscribe("q") as subscriber:
            rows = subscriber.snapshot()
            rows += [change["row"] for change in subscriber.changes(through=sent[-1].result())]
    expected = ({"a": str(n), "b": str(n + 1), "c": str(n + 2)} for n in range(29_999))
    assert bag(rows) == bag(expected)
