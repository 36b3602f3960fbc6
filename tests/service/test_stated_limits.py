"""Each default limit, tried at it and far past it, on a server whose memory and time are capped."""

import json
import resource
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from websockets.exceptions import InvalidStatus

from fyke_server.config.settings import MIB, Settings
from tests.service.samples import EDGES, edge, problem
from tests.support.server import eventually, serving

DEFAULTS = Settings()
JSON = {"Content-Type": "application/json"}
MOST_BYTES, MOST_PROCESSOR_SECONDS = 2 << 30, 120
COUNTS = {"queries": 3, "subscribers": 3, "queue-mib": 1, "graph-mib": 2, "query-mib": 8}


@contextmanager
def capped(data, *flags):
    with serving(data, *flags) as server:
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (MOST_BYTES,) * 2)
        resource.prlimit(server.process.pid, resource.RLIMIT_CPU, (MOST_PROCESSOR_SECONDS,) * 2)
        yield server
        assert server.answers("/readyz")
        assert "Traceback" not in server.output


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with capped(tmp_path_factory.mktemp("plain")) as server:
        yield server


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """The limits that would take a large machine to reach are set low."""
    flags = [f"--max-{name}={most}" for name, most in COUNTS.items()]
    flags += ["--max-step-seconds=1", "--pin-seconds=2", "--send-seconds=2"]
    flags += ["--max-query-characters=100000", "--max-query-depth=100", "--max-path-states=512"]
    with capped(tmp_path_factory.mktemp("small"), *flags) as server:
        yield server


def post(server, body):
    return server.http.post("/v1/events", content=body, headers=JSON)


EVENTS = {
    "src": (DEFAULTS.max_id_bytes, lambda text: edge(text, 1)),
    "events[0].dst": (
        DEFAULTS.max_id_bytes,
        lambda text: {"op": "batch", "events": [edge(1, text)]},
    ),
    "id": (DEFAULTS.max_id_bytes, lambda text: edge(1, 2, id=text)),
    "type": (DEFAULTS.max_id_bytes, lambda text: edge(1, 2, type=text)),
    "node": (DEFAULTS.max_id_bytes, lambda text: {"node": text}),
    "labels": (DEFAULTS.max_id_bytes, lambda text: {"node": 1, "labels": ["A", text]}),
    "dst_labels": (DEFAULTS.max_id_bytes, lambda text: edge(1, 2, dst_labels=[text])),
    "props name": (DEFAULTS.max_id_bytes, lambda text: edge(1, 2, props={text: 1})),
    "props value": (DEFAULTS.max_property_kib << 10, lambda text: edge(1, 2, props={"a": text})),
    "props list": (
        DEFAULTS.max_property_kib << 10,
        lambda text: edge(1, 2, props={"a": [1] * len(text)}),
    ),
}


@pytest.mark.parametrize("part", EVENTS)
def test_the_size_of_ids_names_and_properties(plain, part):
    most, event = EVENTS[part]
    seq = plain.send(event("x" * most))
    for size in (most + 1, 10 * MIB):
        refused = post(plain, json.dumps([edge(1, 2), event("x" * size)]))
        document = problem(refused, 422, "invalid_event")
        assert (document["position"], document["field"]) == (2, part.split()[0])
        assert f"more than {most:,} bytes" in document["cause"]
    assert plain.status()["seq"] == seq


