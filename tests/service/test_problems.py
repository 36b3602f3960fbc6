"""Problems on a server: in its status, its descriptions, its metrics and its log."""

import logging
import re
import sqlite3
import time
from contextlib import closing

from fyke import EventBatch, ProblemCode
from fyke_server.config.settings import Settings
from fyke_server.graph.commands import Register
from fyke_server.graph.problems import MOST_OF_A_CODE, ProblemLog, folded, merged
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.progress import ShardCheckpoint
from fyke_server.hosts.cluster.registry import Placement
from fyke_server.hosts.cluster.replica_state import ReplicaState, encode
from fyke_server.statuses import Finding, ProblemStatus
from fyke_server.storage.folder import LOG_NAME
from fyke_server.storage.ledger import Delivery
from fyke_server.storage.snapshots import FolderSnapshots
from tests.service.samples import EDGES, TWO_HOPS, edge, fan
from tests.service.test_monitoring import logged, watched  # noqa: F401
from tests.support.forked import serving
from tests.support.manual import DOCS, check_page
from tests.support.metrics import scrape
from tests.support.server import eventually

RATIO = "MATCH (a)-[t]->(b) WHERE t.amount / t.parts > 5 RETURN a"
BAD = edge("ann", "bob", props={"amount": 70, "parts": 0})
# Three requests. All but the first edge are late, and the second has a time in seconds.
ARRIVALS = [
    [edge(1, 2, ts=1_700_000_000_000), edge(1, 3, ts=1_700_000_000)],
    [edge(1, 4, ts=1_600_000_000_000)],
    [edge(1, 5, ts=1_600_000_000_000)],
]


def codes(described):
    return [problem["code"] for problem in described["problems"]]


def finding(key, code="out_of_order", count=1, seq=1, message="it is so"):
    problem = ProblemStatus(code=code, count=count, message=message, last_seq=seq)
    return Finding(key, None, problem)


def test_the_page_has_every_code_and_its_examples_work(tmp_path):
    rows = re.findall(r"^\| `([a-z_]+)` \| (yes)? ?\|", (DOCS / "problems.md").read_text(), re.M)
    assert sorted(rows) == sorted((code, "yes" * code.spoils_results) for code in ProblemCode)
    with serving(tmp_path) as server:
        check_page("problems.md", server)


def test_a_named_graphs_problem_is_logged_unasked_and_shown_until_its_query_goes(tmp_path):
    with serving(tmp_path, "--log-format", "json") as server:
        server.call("PUT", "/v1/graphs/acme/queries/ratio", {"query": RATIO})
        server.call("POST", "/v1/graphs/acme/events", [edge("x", "y"), BAD, edge("y", "z")])
        (line,) = eventually(lambda: logged(server, "problem"))
        assert (line["level"], line["graph"], line["query"]) == ("warning", "acme", "ratio")

        (problem,) = server.call("GET", "/v1/graphs/acme/status")["problems"]
        assert list(problem) == ["code", "count", "message", "last_seq"]
        assert problem["code"] == line["code"] == "failed_evaluations"
        assert problem["message"] in line["message"]
        described = server.call("GET", "/v1/graphs/acme/queries/ratio")
        assert described["problems"] == [problem]
        assert problem["count"] == described["failed_evaluations"]
        assert scrape(server)["fyke_problems", "failed_evaluations", "acme", "ratio"] >= 1
        assert server.status()["problems"] == []
        assert len(logged(server, "problem")) == 1

        server.call("DELETE", "/v1/graphs/acme/queries/ratio")
        eventually(lambda: logged(server, "problem_cleared"))
        assert server.call("GET", "/v1/graphs/acme/status")["problems"] == []
        assert [key for key in scrape(server) if key[0] == "fyke_problems"] == []


def test_a_description_has_the_warnings_and_mismatches_that_later_data_shows(tmp_path):
    with serving(tmp_path) as server:
        server.register("q", "MATCH ()-[t:PAYD]->() WHERE t.mcc = 742")
        server.send(edge("a", "b", type="PAID", props={"mcc": "0742"}))
        described = server.call("GET", "/v1/queries/q")
        assert described["warnings"] == [
            "the graph has never held the edge type PAYD; did you mean PAID?"
        ]
        assert codes(described) == codes(server.status()) == ["mismatched_kinds"]
        server.send(edge("a", "b", type="PAYD", props={"mcc": 742}))
        described = server.call("GET", "/v1/queries/q")
        assert described["warnings"] == codes(described) == codes(server.status()) == []


