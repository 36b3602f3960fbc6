"""Orders of events that seeds meet too seldom. Each is staged on a cluster's only member."""

import asyncio
from dataclasses import replace
from itertools import pairwise

import pytest

from fyke_server.concurrency import scoped_tasks, wait_until
from fyke_server.definition import Definition
from fyke_server.errors import RequestError
from fyke_server.graph.commands import Drop
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.progress import Output
from fyke_server.hosts.cluster.replica import Replica
from fyke_server.hosts.cluster.replica_state import encode
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.protocols import SinkRecords
from tests.simulation.deployments import Cluster
from tests.simulation.environment import Environment
from tests.simulation.loop import current_process
from tests.simulation.model import CHANGES
from tests.simulation.world import World


@pytest.fixture
def stage(tmp_path):
    """Return a function that runs `scene(world, member)` in a member that has three shards."""

    async def play(world, scene):
        cluster = world.deployment
        cluster.settings, cluster.nodes = replace(cluster.settings, shards=3), cluster.nodes[:1]
        async with scoped_tasks() as tasks, asyncio.timeout(100):
            tasks.create_task(cluster.run())
            await cluster.wait_until_stable()
            await cluster.at_each_node(lambda member: scene(world, member))

    def stage(scene):
        with (environment := Environment(0, tmp_path)).installed():
            environment.loop.run_until_complete(play(World(Cluster, environment), scene))

    return stage


def test_a_shard_that_is_lost_while_another_is_released_is_released_before_it_returns(
    stage, monkeypatch
):
    async def scene(world, member):
        async def slow_release(replica, number):
            calls.append(("release", number))
            if number == 0:
                await shards[1].lose()
                await asyncio.sleep(1)  # The member has both shards again by then.
            return await release(replica, number)

        async def noted_adopt(replica, shard, checkpoint):
            calls.append(("adopt", shard.number))
            await adopt(replica, shard, checkpoint)

        shards, release, adopt = member.shards.by_number, Replica.release, Replica.adopt
        monkeypatch.setattr(Replica, "release", slow_release)
        monkeypatch.setattr(Replica, "adopt", noted_adopt)
        await shards[0].lose()
        await wait_until(member.changed, lambda: ("adopt", 1) in calls)

    calls = []
    stage(scene)
    assert calls == [("release", 0), ("release", 1), ("adopt", 0), ("adopt", 1)]


def test_a_sink_gets_the_record_of_a_last_commit_whose_answer_was_lost(stage):
    async def scene(world, member):
        def strikes_once(kind, place):
            if is_struck := (kind, place) == ("lost answer", "to commit") and not lost:
                lost.append(place)
            return is_struck

        lost, world.environment.strikes = [], strikes_once
        shard = member.shards.by_number[0]
        records = SinkRecords(CHANGES, "q", b'{"type":"change","query":"q","seq":1}\n')
        await shard.add(DEFAULT_GRAPH, Output(batches=[records]))
        await asyncio.sleep(5)
        assert lost
        assert [record["seq"] for record in world.receivers[CHANGES].taken.values()] == [1]

    stage(scene)


def test_shards_that_keep_failing_ask_for_assignments_together_and_ever_more_seldom(stage):
    async def scene(world, member):
        peers, times = member.peers, []
        before = peers.assignments
        for _ in range(5):
            await asyncio.gather(peers.confirm_assignment(), peers.confirm_assignment())
            times.append(world.environment.loop.time())
        assert peers.assignments == before + 5
        *_, earlier, last = (later - time for time, later in pairwise(times))
        assert last > 1.5 * earlier > 2

    stage(scene)


def test_a_member_that_is_cut_off_does_not_acknowledge_a_definition_that_it_still_has(stage):
    async def scene(world, member):
        service, kafka = member.services[DEFAULT_GRAPH], world.deployment.kafka
        definition = Definition(query="MATCH (a)-->(b) RETURN a")
        await service.register("q", definition, may_replace=False)
        kafka.cut_off.add(current_process.get())
        dropping = framing.framed([encode(Drop("q"))])  # As the shard's next owner would log it.
        kafka.logs[member.broker.topics.log(DEFAULT_GRAPH)].append(dropping(kafka.record_bytes))
        with pytest.raises(RequestError, match="cannot reach Kafka"):
            await service.register("q", definition, may_replace=False)

    stage(scene)
