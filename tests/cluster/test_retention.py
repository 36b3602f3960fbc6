"""A cluster has one retention, whatever its members' flags."""

from contextlib import closing

import msgspec

from fyke import EventBatch
from fyke_server.config.settings import Settings
from fyke_server.graph.commands import Prune, Register, Retain
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.registry import Identity, Placement, Registry, Retention
from fyke_server.hosts.cluster.replica_state import ReplicaState, encode
from fyke_server.storage.ledger import Delivery
from fyke_server.storage.snapshots import FolderSnapshots
from tests.service.samples import EDGES, edge
from tests.support.cluster import Cluster
from tests.support.forked import refusal, run_command, serving

HOUR, NOON = 3_600_000, 1_700_000_000_000


def edges_and_retention(member, graph):
    status = member.call("GET", f"/v1/graphs/{graph}/status")
    return status["edges"], status["retention"]


def test_no_member_s_flags_delete_edges_unless_they_say_so_twice(real_kafka, tmp_path):
    def refused(*flags):
        result = run_command(
            "serve", "--port=0", "--data", tmp_path / "no", *cluster.joining, *flags
        )
        *warnings, line = result.stderr.splitlines()
        assert result.returncode == 1
        assert ["--retain is" in each for each in warnings] == [True] * len(cluster.members)
        return line

    def written():
        names = ("registry", "log.default", "log.acme")
        return [len(real_kafka.committed(f"fyke.{cluster.name}.{name}")) for name in names]

    def send(member):
        events = [edge(1, n, ts=NOON - n * HOUR) for n in (0, 1, 2, 1000)]
        key = {"Idempotency-Key": "k"}
        return member.http.post("/v1/graphs/acme/events", json=events, headers=key).json()

    (config := tmp_path / "fyke.toml").write_text(f"version = 1\n[queries.new]\nquery = '{EDGES}'")
    with Cluster(real_kafka, tmp_path, shards=2) as cluster:
        (first,) = cluster.add(1, "--retain", "30d")
        assert send(first) == {"accepted": 4, "seq": 5, "too_old": 1}
        first.register("q", EDGES, window="10m")
        before = written()
        line = refused("--retain", "30m", "--confirm-retain", "30d", "--config", config)
        assert "would delete 2 live edges (2 in the graph 'acme')" in line
        assert "the query 'q' would lose edges" in refused("--retain", "1m", "--confirm-retain=1m")
        cluster.forget(first).stop()
        assert "would delete 2 live edges" in refused("--retain", "30m")
        assert written() == before

        (second,) = cluster.add(1)
        assert send(second) == {"accepted": 4, "seq": 5, "too_old": 1}
        second.call("PUT", "/v1/graphs/kept")
        assert edges_and_retention(second, "acme") == (3, {"*": "30d"})
        assert edges_and_retention(second, "kept") == (0, {"*": "30d"})
        (third,) = cluster.add(1, "--retain", "30m", "--confirm-retain", "30m")
        assert "--retain is" not in third.output
        second.call("PUT", "/v1/graphs/later")
        assert edges_and_retention(second, "acme") == (1, {"*": "30m"})
        assert (
            edges_and_retention(second, "later")
            == edges_and_retention(second, "default")
            == (0, {"*": "30m"})
        )


def test_a_migrated_cluster_keeps_the_server_s_retention(real_kafka, tmp_path):
    with serving(data := tmp_path / "single", "--retain", "30d") as server:
        server.send(edge(1, 2, ts=NOON - HOUR), edge(1, 3, ts=NOON))
        server.stop()
    with Cluster(real_kafka, tmp_path, "--snapshots", str(tmp_path / "all"), shards=1) as cluster:
        flags = *cluster.joining, *cluster.flags
        run_command("migrate", "--data", data, *flags).check_returncode()
        line = refusal("--port", 0, "--data", tmp_path / "refused", *flags, "--retain", "30m")
        assert "would delete 1 live edge," in line
        (member,) = cluster.add()
        member.call("PUT", "/v1/graphs/new")
        assert edges_and_retention(member, "default") == (2, {"*": "30d"})
        assert edges_and_retention(member, "new") == (0, {"*": "30d"})


def test_members_that_start_together_with_different_flags_end_with_one(real_kafka, tmp_path):
    with Cluster(real_kafka, tmp_path, shards=2) as cluster:
        cluster.members = [cluster.launch("--retain", span) for span in ("30d", "60d")]
        for number, member in enumerate(cluster.members):
            member.wait_until_ready()
            member.call("PUT", f"/v1/graphs/g{number}")
        cluster.settle()
        found = {edges_and_retention(member, graph)[1]["*"] for graph in ("default", "g0", "g1")}
        assert found in ({"30d"}, {"60d"})


def test_of_two_members_that_change_the_retention_at_once_the_first_counts():
    claims = [Retention(1, {"*": "1d"}), Retention(2, {"*": "2d"}), Retention(2, {"*": "3d"})]
    registry = Registry(None, Settings(), None).apply([Identity.new(Settings()), *claims])
    assert registry.retention == claims[1]


def test_the_replay_deletes_only_for_an_entry_that_may(tmp_path):
    def after(entry):
        content = entry if isinstance(entry, bytes) else encode(entry)
        end = state.log.offset + 1
        state.apply([framing.Message(framing.new_ticket(), content, end, end, 0)])
        codes = [problem.code for problem in engine.problems.current()]
        return engine.graph.statistics().edges, engine.retention["*"], "retention_refused" in codes

    state = ReplicaState(FolderSnapshots(tmp_path), Settings(), Placement((0,)), 0)
    engine = state.machine.engine
    events = EventBatch.from_objects(edge(1, n, ts=NOON - n * HOUR) for n in range(5))
    with closing(state.log):
        after(Retain({"*": "1d"}, may_delete=False))
        after(Register("q", "id", {"query": EDGES, "window": "2h"}, may_replace=True))
        assert after(Delivery(events)) == (5, "1d", False)
        assert after(Retain({"*": "4h"}, may_delete=False)) == (5, "1d", True)
        assert after(Retain({"*": "1h"}, may_delete=True)) == (5, "1d", True)
        assert after(Retain({"*": "9h"}, may_delete=False)) == (5, "9h", False)
        assert after(Prune({"*": "4h"}, {"*": "1d"})) == (5, "9h", False)
        assert after(Prune({"*": "1h"}, {"*": "9h"})) == (5, "9h", False)
        assert after(Prune({"*": "4h"}, {"*": "9h"})) == (4, "9h", False)
        released = msgspec.json.encode({"type": "Retain", "retention": {"*": "3h"}})
        assert after(released) == (3, "3h", False)
