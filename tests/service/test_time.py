"""The server's retention and its ticker."""

import time
from contextlib import closing

import pytest

from fyke import EventBatch
from fyke_server.hosts.ticker import Ticker
from fyke_server.storage.ledger import Delivery
from tests.cli.commands import failure
from tests.service.samples import EDGES, edge, problem
from tests.support.forked import serving
from tests.support.machines import recovered, retain
from tests.support.server import eventually

HOUR = 3_600_000


def test_a_new_retention_is_one_step_and_one_that_is_too_short_changes_nothing(tmp_path):
    def restart(*flags, env=None):
        server.kill()
        server.flags, server.env = flags, env
        server.start()
        status = server.status()
        return status["seq"], status["edges"], status["retention"]

    with serving(tmp_path) as server:
        server.register("all", EDGES)
        server.register("paid", "MATCH (a)-[:PAID]->(b)", window={"PAID": "5h"})
        server.send(edge(1, 2, ts=0), edge(1, 3, ts=0, type="PAID"), edge(1, 4, ts=3 * HOUR))
        retained = (4, 2, {"*": "2h", "PAID": "1d"})
        confirmed = {"FYKE_CONFIRM_RETAIN": "2h,PAID=1d"}
        assert restart("--retain", "2h", "--retain", "PAID=24h", env=confirmed) == retained
        changes = server.call("GET", "/v1/queries/all/changes", after=3)["changes"]
        assert [(c["seq"], c["diff"], c["row"]["b"]) for c in changes] == [(4, -1, "2")]
        response = server.http.put("/v1/queries/long", json={"query": EDGES, "window": "3h"})
        assert "retention of 2h" in problem(response, 422, "invalid_query")["detail"]

        server.kill()
        message = failure("serve", "--port", 0, "--data", tmp_path, "--retain", "1h")
        assert all(part in message for part in ("'paid'", "5h", "1h", "--retain"))
        assert restart(env={"FYKE_RETAIN": "PAID=1d,120m"}) == retained
        assert server.call("GET", "/v1/queries/all/changes", after=3)["changes"] == changes
        assert restart("--retain", "none") == (5, 2, {})


def test_ticks_expire_a_window_while_nothing_comes_and_are_replayed(tmp_path):
    with serving(tmp_path, "--tick", "20ms") as server:
        server.register("q", EDGES, window="500ms")
        seq = server.send(edge(1, 2, ts=time.time_ns() // 10**6 + 500))
        eventually(lambda: server.call("GET", "/v1/queries/q")["removed"])
        changes = server.call("GET", "/v1/queries/q/changes", after=seq)["changes"]
        assert [(change["diff"], change["expired"]) for change in changes] == [(-1, True)]
        assert server.stop() == 0
        server.flags = ()
        server.start()
        assert server.call("GET", "/v1/queries/q/changes", after=seq)["changes"] == changes


class Ticked:
    """In the place of a graph's service."""

    def __init__(self, state):
        self.state, self._ticker = state, Ticker()
        self.engine, self.problems = self.state.engine, self.state.engine.problems

    async def read(self, function):
        return function(self.state)

    async def deliver(self, delivery):
        return self.state.deliver([delivery])[0]

    async def send(self, *events):
        await self.deliver(Delivery(EventBatch.from_objects(events)))

    async def after_a_turn(self, until):
        await self._ticker.tick_if_quiet("default", self, until)
        return self.engine.seq, self.engine.clock


@pytest.fixture
def graph(tmp_path):
    with closing((state := recovered(tmp_path)).log):
        yield Ticked(state)


async def test_a_tick_needs_a_quiet_stream_and_stops_where_the_sources_are_complete(graph):
    after_a_turn = graph.after_a_turn
    assert await after_a_turn(None) == await after_a_turn(None) == (0, None)
    await graph.send(edge(1, 2, ts=1000))
    assert await after_a_turn(5000) == (1, 1000)
    assert await after_a_turn(5000) == await after_a_turn(5000) == (2, 5000)
    assert await after_a_turn(6000) == (3, 6000)


@pytest.mark.parametrize(
    ("slip_hours", "quiet_hours", "edges", "problems"),
    [(9, 0, 3, {"future_times": 3}), (-9, 0, 0, {"clock_jumped": 3}), (-9, 9, 0, {})],
)
async def test_ticks_and_a_wrong_time_zone_delete_nothing_in_silence(
    graph, slip_hours, quiet_hours, edges, problems
):
    now = time.time_ns() // 10**6
    retain(graph.state, {"*": "1h"})
    await graph.send(*(edge(1, n, ts=now + slip_hours * HOUR) for n in range(3)))
    graph.state.history.published_at -= quiet_hours * 3600
    for _ in range(2):
        await graph.after_a_turn(now + 20 * HOUR)  # As a member with a wrong clock might say.
    assert graph.engine.graph.statistics().edges == edges
    assert {problem.code: problem.count for problem in graph.problems.current()} == problems
