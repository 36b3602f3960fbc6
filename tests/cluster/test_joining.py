"""Who may join a cluster, when its log is trimmed, and how a single server's data gets there."""

import json
import subprocess

import msgspec

from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.registry import FORMAT, Identity
from tests.service.samples import EDGES, edge, net, problem
from tests.support.cluster import Cluster
from tests.support.forked import EAGER, run_command, serving
from tests.support.server import FYKE, clean_environment, eventually, refusal


def refused(cluster, tmp_path, *flags, env=None):
    return refusal("--port", 0, "--data", tmp_path / "refused", *cluster.joining, *flags, env=env)


def test_a_member_of_another_format_says_why_it_does_not_join(real_kafka, tmp_path):
    cluster = Cluster(real_kafka, tmp_path)
    registry, producer = (
        real_kafka.topic(name=f"fyke.{cluster.name}.registry"),
        real_kafka.producer(),
    )
    for key, value in framing.split(msgspec.json.encode(Identity("id", "9.9.9.9.9", 6, 5)), 1000):
        producer.produce(registry, value, key)
    producer.flush()
    assert f"has format 9.9.9.9.9, and this fyke has {FORMAT};" in refused(cluster, tmp_path)


def test_the_log_is_trimmed_only_while_every_member_reads_the_snapshots(real_kafka, tmp_path):
    shared = ["--snapshots", (tmp_path / "shared").as_uri()]
    with Cluster(
        real_kafka, tmp_path, "--snapshot-mib", "0.001", shards=2, env={EAGER: "1"}
    ) as cluster:
        log = f"fyke.{cluster.name}.log.default"

        def after_an_event(check):
            first.send(edge("a", first.status()["seq"], props={"text": "." * 2000}))
            return check()

        (first,) = cluster.add(1, *shared)
        (stranger,) = cluster.add(1, "--snapshots", str(tmp_path / "elsewhere"))
        first.register("q", EDGES)
        said = "does not have the same --snapshots"
        eventually(lambda: after_an_event(lambda: said in first.output + stranger.output))
        assert real_kafka.start_of(log) == 0
        assert "has 2 shards, and this member was given 3" in refused(
            cluster, tmp_path, "--shards", 3
        )
        cluster.forget(stranger).stop()
        eventually(lambda: after_an_event(lambda: real_kafka.start_of(log)))
        assert "snapshots that this member cannot see" in refused(cluster, tmp_path)

        rows = len(first.rows("q"))
        cluster.forget(first).stop()
        assert len(cluster.add(1, *shared)[0].rows("q")) == rows


def test_members_pass_requests_on_under_their_token(real_kafka, tmp_path):
    tokens = {"FYKE_TOKEN": "w" * 32, "FYKE_READ_TOKEN": "r" * 32}
    with Cluster(real_kafka, tmp_path, shards=2, env=tokens) as cluster:
        writer, reader = ({"Authorization": f"Bearer {own}"} for own in tokens.values())
        cluster.headers = writer
        for member in cluster.add(2):
            member.register("q", EDGES)
            assert member.http.get("/v1/queries/q/results", headers=reader).is_success
            problem(member.http.delete("/v1/queries/q", headers=reader), 403, "read_only")
            problem(
                member.http.get("/cluster/report", headers={"Authorization": ""}),
                401,
                "unauthorized",
            )
        for other in ({}, {"FYKE_TOKEN": "x" * 32}):
            assert "has another FYKE_TOKEN" in refused(cluster, tmp_path, env=other)
        copied = refused(cluster, tmp_path, "--advertise", member.url, env=tokens)
        assert f"another server answers at {member.url}" in copied


