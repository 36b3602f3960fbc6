"""A single server, or a cluster of members: real hosts, which are started again when they end.

Both kinds take requests in the same way, so the clients do not know which one they have.
"""

import asyncio
import itertools
import shutil
from dataclasses import replace

import httpx

from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.hosts.cluster.member import Member
from fyke_server.hosts.standalone.server import Standalone
from fyke_server.names import DEFAULT_GRAPH
from tests.simulation.kafka import Kafka
from tests.simulation.loop import Process, ProcessDiedError

_POLL_SECONDS = 0.1


class Node:
    """One machine, with the process that runs on it now."""

    def __init__(self, name):
        self.name, self.process, self.host = name, None, None

    @property
    def is_up(self):
        return self.host is not None and self.host.ready and not self.process.death.done()


class Deployment:
    def __init__(self, environment, settings, node_count):
        self.environment, self.rng, self.settings = environment, environment.rng, settings
        self.nodes = [Node(f"node{number}") for number in range(node_count)]
        self._damaged = None  # The last snapshot that has been damaged.

    async def run(self):
        await asyncio.gather(*map(self._supervise, self.nodes))

    async def request(self, work, query=None):
        """Run `work(service)` at any node that believes that it has the query, or the graph.

        That node may be frozen, or may have lost the query without knowing it yet.
        """
        while not (nodes := [n for n in self.nodes if n.is_up and self._serves(n.host, query)]):
            await asyncio.sleep(_POLL_SECONDS)
        node = self.rng.choice(nodes)
        return await node.process.run(self._answer(node.host, work, query))

    async def _answer(self, host, work, query):
        await self.environment.travel()
        if not self._serves(host, query):
            raise RequestError(Code.NOT_READY, "the shard has moved")
        answer = await work(host.services[DEFAULT_GRAPH])
        await self.environment.travel()
        return answer

    async def at_each_node(self, work):
        """Return what `work(host)` gives at each node, once all are up."""
        while not all(node.is_up for node in self.nodes):
            await asyncio.sleep(_POLL_SECONDS)
        return [await node.process.run(work(node.host)) for node in self.nodes]

    async def wait_until_stable(self):
        while not (all(node.is_up for node in self.nodes) and self._is_stable()):
            await asyncio.sleep(_POLL_SECONDS)

    async def _supervise(self, node):
        for number in itertools.count():
            node.host, node.process = None, Process(self.environment.loop, f"{node.name}.{number}")
            self.environment.note("start", node.process.name)
            try:
                await node.process.run(self._serve(node))
            except ProcessDiedError:
                pass
            except (ServeError, RequestError, OSError) as error:
                if node.host.ready or not ("disk is full" in str(error) or "space" in str(error)):
                    raise
            node.process.kill()
            await asyncio.sleep(self.rng.choice([0.01, 0.5, 4]))

    async def _serve(self, node):
        """Run a host as `fyke serve` does. Raise what ends it."""
        node.host = host = self._new_host(node)
        host.spawn(host.start())
        await asyncio.wrap_future(host.failure)

    # Faults that last a while. `faults` lists those of each kind of deployment.

    async def kill(self):
        self.rng.choice(self.nodes).process.kill()

    async def stop(self):
        """Stop a node in good order."""

        async def stop(host, process):
            host.ready = False
            await host.close()
            await asyncio.sleep(0.1)  # For its threads.
            process.kill()

        if (node := self.rng.choice(self.nodes)).is_up:
            node.process.spawn(stop(node.host, node.process))

    async def damage_snapshot(self):
        """Flip a bit of the newest one. Two are kept, so that the loss of one does no harm."""
        found = sorted(self.settings.data.rglob("snapshot-*[0-9]"), key=lambda path: path.name)
        if len(found) > 1 and self._damaged not in found:
            self._damaged, content = found[-1], bytearray(found[-1].read_bytes())
            content[self.rng.randrange(len(content))] ^= 1 << self.rng.randrange(8)
            self._damaged.write_bytes(content)
            self.environment.note("damaged snapshot", self._damaged.name)
            await self.kill()


class SingleServer(Deployment):
    may_lag = False

    def __init__(self, environment, settings):
        super().__init__(environment, settings, 1)
        self.faults = [self.kill, self.stop, self.damage_snapshot]

    def _new_host(self, node):
        return Standalone(self.settings, f"http://{node.name}", {})

    def _serves(self, host, query):
        return True

    def _is_stable(self):
        return True


class Cluster(Deployment):
    may_lag = True  # A member that is cut off answers from the last step that it has.

    def __init__(self, environment, settings):
        rng, shared = environment.rng, str(settings.data / "shared")
        settings = replace(
            settings,
            cluster="simulated",
            shards=rng.randint(2, 3),
            session_seconds=1,
            snapshots=rng.choice([shared, shared, None]),
        )
        super().__init__(environment, settings, rng.randint(2, 3))
        self.kafka = Kafka(environment)
        self.faults = [self.kill, self.stop, self.damage_snapshot, self.reassign, self.outage]
        self.faults += [self.freeze, self.freeze, self.cut_off, self.lose_disk]
        self.faults += [self.damage_snapshot] * 2  # It seldom finds two snapshots.
        environment.sites |= {node.name: self._report for node in self.nodes}

    def _new_host(self, node):
        settings = replace(self.settings, data=self.settings.data / node.name)
        settings.data.mkdir(exist_ok=True)
        return Member(settings, f"http://{node.name}", {}, self.kafka)

    def _serves(self, host, query):
        shard = query and host.registry.graphs[DEFAULT_GRAPH].shard_of(query)
        return host.serves(DEFAULT_GRAPH, shard)

    def _is_stable(self):
        """Whether each shard has one owner, which serves it and has committed all of its output."""
        shards = [shard for node in self.nodes for shard in node.host.local_shards()]
        numbers = sorted(shard.shard for shard in shards if shard.lag == 0 and not shard.message)
        return numbers == list(range(self.settings.shards))

    async def _report(self, request):
        """The one route that members ask of each other here."""
        node = next(node for node in self.nodes if node.name == request.url.host)
        try:
            if node.host and not node.process.death.done():
                report = await node.process.run(node.host.report())
                return httpx.Response(200, content=report.model_dump_json())
        except ProcessDiedError:
            pass
        raise httpx.ConnectError("connection refused")

    async def lose_disk(self):
        node = self.rng.choice(self.nodes)
        node.process.kill()
        shutil.rmtree(self.settings.data / node.name, ignore_errors=True)

    async def reassign(self):
        self.kafka.coordinator.reassign()

    async def freeze(self):
        """Stop a member, mostly past its session. It wakes believing that it has its shards."""
        process = self.rng.choice(self.nodes).process
        process.freeze()
        await self._last_a_while()
        process.thaw()

    async def cut_off(self):
        self.kafka.cut_off.add(process := self.rng.choice(self.nodes).process)
        await self._last_a_while()
        self.kafka.cut_off.discard(process)

    async def outage(self):
        self.kafka.is_down = True
        await self._last_a_while()
        self.kafka.is_down = False

    async def _last_a_while(self):
        await asyncio.sleep(self.rng.uniform(0.5, 5) * self.settings.session_seconds)
