from tests.service.samples import edge, problem
from tests.support.forked import serving

ALL_PAIRS = {"query": "MATCH (a)-/ -+ /->(b)"}


def test_a_row_or_a_change_gets_its_witness(server):
    server.register("q", ALL_PAIRS["query"])
    server.send(edge(1, 2), edge(2, 3))
    row = {"a": "1", "b": "3"}
    witness = server.call("POST", "/v1/queries/q/witness", row)
    assert [node["id"] for node in witness["nodes"]] == ["1", "2", "3"]
    assert [each["src"] + each["dst"] for each in witness["edges"]] == ["12", "23"]
    assert witness == server.call("POST", "/v1/queries/q/witness", {"diff": 1, "row": row})


def test_what_is_no_current_row_has_no_witness(server):
    server.register("q", ALL_PAIRS["query"])
    for name, body, status, code in [
        ("q", {"a": "1", "b": "3"}, 404, "unknown_row"),
        ("q", {"a": "1"}, 404, "unknown_row"),
        ("q", ["1", "3"], 422, "invalid_request"),
        ("other", {}, 404, "unknown_query"),
    ]:
        problem(server.http.post(f"/v1/queries/{name}/witness", json=body), status, code)


def test_a_lower_limit_suspends_a_path_query_at_the_restart_and_refuses_it_anew(tmp_path):
    with serving(tmp_path) as server:
        server.send(*(edge(node, node + 1) for node in range(20)))
        server.register("q", ALL_PAIRS["query"])
    with serving(tmp_path, "--max-path-marks", "100") as server:
        assert "narrow one of its ends" in server.call("GET", "/v1/queries/q")["reason"]
        problem(server.http.put("/v1/queries/q", json=ALL_PAIRS), 422, "query_too_large")
        assert len(server.call("POST", "/v1/match", ALL_PAIRS)["rows"]) == 210