def test_the_size_of_a_body(plain):
    def endless():
        for _ in range(10 * DEFAULTS.max_body_mib):
            yield b" " * MIB

    assert post(plain, b'{"node": 1}'.ljust(DEFAULTS.max_body_mib * MIB)).is_success
    problem(post(plain, endless()), 413, "body_too_large")
    with started_request(plain, 1 << 40, b"") as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_the_length_of_a_batch(plain):
    most, event = DEFAULTS.max_batch_events, b'{"node":1}'
    assert post(plain, (event + b"\n") * most).json()["accepted"] == most
    nested = b'{"op": "batch", "events": [%b]}' % b",".join([event] * (most + 1))
    for body in (nested, (event + b"\n") * (5 * most // 2)):
        assert "events" in problem(post(plain, body), 413, "body_too_large")["detail"]


QUERIES = {
    "characters": (65_536, 100_000, lambda size: EDGES.ljust(size)),
    "levels": (63, 99, lambda depth: f"MATCH (a) RETURN {'[' * depth}a{']' * depth}"),
    "states": (250, 400, lambda hops: f"MATCH (a:No)-/ {':T ' * hops}/->(b)"),
}


@pytest.mark.parametrize("unit", QUERIES)
def test_the_length_nesting_and_automaton_of_a_query(plain, small, unit):
    def match(server, size):
        return server.http.post("/v1/match?limit=1", json={"query": query(size)})

    most, raised, query = QUERIES[unit]
    assert match(plain, most).is_success, match(plain, most).text
    assert match(small, raised).is_success, match(small, raised).text
    for size in (raised, 15 * most):
        assert unit in problem(match(plain, size), 422, "invalid_query")["detail"]


def test_the_number_of_queries_and_subscribers(small):
    with ExitStack() as stack:
        for number in range(COUNTS["queries"]):
            small.register(f"q{number}", EDGES)
            stack.callback(small.call, "DELETE", f"/v1/queries/q{number}")
        for number in range(30):
            refused = small.http.put(f"/v1/queries/more{number}", json={"query": EDGES})
            problem(refused, 429, "too_many_queries")
        small.call("PUT", "/v1/queries/q0", {"query": "MATCH (a)"}, replace=True)
        with small.subscribe_to({"query": EDGES}) as subscriber:
            subscriber.snapshot()  # It is no registered query.

        eventually(lambda: small.status()["subscribers"] == 0)
        for _ in range(COUNTS["subscribers"]):
            stack.enter_context(small.subscribe("q0")).snapshot()
        for _ in range(30):
            with pytest.raises(InvalidStatus) as denial, small.subscribe("q0"):
                pass
            assert denial.value.response.status_code == 429
            assert denial.value.response.headers["Retry-After"]
    eventually(lambda: small.status()["subscribers"] == 0)


@contextmanager
def started_request(server, length, start):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        head = "POST /v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        connection.sendall(f"{head}Content-Length: {length}\r\n\r\n".encode() + start)
        yield connection


def test_overload_gets_429_and_a_stalled_upload_gives_its_room_back(small):
    tick = b'{"op": "tick", "ts": 1}'
    with started_request(small, 2 * MIB, b" " * (MIB - 1000)) as stalled:
        time.sleep(0.5)  # For the server to read that much. Asking could make it the one refused.
        assert post(small, tick).is_success
        refused = post(small, tick.ljust(20 * MIB))
        problem(refused, 429, "overloaded")
        assert refused.headers["retry-after"] == "1"
        assert stalled.recv(100).startswith(b"HTTP/1.1 408")
    assert post(small, tick.ljust(20 * MIB)).is_success


def test_a_full_graph_takes_only_deletions_and_then_has_room_again(small):
    def batch(number):
        return [edge(number, dst, id=f"{number}.{dst}") for dst in range(1000)]

    count = 0
    while (response := small.http.post("/v1/events", json=batch(count))).is_success:
        count += 1
        assert count < 100
    assert "--max-graph-mib" in problem(response, 503, "graph_full")["detail"]
    assert response.headers["retry-after"]
    assert 2 * MIB < small.status()["memory_bytes"] < 3 * MIB
    small.send(*({"op": "delete", "node": number} for number in range(1000)))
    small.send(*batch(0))
    small.send({"op": "delete", "node": 0})


def test_runaway_work_is_stopped_while_all_else_goes_on(small):
    nodes = [f"n{number}" for number in range(60)]
    small.send(*(edge(a, b) for a in nodes for b in nodes if a != b))
    endless = "-->()" * 8 + "-->(z) WHERE size(a.id + z.id) > 99"
    small.register("calm", "MATCH (a)-[:GO]->(b)")
    small.register("runaway", f"MATCH (a)-[:GO]->(){endless}")
    hungry = {"query": "MATCH (a)-->(b)-->(c)-->(d) RETURN DISTINCT a, b, c, d"}
    for refused in (
        small.http.put("/v1/queries/hungry", json=hungry),
        small.http.post("/v1/match", json=hungry),
    ):
        assert "more than 8 MiB" in problem(refused, 422, "query_too_large")["detail"]

    slow = {"query": f"MATCH (a){endless} RETURN DISTINCT a"}
    with ThreadPoolExecutor() as pool, small.subscribe("calm") as subscriber:
        subscriber.snapshot()
        builds = [
            pool.submit(small.http.put, "/v1/queries/slow", json=slow),
            pool.submit(small.http.post, "/v1/match", json=slow),
        ]
        served = 0
        while not all(build.done() for build in builds):
            assert subscriber.changes(through=small.send(edge("x", f"y{served}", type="GO")))
            served += small.answers("/healthz")
    assert served > 10
    for build in builds:
        problem(build.result(), 503, "time_limit")

    small.send(edge("x", "n0", type="GO"))
    assert "more than 1 s" in small.call("GET", "/v1/queries/runaway")["reason"]
    assert len(small.rows("calm")) == served + 1
    for name in ("calm", "runaway"):
        small.call("DELETE", f"/v1/queries/{name}")
    small.send(*({"op": "delete", "node": node} for node in ["x", *nodes]))
