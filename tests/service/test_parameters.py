"""New parameters for a standing query."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from fyke import EventBatch, UnknownQueryError
from fyke_server.errors import Code, RequestError
from fyke_server.graph.commands import Amend, Drop, decode
from fyke_server.storage.ledger import Delivery
from tests.service.samples import edge, net, problem
from tests.support.forked import serving
from tests.support.machines import recovered, register
from tests.support.server import Json, Server

BETWEEN = "MATCH (a)-[t]->() WHERE t.n >= $low AND t.n <= $high RETURN t.n AS n"


def sized(*sizes: int) -> list[Json]:
    return [edge("a", size, props={"n": size}) for size in sizes]


def patch(server: Server, name: str, **params: int) -> Json:
    return server.call("PATCH", f"/v1/queries/{name}", {"params": params})


def test_subscribers_get_only_the_difference(server):
    seq = server.send(*sized(1, 2, 3, 4))
    query_id = server.register("q", BETWEEN, params={"low": 3, "high": 4})["query_id"]
    with server.subscribe("q") as subscriber:
        subscriber.snapshot()
        answer = patch(server, "q", low=2)
        patch(server, "q", high=3)
        server.send(edge("b", "c", props={"n": 2}))
        changes = subscriber.changes(through=seq + 3)
    assert (answer["seq"], answer["query_id"]) == (seq + 1, query_id)
    assert answer["definition"]["params"] == {"low": 2, "high": 4}
    assert [(c["seq"] - seq, c["diff"], c["row"]["n"]) for c in changes] == [
        (1, 1, 2),
        (2, -1, 4),
        (3, 1, 2),
    ]
    again = server.register("q", BETWEEN, params={"low": 2, "high": 3})
    assert (again["query_id"], again["added"], again["removed"]) == (query_id, 2, 1)


@pytest.mark.parametrize(
    ("body", "code", "named"),
    [
        ({"params": {"lo": 1}}, "invalid_query", "no parameter 'lo'"),
        ({"params": {"low": 1}, "windows": "1h"}, "invalid_query", "'windows'"),
        ({"params": [1]}, "invalid_query", "params"),
        ({}, "invalid_query", "params"),
        ({"params": {"low": 0}}, "query_too_large", "100 rows"),
    ],
)
def test_a_refusal_changes_nothing(tight_server, body, code, named):
    seq = tight_server.send(*sized(*range(150)))
    tight_server.register("q", BETWEEN, params={"low": 149, "high": 999})
    assert (
        named in problem(tight_server.http.patch("/v1/queries/q", json=body), 422, code)["detail"]
    )
    assert tight_server.status()["seq"] == seq
    assert tight_server.rows("q") == [{"n": 149}]
    assert tight_server.call("GET", "/v1/queries/q")["definition"]["params"]["low"] == 149


def test_concurrent_requests_keep_each_others_values(server):
    names = [f"p{number}" for number in range(8)]
    text = "MATCH (a) RETURN " + ", ".join(f"${name} AS {name}" for name in names)
    seq = server.send({"node": "n"})
    server.register("q", text, params=dict.fromkeys(names, 0))
    with ThreadPoolExecutor(8) as pool:
        seqs = list(pool.map(lambda name: patch(server, "q", **{name: 1})["seq"], names))
    assert sorted(seqs) == list(range(seq + 1, seq + 9))
    assert server.rows("q") == [dict.fromkeys(names, 1)]


def test_a_query_that_is_amended_replaced_or_dropped_during_the_build_is_left_alone(tmp_path):
    def amend(base):
        command = Amend("q", base.query_id, base.definition.model_dump(), {"low": 1})
        return state.submit(command).is_applied

    with closing((state := recovered(tmp_path)).log):
        base = register(state, "q", BETWEEN, params={"low": 2, "high": 4}).query
        state.deliver([Delivery(EventBatch.from_objects(sized(1, 2)))])
        assert amend(base)
        assert not amend(base)
        register(state, "q", BETWEEN, params={"low": 2, "high": 4})
        with pytest.raises(RequestError) as refusal:
            amend(base)
        assert refusal.value.code == Code.QUERY_CONFLICT
        state.submit(Drop("q"))
        with pytest.raises(UnknownQueryError):
            amend(base)
        assert sum(isinstance(decode(text), Amend) for text in state.log.commands().values()) == 1
        assert state.engine.seq == 3


def test_a_restart_takes_the_same_steps_even_with_a_lower_limit(tmp_path):
    def observe():
        frame = server.call("GET", "/v1/queries/kept/changes", after=0)
        report = server.call("GET", "/v1/queries/kept") | {"seconds": 0, "memory_bytes": 0}
        return frame["through"], net(frame["changes"]), report

    with serving(tmp_path) as server:
        for name in ("kept", "dropped"):
            server.register(name, BETWEEN, params={"low": 4, "high": 4})
        server.send(*sized(1, 2, 3, 4))
        patch(server, "dropped", low=1)
        patch(server, "kept", low=1)
        server.call("DELETE", "/v1/queries/dropped")
        server.send(*sized(5))
        patch(server, "kept", high=5)
        before = observe()
        server.restart()
        assert observe() == before
        assert (before[0], len(before[1])) == (8, 5)

        server.kill()
        server.flags = ("--max-step-rows", "2")
        server.start()
        assert observe() == before
        response = server.http.patch("/v1/queries/kept", json={"params": {"low": 4}})
        problem(response, 422, "query_too_large")