def test_a_readers_query_has_its_problems_in_its_answer_and_not_in_the_status(server):
    server.send(BAD)
    assert "problems" not in server.call("POST", "/v1/match", {"query": EDGES})
    for paged in (False, True):
        answer = server.call("POST", "/v1/match", {"query": RATIO}, paged=paged)
        assert codes(answer) == ["failed_evaluations"]
    with server.subscribe_to({"query": RATIO}) as subscriber:
        assert subscriber.snapshot() == []
        assert "failed_evaluations" not in codes(server.status())


def test_a_suspension_and_a_failing_sink_outlast_a_restart_and_clear_when_mended(watched, receiver):  # noqa: F811
    server, receiver.status = watched, 500
    server.register("edges", EDGES, sinks=["cases"])
    server.register("runaway", TWO_HOPS)
    server.send(*fan(6), edge("top", "hub"))
    for _ in range(2):
        eventually(lambda: codes(server.status()) == ["query_suspended", "sink_failing"])
        described = server.call("GET", "/v1/queries/runaway")
        suspension, sink = server.status()["problems"]
        assert described["problems"] == [suspension]
        assert described["reason"] in suspension["message"]
        assert "'cases'" in sink["message"]
        assert "hidden-path" not in sink["message"]
        server.restart()
    receiver.status = 200
    server.register("runaway", TWO_HOPS)
    eventually(lambda: server.status()["problems"] == [])


def test_a_restart_raises_again_only_what_came_in_the_last_hour(tmp_path):
    def counts():
        return {each["code"]: each["count"] for each in server.status()["problems"]}

    with serving(tmp_path) as server:
        server.register("q", EDGES, window="1h")
        for events in ARRIVALS:
            server.send(*events)
        assert counts() == {"times_in_seconds": 1, "late_for_window": 3}
        server.kill()
        with closing(sqlite3.connect(tmp_path / LOG_NAME)) as log, log:
            log.execute("UPDATE entries SET time = time - 3601 WHERE position <= 2")
        server.start()
        assert counts() == {"late_for_window": 2}
        assert server.call("GET", "/v1/queries/q")["late_edges"] == 3


def test_so_does_a_members_replay(tmp_path):
    register = Register("q", "id", {"query": EDGES, "window": "1h"}, may_replace=True)
    batches = (Delivery(EventBatch.from_objects(events)) for events in ARRIVALS)
    contents = map(encode, [register, *batches])
    messages = [
        framing.Message(framing.new_ticket(), content, end, end, time.time() - 3601 * (end <= 2))
        for end, content in enumerate(contents, 1)
    ]
    state = ReplicaState(FolderSnapshots(tmp_path), Settings(), Placement((0,)), 0)
    state.adopt(0, ShardCheckpoint())
    with closing(state.log):
        state.apply(messages)
    engine = state.machine.engine
    ((problem,),) = engine.queries.problems().values()
    assert not engine.problems.current()
    assert (problem.code, problem.count) == ("late_for_window", 2)


def test_the_log_is_reminded_slowly_and_not_flooded_by_what_comes_and_goes(caplog):
    seconds = 0
    log, present = ProblemLog("default", lambda: seconds), [finding("a", message="one\nline")]
    caplog.set_level(logging.INFO, "fyke_server.graph.problems")
    for seconds in range(1300):  # noqa: B007
        log.update(present)
    assert caplog.messages == 3 * [r"problem (out_of_order, 1): one\nline"]
    caplog.clear()
    for seconds in range(1300, 1420):
        log.update(present * (seconds % 2))
    events = [record.event for record in caplog.records]
    assert events == ["problem_cleared", *2 * ["problem", "problem_cleared"]]


def test_members_findings_are_merged_and_a_long_list_is_folded():
    replicas = [finding("a", count=5, seq=9), finding("a", count=4, seq=7), finding("b")]
    assert merged(replicas) == [replicas[0], replicas[2]]
    many = [finding(f"q{number}", count=2) for number in range(1000)]
    first, *kept = folded([*many, finding("z", "failed_evaluations")])
    assert first.problem.code == "failed_evaluations"
    assert len(kept) == MOST_OF_A_CODE + 1
    assert sum(each.problem.count for each in kept) == 2000
