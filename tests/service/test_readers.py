"""Whoever may only read has limits apart, and takes nothing from writers or registered queries."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from fyke_server.config.settings import MIB
from tests.service.samples import EDGES, ENDLESS, TWO_HOPS, clique, edge, fan, problem
from tests.support.forked import serving
from tests.support.metrics import scrape
from tests.support.server import eventually

LIMITS = {"queries": 2, "temporary-queries": 8, "query-mib": 24, "reader-mib": 64}
ONE_OFF = {
    "/v1/match": {"query": EDGES},
    "/v1/explain": {"query": EDGES},
    "/v1/compare": {
        side: {"query": EDGES, "semantics": "simulation"} for side in ("left", "right")
    },
    "/v1/queries/q/witness": {"a": "1", "b": "2"},
    "/console/trial?limit=1": {"query": EDGES},
    "/console/witness": {"definition": {"query": EDGES}, "row": {"a": "1", "b": "2"}},
}


@pytest.fixture(scope="module")
def _server(tmp_path_factory):
    flags = [f"--max-{name}={most}" for name, most in LIMITS.items()]
    with serving(
        tmp_path_factory.mktemp("readers"), "--history-mib=1", "--cursor-seconds=1", *flags
    ) as server:
        yield server


@pytest.fixture
def server(_server):
    yield _server
    _server.empty()
    eventually(lambda: held(_server) == (0, 0))
    assert "Traceback" not in _server.output


def held(server):
    figures = scrape(server)
    return figures["fyke_temporary_queries",], figures["fyke_reader_memory_bytes",]


@contextmanager
def growth_in_mib(server):
    """Yields a function for how far the process's peak memory has risen in the block."""

    def figure(name):
        lines = Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(name)) >> 10

    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")
    before = figure("VmRSS")
    yield lambda: figure("VmHWM") - before


@contextmanager
def unread_request(server, path, body=None):
    content = b"" if body is None else json.dumps(body).encode()
    head = f"{'POST' if content else 'GET'} {path} HTTP/1.1\r\nHost: localhost\r\n"
    head += f"Content-Type: application/json\r\nContent-Length: {len(content)}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(head.encode() + content)
        yield connection


def padded(text, size):
    return {"query": text, "params": {"pad": "." * size}}


def test_temporary_queries_are_counted_together_and_apart_from_registered_ones(server):
    server.send(edge(1, 2))
    with ExitStack() as sockets:
        for _ in range(LIMITS["temporary-queries"]):
            sockets.enter_context(server.subscribe_to({"query": EDGES})).snapshot()
        server.register("q", EDGES)
        server.register("r", TWO_HOPS)
        with server.subscribe_to({"query": EDGES}) as refused:
            assert "--max-temporary-queries" in refused.frame()["message"]
        for path, body in ONE_OFF.items():
            problem(server.http.post(path, json=body), 429, "too_many_queries")
        assert len(server.rows("q")) == 1
    eventually(lambda: held(server) == (0, 0))
    for path, body in ONE_OFF.items():
        assert server.http.post(path, json=body).is_success


def test_a_loud_socket_pushes_nothing_out_of_the_history_and_keeps_nothing_once_sent(server):
    server.register("q", EDGES)
    first = server.status()["seq"]
    with server.subscribe_to(padded(f"{EDGES} RETURN b, $pad AS pad", 500_000)) as loud:
        loud.snapshot()
        for number in range(30):  # Together, these are over the history and the readers' memory.
            seq = server.send(*(edge(number, dst) for dst in range(5)))
            assert len(loud.changes(through=seq)) == 5
    assert len(server.call("GET", "/v1/queries/q/changes", after=first)["changes"]) == 150


def test_a_socket_that_falls_too_far_behind_is_told_so_after_whole_steps(server):
    with server.subscribe_to(
        padded(f"{EDGES} RETURN b, $pad AS pad", 500_000), max_queue=1
    ) as slow:
        slow.snapshot()
        first = server.status()["seq"]
        for number in range(40):
            server.send(*(edge(number, dst) for dst in range(5)))
        changes, error = slow.until_error()
    assert "--max-reader-mib" in error["message"]
    assert [change["seq"] - first for change in changes] == list(range(1, len(changes) + 1))


