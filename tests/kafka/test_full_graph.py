"""A graph at --max-graph-mib frees itself for the records that wait, at the least cost to them."""

import time
from contextlib import closing

import pytest

from fyke import EventBatch
from fyke.problems import Problems
from fyke_server.graph.service import Service
from fyke_server.hosts.ticker import Ticker
from fyke_server.storage.ledger import Delivery
from tests.kafka.topics import ballast, source
from tests.service.samples import EDGES, TWO_HOPS, edge, problem
from tests.support.forked import serving
from tests.support.machines import recovered, register, retain
from tests.support.server import eventually

MINUTE, HOUR = 60_000, 3_600_000
FLAGS = ["--max-graph-mib", "2", "--tick", "50ms"]


class FullGraph:
    """In the place of its service, with a ticker whose wall clock is given."""

    def __init__(self, state, retention, events, window=None):
        self.state, self._proposer = state, self
        self.engine, self.problems, self.ticker = state.engine, Problems(), Ticker()
        retain(state, retention)
        register(state, "q", EDGES, window=window)
        state.deliver([Delivery(EventBatch.from_objects(events))])
        assert self.is_full()

    def is_full(self):
        self.state.measure()
        return self.state.is_full

    async def read(self, function):
        return function(self.state)

    async def propose(self, command):
        return self.state.submit(command)

    prune = Service.prune

    def counts(self):
        return {problem.code: problem.count for problem in self.problems.current()}

    async def deliver(self, delivery):
        return self.state.deliver([delivery])[0]

    async def wait(self, first_ts, now):
        for _ in range(20):
            await self.ticker.make_room("default", self, first_ts, now)


@pytest.fixture
def state(tmp_path):
    with closing((state := recovered(tmp_path, max_graph_mib=2)).log):
        yield state


async def test_the_clock_goes_to_the_first_event_that_waits_if_that_makes_room(state):
    graph = FullGraph(state, {"*": "1h"}, [*ballast([0] * 300), edge(1, 2, ts=30 * MINUTE)])
    await graph.wait(first_ts=HOUR, now=100 * HOUR)
    assert (graph.is_full(), graph.engine.clock, graph.engine.queries.count("q")) == (
        False,
        HOUR,
        1,
    )


@pytest.mark.parametrize("first_ts", [None, 0, 30 * MINUTE])
@pytest.mark.parametrize("window", ["5m", {"PAID": "5m"}])
async def test_edges_outside_all_windows_go_by_the_wall_and_the_clock_stays(
    state, first_ts, window
):
    recent = edge(1, 2, ts=26 * MINUTE, type="PAID"), edge(1, 3, ts=30 * MINUTE, type="PAID")
    graph = FullGraph(state, {"*": "1h"}, [*ballast([0] * 300), *recent], window)
    await graph.wait(first_ts, now=HOUR - 1)
    assert graph.engine.graph.statistics().edges == 302
    await graph.wait(first_ts, now=100 * HOUR)
    assert (graph.is_full(), graph.engine.clock) == (False, 30 * MINUTE)
    assert (graph.engine.queries.count("q"), graph.engine.retention) == (2, {"*": "1h"})


async def test_a_query_with_no_window_is_warned_of_edges_that_go_early(state):
    graph = FullGraph(state, {"*": "1h"}, [*ballast([0] * 300), edge(1, 2, ts=30 * MINUTE)])
    await graph.wait(first_ts=30 * MINUTE, now=100 * HOUR)
    assert not graph.is_full()
    assert graph.counts() == {"retention_forced": 300}


async def test_windows_that_do_not_fit_expire_as_little_as_needed_with_a_warning(state):
    events = [*ballast([0] * 300), edge(1, 2, ts=20 * MINUTE), edge(1, 3, ts=30 * MINUTE)]
    graph = FullGraph(state, {"*": "2h"}, events, window="40m")
    await graph.wait(first_ts=30 * MINUTE, now=HOUR)
    assert (graph.is_full(), graph.engine.clock, graph.counts()) == (True, 30 * MINUTE, {})
    await graph.wait(first_ts=30 * MINUTE, now=100 * HOUR)
    assert (graph.is_full(), graph.engine.clock, graph.engine.queries.count("q")) == (
        False,
        40 * MINUTE,
        2,
    )
    assert graph.counts() == {"clock_forced": 2}


async def test_the_clock_does_not_run_away_in_a_graph_that_nothing_can_free(state):
    timeless = [event | {"ts": None} for event in ballast([0] * 300)]
    graph = FullGraph(state, {"*": "1h"}, [*timeless, edge(1, 2, ts=0)], window="8m")
    for hours in range(100, 110):
        await graph.wait(first_ts=0, now=hours * HOUR)
    assert (graph.is_full(), graph.engine.clock) == (True, 8 * MINUTE)


async def test_a_waiting_event_from_the_future_does_not_move_the_clock(state):
    graph = FullGraph(state, {"*": "1h"}, [*ballast([0] * 300), edge(1, 2, ts=30 * MINUTE)])
    await graph.wait(first_ts=10 * HOUR, now=HOUR)
    assert (graph.is_full(), graph.engine.clock, graph.engine.queries.count("q")) == (
        False,
        30 * MINUTE,
        1,
    )


def test_a_source_goes_on_and_its_records_match_within_their_window(kafka, tmp_path):
    topic, start = kafka.topic(), time.time_ns() // 10**6 - 100 * HOUR
    kafka.produce(topic, ballast(range(start, start + 900 * 1000, 1000)))
    with serving(tmp_path) as server:
        server.register("q", TWO_HOPS, window="10s")
        server.restart("--kafka", kafka.address, "--topic", topic, "--retain", "1h", *FLAGS)
        eventually(lambda: source(server)["lag"] == 0)
        query = server.call("GET", "/v1/queries/q")
        assert (query["added"], query["late_edges"]) == (899, 0)
        assert "has reached its limit" in server.output
        assert "its clock moves past" not in server.output
        server.restart()
        assert server.call("GET", "/v1/queries/q")["added"] == 899


def test_a_graph_that_is_filled_over_http_frees_itself(tmp_path):
    with serving(tmp_path, "--retain", "2s", *FLAGS) as server:
        server.send(*ballast([time.time_ns() // 10**6 + 1000] * 300))
        problem(server.http.post("/v1/events", json=edge(1, 2)), 503, "graph_full")
        eventually(lambda: server.http.post("/v1/events", json=edge(1, 2)).is_success)
        assert server.status()["edges"] == 1
