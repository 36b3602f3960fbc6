import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.samples import EDGES, edge, problem

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("media_type", "body", "steps"),
    [
        ("application/json", '{"src": "a", "dst": "b"}', 1),
        ("application/json; charset=utf-8", '[{"src": 1, "dst": 2}, {"src": 2, "dst": 3}]', 2),
        ("application/x-ndjson", '{"src": 1, "dst": 2}\n{"src": 2, "dst": 3}\n', 2),
        ("application/json", "[]", 0),
    ],
)
def test_each_event_of_a_body_is_one_step(server, media_type, body, steps):
    seq = server.status()["seq"]
    response = server.http.post("/v1/events", content=body, headers={"Content-Type": media_type})
    assert response.json() == {"accepted": steps, "seq": seq + steps}
    assert server.status()["edges"] == steps


@pytest.mark.parametrize("valid", [1, 5000], ids=["small body", "large body"])
def test_an_invalid_event_is_named_and_nothing_is_applied(server, valid):
    seq = server.status()["seq"]
    events = [*(edge("a", number) for number in range(valid)), edge("b", "c", weight=3)]
    refusal = problem(server.http.post("/v1/events", json=events), 422, "invalid_event")
    assert (refusal["position"], refusal["field"]) == (valid + 1, "weight")
    assert refusal["cause"] in refusal["detail"]
    assert (server.status()["seq"], server.status()["edges"]) == (seq, 0)


@pytest.mark.parametrize("body", [b'{"src": "a", ', b"\xff\xfe", b"[" * 100_000, b"7"])
def test_a_body_that_is_not_events_is_refused(server, body):
    problem(server.http.post("/v1/events", content=body, headers=JSON), 422, "invalid_event")


def test_the_status_counts_the_graph(server):
    absent_deletes = server.status()["absent_deletes"]
    seq = server.send(
        edge("a", "b", type="PAID", src_labels=["Account"], ts=1_750_000_000_000),
        edge("b", "c", type="PAID"),
        edge("x", "y", op="delete"),
    )
    status = server.status()
    assert (status["seq"], status["clock"]) == (seq, 1_750_000_000_000)
    assert (status["nodes"], status["edges"]) == (3, 2)
    assert (status["labels"], status["types"]) == ({"Account": 1}, {"PAID": 2})
    assert status["absent_deletes"] == absent_deletes + 1


def test_concurrent_requests_are_each_told_their_own_step(server):
    server.register("q", EDGES)
    with server.subscribe("q") as subscriber, ThreadPoolExecutor(16) as pool:
        subscriber.snapshot()
        seqs = list(pool.map(lambda number: server.send(edge("a", number)), range(200)))
        changes = subscriber.changes(through=max(seqs))
    assert {int(change["row"]["b"]): change["seq"] for change in changes} == dict(enumerate(seqs))


def test_retries_with_one_idempotency_key_are_applied_once(server):
    seq = server.status()["seq"]
    headers = {"Idempotency-Key": uuid.uuid4().hex}

    def send(_):
        return server.http.post("/v1/events", json=[edge("a", "b")], headers=headers).json()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(send, range(16))) == [{"accepted": 1, "seq": seq + 1}] * 16
    assert server.status()["seq"] == seq + 1


def test_an_idempotency_key_with_another_body_is_refused(server):
    headers = {"Idempotency-Key": uuid.uuid4().hex}
    server.http.post("/v1/events", json=edge("a", "b"), headers=headers)
    response = server.http.post("/v1/events", json=edge("c", "d"), headers=headers)
    problem(response, 422, "idempotency_key_reused")
    assert server.status()["edges"] == 1


@pytest.mark.parametrize("chunked", [False, True])
def test_the_body_limit_is_exact(tight_server, chunked):
    def send(size):
        body = json.dumps(edge("a", "b")).encode().ljust(size)
        content = iter([body[:1000], body[1000:]]) if chunked else body
        return tight_server.http.post("/v1/events", content=content, headers=JSON)

    problem(send(2**20 + 1), 413, "body_too_large")
    assert tight_server.status()["edges"] == 0
    assert send(2**20).json()["accepted"] == 1