def test_a_member_with_other_flags_says_so_and_leaves_no_silent_gap(real_kafka, tmp_path):
    topic, changes = real_kafka.topic(), real_kafka.topic()
    flags = ["--topic", topic, "--changes-topic", changes]

    def records(count):
        found = [json.loads(each.value()) for each in real_kafka.committed(changes)]
        return len(found) >= count and found

    with Cluster(real_kafka, tmp_path, shards=1) as cluster:
        (first,) = cluster.add(1, *flags, "--retain", "none")
        first.register("q", EDGES)
        real_kafka.produce(topic, [edge("a", "b")])
        eventually(lambda: records(1))
        (second,) = cluster.add(1, "--retain", "30d")
        assert f"--retain is *=30d here, but none at {first.url}" in second.output
        assert f"--topic is none here, but {topic} at {first.url}" in second.output
        eventually(lambda: "sets the retention to *=30d" in first.output + second.output)
        cluster.forget(first).stop()
        cluster.settle()
        second.send(edge("a", "b", op="delete"), edge("c", "d"))
        eventually(lambda: f"does not read {topic}" in second.output)
        cluster.forget(second).stop()
        cluster.add(1, *flags)
        told = [(each["type"], each.get("row")) for each in eventually(lambda: records(3))]
    rows = {"a": "a", "b": "b"}, {"a": "c", "b": "d"}
    assert told == [("change", rows[0]), ("ended", None), ("snapshot", rows[1])]


def test_a_cluster_goes_on_where_a_single_server_stopped(real_kafka, tmp_path):
    topic, changes_topic, data = real_kafka.topic(), real_kafka.topic(), tmp_path / "single"
    flags = ["--topic", topic, "--changes-topic", changes_topic]
    request = {"json": edge("a", "b"), "headers": {"Idempotency-Key": "first"}}
    cluster = Cluster(
        real_kafka, tmp_path, *flags, "--snapshots", str(tmp_path / "shared"), shards=2
    )

    def migrate():
        command = [FYKE, "migrate", "--data", data, *cluster.joining, *cluster.flags[-2:]]
        return subprocess.run(command, env=clean_environment(), capture_output=True, text=True)

    with serving(data, "--kafka", real_kafka.address, *flags) as server:
        query_id = server.register("q", EDGES)["query_id"]
        server.http.post("/v1/events", **request)
        server.call("POST", "/v1/graphs/acme/events", [edge(1, 2), edge(2, 3)])
        real_kafka.produce(topic, [edge("b", "c"), b"no event"])
        eventually(lambda: server.status()["sources"][0]["rejected"])
        eventually(lambda: len(real_kafka.committed(changes_topic)) == 2)
        assert "is in use" in migrate().stderr
        server.stop()
    assert "fyke migrate" in refusal("--port", 0, "--data", data, *cluster.joining)
    assert migrate().stdout == (
        f"The graph default is in the cluster {cluster.name}, at seq 2.\n"
        f"The graph acme is in the cluster {cluster.name}, at seq 2.\n"
    )
    assert "already" in migrate().stderr

    real_kafka.produce(topic, [edge("c", "d")])
    with cluster:
        member, _ = cluster.add(2)
        with member.subscribe("q", f"after=0&query_id={query_id}") as subscriber:
            changes = subscriber.changes(through=3)
        assert [change["row"]["b"] for change in changes] == ["b", "c", "d"]
        assert member.http.post("/v1/events", **request).json() == {"accepted": 1, "seq": 1}
        assert member.call("GET", "/v1/graphs/acme/status")["edges"] == 2
        assert member.call("GET", "/v1/rejected")["total"] == 1
        eventually(lambda: len(real_kafka.committed(changes_topic)) >= 3)
        records = [json.loads(each.value()) for each in real_kafka.committed(changes_topic)]
        assert (len(records), net(records)) == (3, net(changes))


def test_a_migration_s_changes_topic_is_told_of_a_member_that_lacks_it(real_kafka, tmp_path):
    changes, data = real_kafka.topic(), tmp_path / "single"
    with serving(data, "--kafka", real_kafka.address, "--changes-topic", changes) as server:
        server.register("q", EDGES)
        server.stop()
    with Cluster(real_kafka, tmp_path, "--snapshots", str(tmp_path / "all"), shards=2) as cluster:
        run_command("migrate", "--data", data, *cluster.joining, *cluster.flags).check_returncode()
        assert real_kafka.topics().get(f"fyke.{cluster.name}.outbox.--changes-topic") == 2
        assert cluster.forget(cluster.add()[0]).stop() == 0
        cluster.add(1, "--changes-topic", changes)
        first, *_ = eventually(lambda: real_kafka.committed(changes))
        assert json.loads(first.value())["type"] == "ended"
