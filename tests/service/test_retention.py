"""A server's retention outlasts a forgotten flag and a mistyped one."""

import time
from contextlib import closing

import pytest

from fyke import Engine, EventBatch
from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.graph.commands import Prune
from fyke_server.graph.retention import RetentionChange
from fyke_server.storage.ledger import Delivery, Idempotency, Receipt
from fyke_server.storage.log import SqliteLog
from tests.cli.commands import invoked
from tests.service.samples import EDGES, edge
from tests.support.forked import refusal, serving
from tests.support.machines import recovered, register, retain
from tests.support.receiver import SECRET

HOUR, DAY = 3_600_000, 86_400_000
NOON = 1_700_000_000_000


@pytest.fixture
def state(tmp_path):
    with closing((state := recovered(tmp_path)).log):
        yield state


def delivery(*events, key=None):
    return Delivery(EventBatch.from_objects(events), key and Idempotency(key, b""))


def restart(server, *flags, env=None):
    server.kill()
    server.flags, server.env = flags, env
    server.start()


def standing(server, graph="default"):
    status = server.call("GET", f"/v1/graphs/{graph}/status")
    return status["seq"], status["edges"], status["retention"]


def test_a_retention_lasts_until_it_is_changed_and_new_graphs_get_it(tmp_path):
    kept = {"*": "30d", "LOGIN": "1d"}
    with serving(tmp_path, "--retain", "30d", "--retain", "LOGIN=24h") as server:
        for name in ("half-made", "copied"):
            (tmp_path / "graphs" / name).mkdir(parents=True)
        with closing((copied := recovered(tmp_path / "graphs" / "copied")).log):
            retain(copied, {"*": "90d"})
        restart(server, env={"FYKE_RETAIN": ""})
        server.call("POST", "/v1/graphs/acme/events", edge(1, 2))
        assert standing(server) == standing(server, "half-made") == (1, 0, kept)
        assert standing(server, "acme") == (2, 1, kept)
        assert standing(server, "copied") == (1, 0, {"*": "90d"})
        assert "the graph 'copied' keeps its retention of *=90d" in server.output
        long = server.http.put("/v1/graphs/no/queries/q", json={"query": EDGES, "window": "40d"})
        assert (long.status_code, server.http.get("/v1/graphs/no/status").status_code) == (422, 404)

        restart(server, "--retain", "PAID=90d")
        assert standing(server, "acme") == (3, 1, {"PAID": "90d"})
        assert "sets the retention to PAID=90d; it was *=30d, LOGIN=1d" in server.output
        restart(server, env={"FYKE_RETAIN": "none"})
        assert (standing(server), standing(server, "acme")) == ((3, 0, {}), (4, 1, {}))


def test_a_start_that_would_delete_edges_says_how_many_and_changes_nothing(tmp_path, receiver):
    def logs():
        found = []
        for path in sorted(data.rglob("log.sqlite")):
            with closing(SqliteLog(path, read_only=True)) as log:
                found.append(list(log.db.execute("").connection.iterdump()))
        return found

    data, hooked, other = tmp_path / "data", tmp_path / "hooked.toml", tmp_path / "other.toml"
    query = "query = 'MATCH (a:Never)'"
    sink = f"[sinks.s]\nurl = '{receiver.url}'\nsecret = '{SECRET}'\n"
    hooked.write_text(f"version = 1\n{sink}[queries.q]\nsinks = ['s']\n{query}")
    other.write_text(f"version = 1\n[queries.new]\n{query}")
    with serving(data, "--retain", "30d", "--config", str(hooked)) as server:
        server.send(edge(1, 2, ts=NOON - DAY), edge(1, 3, ts=NOON), edge(1, 4))
        events = [edge(1, n, ts=NOON - n * HOUR) for n in range(3)]
        server.call("POST", "/v1/graphs/acme/events", events)
        server.kill()
        before = logs()
        line = refusal("--port", 0, "--data", data, "--retain", "30m", "--config", other)
        assert "--retain 30m would delete 3 live edges (2 in the graph 'acme', 1 in" in line
        assert line.endswith("(*=30d), or to delete them, add --confirm-retain 30m")
        assert logs() == before

        restart(server, "--retain", "30m", env={"FYKE_CONFIRM_RETAIN": "1800s"})
        assert (standing(server)[1:], standing(server, "acme")[1]) == ((2, {"*": "30m"}), 1)


def lost(state, retention, confirmed=None, tick_ms=None):
    """The line that refuses a start, if one does."""
    settings = Settings(retention=retention, confirmed_retention=confirmed, tick_ms=tick_ms)
    change = RetentionChange(settings)
    try:
        change.check("default", state.engine, state.queries, {})
        change.check_confirmed()
    except ServeError as error:
        return str(error)
    return None


