"""The Python client, given the members of a cluster."""

from concurrent.futures import ThreadPoolExecutor

from fyke_client import Client
from tests.service.samples import EDGES, edge
from tests.support.cluster import Cluster
from tests.support.server import PATIENCE_SECONDS, eventually

STEPS = 60


def test_a_subscription_has_no_gap_or_repeat_when_its_member_is_killed(real_kafka, tmp_path):
    """The member owns one of the queries, and only relays the other."""
    with Cluster(real_kafka, tmp_path, "--session-seconds", "2", shards=2) as cluster:
        doomed, survivor = cluster.add(2)
        names = {cluster.shard_of(name): name for name in "abcdefgh"}.values()
        heard, got = {name: [] for name in names}, {name: [] for name in names}
        assert len(names) == 2

        def read(name):
            def hear(is_live, _seq):
                heard[name].append(is_live)

            for change in client.subscribe(name, on_connection=hear):
                got[name].append((change.seq, change.diff, change.row["a"], change.snapshot))

        def write():
            return [client.send(edge(seq, "z")).seq for seq in range(2, STEPS + 1)]

        with ThreadPoolExecutor() as pool, Client([doomed.url, survivor.url]) as client:
            client.send(edge(1, "z"))
            for name in names:
                client.register(name, EDGES)
            readers = [pool.submit(read, name) for name in names]

            def have(count):
                assert [reader.result() for reader in readers if reader.done()] == []
                return all(len(changes) >= count for changes in got.values())

            eventually(lambda: have(1))
            writer = pool.submit(write)
            eventually(lambda: have(5))
            assert client.url == doomed.url
            cluster.forget(doomed).kill()
            assert not writer.done()
            assert writer.result(PATIENCE_SECONDS) == list(range(2, STEPS + 1))
            eventually(lambda: have(STEPS))
            assert (client.url, client.status()["seq"]) == (survivor.url, STEPS)

    for name in names:
        assert got[name] == [(seq, 1, str(seq), seq == 1) for seq in range(1, STEPS + 1)]
        assert heard[name][:3] == [True, False, True]
