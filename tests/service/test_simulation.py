from tests.service.samples import edge, problem
from tests.support.forked import serving

ANY_PATH = {"query": "MATCH (x)-[*]->(y)", "semantics": "simulation"}


def test_a_simulation_is_followed_and_comes_back_after_a_crash(tmp_path):
    with serving(tmp_path) as server:
        server.register("q", "MATCH (a)-[*1..2]->(a)", semantics="simulation", index="landmarks")
        server.send(edge(1, 2), edge(2, 1))
        server.restart()
        server.send(edge(3, 1))
        with server.subscribe("q", "after=0") as subscriber:
            changes = subscriber.frame()["changes"]
        found = sorted((change["seq"], change["row"]["node"]) for change in changes)
        assert found == [(2, "1"), (2, "2"), (3, "3")]


def test_two_patterns_are_compared(server):
    narrow = {"query": "MATCH (a:A)-[:R]->(b)", "semantics": "dual_simulation"}
    assert server.call("POST", "/v1/compare", {"left": narrow, "right": ANY_PATH}) == {
        "equivalent": False,
        "left_in_right": {"nodes": {"a": "x", "b": "y"}, "edges": [0]},
        "right_in_left": None,
    }


def test_a_comparison_says_which_side_is_at_fault(server):
    for right, named in [
        ({"query": "MATCH (a)"}, "right: only patterns under simulation"),
        (ANY_PATH | {"query": "MATCH (a"}, "right: unexpected end"),
        (7, "right: "),
    ]:
        response = server.http.post("/v1/compare", json={"left": ANY_PATH, "right": right})
        assert named in problem(response, 422, "invalid_query")["detail"]
    problem(server.http.post("/v1/compare", json={"left": ANY_PATH}), 422, "invalid_query")