def test_only_the_whole_new_value_confirms_and_only_a_loss_needs_that(state):
    retain(state, {"*": "30d", "AUDIT": "400d"})
    audit = edge(1, 2, ts=NOON - 100 * DAY, type="AUDIT")
    state.deliver([delivery(audit, edge(1, 3, ts=NOON - DAY), edge(1, 4, ts=NOON))])
    for harmless in ({"AUDIT": "400d", "*": "720h"}, {"*": "2d", "AUDIT": "101d"}, {"X": "1s"}, {}):
        assert lost(state, harmless) is lost(state, harmless, {"*": "1s"}) is None
    assert "delete 1 live edge," in lost(state, {"*": "30d"})
    new = {"*": "1h", "AUDIT": "1d"}
    for stale in ({"*": "1h"}, {"*": "30d", "AUDIT": "400d"}, new | {"X": "1d"}, {}):
        assert "--confirm-retain 1h --confirm-retain AUDIT=1d in place" in lost(state, new, stale)
    assert lost(state, new, {"AUDIT": "24h", "*": "60m"}) is None


def test_with_ticks_the_loss_is_counted_by_the_wall_s_clock(state):
    now = time.time_ns() // 10**6
    retain(state, {"*": "30d"})
    state.deliver([delivery(*(edge(1, n, ts=now - 29 * DAY + n) for n in range(3)))])
    assert lost(state, {"*": "30m"}) is None
    assert "delete 3 live edges" in lost(state, {"*": "30m"}, tick_ms=1000)
    retain(state, {"*": "1d"})  # The first tick would delete them under this one too.
    assert lost(state, {"*": "30m"}, tick_ms=1000) is None


def test_a_configured_window_is_held_to_the_retention_that_is_kept(state, tmp_path):
    retain(state, {"*": "1h"})
    state.log.close()
    queries = f"[queries.a]\nquery = '{EDGES}'\n[queries.b]\nquery = '{EDGES}'\nwindow = '1d'"
    (config := tmp_path / "fyke.toml").write_text(f"version = 1\n{queries}")
    line = refusal("--port", 0, "--data", tmp_path, "--config", config)
    assert "queries.b: the window of 1d is longer than the retention of 1h, which an" in line
    with closing((again := recovered(tmp_path)).log):
        assert again.queries.names() == []


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (["none", "PAID=1d"], "goes alone"),
        (["PAID=none"], "name only the others"),
        (["none", "1d"], "both none and 1d"),
        (["never"], "is no duration"),
    ],
)
def test_none_stands_alone(values, said):
    result = invoked("serve", *(f"--retain={value}" for value in values))
    assert (result.exit_code, said in result.output) == (2, True)


def test_pruning_is_one_entry_that_leaves_the_retention(state, tmp_path):
    retain(state, {"*": "1d"})
    register(state, "q", EDGES)
    state.deliver([delivery(*(edge(1, n, ts=NOON - n * HOUR) for n in range(5)))])
    position = state.log.last_position()
    prune = Prune({"*": "2h"}, {"*": "1d"})
    assert [state.submit(prune).is_applied for _ in range(2)] == [True, False]
    assert state.engine.graph.statistics().edges == 2
    state.deliver([delivery(edge(1, 9, ts=NOON - 9 * HOUR))])
    assert state.log.last_position() == position + 2
    state.log.close()
    with closing((again := recovered(tmp_path)).log):
        for engine in (state.engine, again.engine):
            assert (engine.seq, engine.retention, engine.queries.count("q")) == (9, {"*": "1d"}, 3)


def test_each_delivery_of_a_group_is_told_of_its_own_old_edges(state):
    retain(state, {"*": "1h"})
    old = [edge(1, n, ts=NOON - HOUR) for n in range(2)]
    late = delivery(*old, edge(2, 3, ts=NOON - HOUR + 1), key="late")
    outcomes = state.deliver([delivery(*old), delivery(edge(1, 2, ts=NOON)), late, late])
    assert outcomes == [Receipt(2, 3, 0), Receipt(1, 4, 0), Receipt(3, 7, 2), Receipt(3, 7, 2)]


def test_the_answer_counts_old_edges_and_a_retry_gets_it_again(tmp_path):
    def send():
        events = [edge(1, 2, ts=NOON), edge(1, 3, ts=NOON - DAY), edge(1, 4)]
        return server.http.post("/v1/events", json=events, headers={"Idempotency-Key": "k"}).json()

    with serving(tmp_path, "--retain", "1h") as server:
        assert send() == {"accepted": 3, "seq": 4, "too_old": 1}
        restart(server, "--retain", "none")
        assert send() == {"accepted": 3, "seq": 4, "too_old": 1}


def unknown_types(engine):
    problems = engine.problems.current()
    return [each.message for each in problems if each.code == "unknown_retained_type"]


def test_a_retained_type_is_a_problem_until_the_graph_has_held_it():
    engine, restored = Engine(), Engine()
    engine.retain({"*": "30d", "Paid": "1d", "LOGIN": "1h"})
    assert len(unknown_types(engine)) == 2
    engine.apply([edge(1, 2, type="PAID"), edge(1, 2, type="LOGIN")])
    engine.apply(edge(1, 2, type="LOGIN", op="delete"))
    (message,) = unknown_types(engine)
    assert "the type 'Paid', which the graph has never held; it has 'PAID'" in message
    with closing(engine.save()) as reader:
        restored.restore(reader.read() for _ in iter(lambda: reader.done, True))
    assert unknown_types(restored) == [message]
    restored.apply(edge(1, 2, type="Paid"))
    engine.retain({"PAID": "1d", "LOGIN": "1h"})
    assert unknown_types(engine) == unknown_types(restored) == []