def test_sockets_that_grow_in_one_batch_stay_within_their_joint_memory(server):
    text = f"{EDGES} RETURN DISTINCT b.id + $pad AS grown, $number AS number"
    server.register("twin", text, params={"pad": "." * 10_000, "number": 0})
    with ExitStack() as stack:
        sockets = []
        for number in range(LIMITS["temporary-queries"]):
            definition = {"query": text, "params": {"pad": "." * 10_000, "number": number}}
            sockets.append(stack.enter_context(server.subscribe_to(definition)))
            sockets[-1].snapshot()
        server.send(*fan(350))  # Each is within --max-query-mib.
        assert held(server)[1] <= LIMITS["reader-mib"] * MIB
        assert server.call("GET", "/v1/queries/twin")["status"] == "running"
        assert "--max-reader-mib" in sockets[-1].until_error()[1]["message"]


def test_builds_of_readers_hold_up_no_registration_and_end_with_their_clients(server):
    server.send(*clique(40))
    with ExitStack() as requests:
        for path in ["/v1/match", "/console/trial?limit=1"] * 3:
            requests.enter_context(unread_request(server, path, {"query": ENDLESS}))
        eventually(lambda: held(server)[0] == 6)
        assert server.register("q", EDGES)["status"] == "running"
        assert held(server)[0] == 6
    eventually(lambda: held(server) == (0, 0))  # Long before --pin-seconds.


@pytest.mark.parametrize("is_paged", [False, True])
def test_an_answer_of_large_rows_is_cut_short(server, is_paged):
    server.send(*fan(1001))
    definition = padded(f"{EDGES} RETURN b, $pad AS pad", 1_000_000)
    with growth_in_mib(server) as growth:
        page = server.call("POST", "/v1/match", definition, limit=1_000_000, paged=is_paged)
        assert growth() < 3 * LIMITS["reader-mib"]
    assert page["truncated"]
    assert 1 < len(page["rows"]) <= (9 if is_paged else LIMITS["query-mib"] + 2)


def test_answers_that_nobody_takes_are_bounded_together(server):
    server.send(*fan(100))
    server.register("q", **padded(f"{EDGES} RETURN b, $pad AS pad", 1_000_000))
    with ExitStack() as requests, growth_in_mib(server) as growth:
        statuses = set()
        for _ in range(20):
            connection = requests.enter_context(unread_request(server, "/v1/queries/q/results"))
            statuses.add(connection.recv(12))
        assert statuses == {b"HTTP/1.1 200", b"HTTP/1.1 429"}
        assert growth() < 3 * LIMITS["reader-mib"]
        server.register("r", EDGES)
        assert len(server.rows("r")) == 100


def test_the_counts_of_on_enter_are_bounded(server):
    server.send(*fan(100))
    server.register("q", **padded(f"{EDGES} RETURN b.id + $pad AS key", 900_000))
    with server.subscribe("q", "after=now&on=enter") as subscriber:
        _, error = subscriber.until_error()
    assert "--max-reader-mib" in error["message"]
    with server.subscribe("q") as subscriber:
        assert len(subscriber.snapshot()) == 100


def test_a_crowd_whose_copies_of_a_result_would_not_fit_reads_it_in_turn(server):
    server.send(*fan(100))
    server.register("q", **padded(f"{EDGES} RETURN DISTINCT b.id + $pad AS text", 80_000))
    with ThreadPoolExecutor(24) as pool:
        asked = pool.map(lambda _: server.call("GET", "/v1/queries/q/results", limit=1), range(48))
        assert {len(answer["rows"]) for answer in asked} == {1}


def test_a_body_that_would_be_too_large_once_parsed_is_refused_unparsed(server):
    server.register("q", EDGES)
    body = b'{"a": [%b[]], "b": 1}' % (b"[]," * 1_000_000)
    headers = {"Content-Type": "application/json"}
    refused = server.http.post("/v1/queries/q/witness", content=body, headers=headers)
    assert "--max-reader-mib" in problem(refused, 422, "query_too_large")["detail"]


@pytest.mark.parametrize("field", ["key", "sinks"])
def test_a_definition_with_many_errors_costs_no_more_than_one_with_few(server, field):
    with growth_in_mib(server) as growth:
        refused = server.http.post("/v1/match", json={"query": EDGES, field: [1] * 250_000})
        assert f"{field}.0" in problem(refused, 422, "invalid_query")["detail"]
        assert growth() < LIMITS["reader-mib"]
