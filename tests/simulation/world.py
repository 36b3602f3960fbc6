"""One run: a deployment, its clients and its faults, all drawn from a seed."""

import asyncio
from collections import Counter
from typing import NamedTuple

from fyke.problems import ProblemCode
from fyke_server.concurrency import scoped_tasks
from fyke_server.config.settings import Settings, Sink
from fyke_server.names import DEFAULT_GRAPH
from tests.simulation import checks
from tests.simulation.clients import (
    NAMES,
    Operator,
    Subscriber,
    Writer,
    attempt,
    look_up,
    match,
    subscribe,
)
from tests.simulation.environment import Environment
from tests.simulation.model import ALERTS, CHANGES
from tests.simulation.receivers import Receiver

_STORM_SECONDS = 12  # In virtual time, as are all others.
_MOST_SECONDS = 200  # A run that has not caught up by then is stuck.
_COMMIT_SECONDS = 2.5  # A cluster's member commits its output within this time.
_RATES = {  # Each run draws one of these chances for each kind of fault.
    "crash": [0, 0.003, 0.01, 0.03],
    "file crash": [0, 0.1, 0.25],  # Files are written far less often than commits are.
    "disk failure": [0, 0.03, 0.2],
    "lost request": [0, 0.03],
    "lost answer": [0, 0.03],
    "webhook failure": [0, 0.05],
    "refusal": [0, 0.03, 0.1],
}
_EDGES = "MATCH (a)-[e]->(b) RETURN a, b, e.w AS w, e.ts AS ts"


class Final(NamedTuple):
    """What the servers have at the end."""

    seq: int
    edges: Counter
    offsets: dict
    results: dict  # By name, the count of each row, or None if there is no such query.


def simulate(kind, seed, folder):
    """Play and check one run. Return its `Environment`, which says what has happened."""
    environment = Environment(seed, folder)
    try:
        with environment.installed():
            world = World(kind, environment)
            final = environment.loop.run_until_complete(world.play())
        checks.check(world, final)
    except Exception as error:
        print("\n".join(environment.trace))
        error.add_note(f"The seed is {seed}. Replay it with: make simulate SEED={seed}")
        raise
    return environment


class World:
    def __init__(self, kind, environment):
        self.environment, self.rng = environment, environment.rng
        self.receivers = {name: Receiver(environment, name) for name in (CHANGES, ALERTS)}
        environment.sites |= self.receivers
        settings = Settings(
            data=environment.folder,
            sinks=tuple(
                Sink(name=name, url=f"http://{name}/", keys=(b"key",), on_enter=name == ALERTS)
                for name in self.receivers
            ),
            snapshot_mib=self.rng.choice([0.0005, 0.002]),
            max_step_rows=self.rng.choice([3, 5, 8, Settings.max_step_rows]),
        )
        self.deployment = deployment = kind(environment, settings)
        self.writers = [Writer(deployment, number) for number in range(2)]
        self.operator = Operator(deployment)
        self.subscribers = [Subscriber(deployment, name) for name in NAMES]

    async def play(self):
        """Work through a storm of faults. Then end the faults, and let everything catch up."""
        environment = self.environment
        environment.rates = {kind: self.rng.choice(rates) for kind, rates in _RATES.items()}
        async with scoped_tasks() as background:
            background.create_task(self.deployment.run())
            async with asyncio.timeout(_MOST_SECONDS):
                async with asyncio.TaskGroup() as storm:
                    storm.create_task(self._repeat(self.operator.act, 0.4))
                    for client in self.writers:
                        storm.create_task(self._repeat(client.act, 0.5))
                    for client in self.subscribers:
                        storm.create_task(self._repeat(client.act, 1))
                    for _ in range(2):  # So that faults overlap.
                        storm.create_task(self._repeat(self._cause_fault, 4))
                    storm.create_task(self._repeat(self._retry_a_sink, 3))
                    await asyncio.sleep(_STORM_SECONDS)
                    environment.rates = {}
                final = await self._catch_up()
                await self._drain_sinks()
        return final

    async def _repeat(self, action, mean_pause_seconds):
        loop = self.environment.loop
        while (due := loop.time() + self.rng.uniform(0, 2 * mean_pause_seconds)) < _STORM_SECONDS:
            await asyncio.sleep(due - loop.time())
            await action()

    async def _cause_fault(self):
        fault = self.rng.choice(self.deployment.faults)
        self.environment.note(fault.__name__)
        await fault()

    async def _retry_a_sink(self):
        """Mend a webhook for some of the records that it refuses, and have all sent again."""
        receiver = self.receivers[self.rng.choice([CHANGES, ALERTS])]
        receiver.refused = [each for each in receiver.refused if self.rng.random() < 0.5]
        await self._retry(receiver.name)

    async def _retry(self, sink):
        request = self.deployment.at_each_node(lambda host: host.retry_sink(DEFAULT_GRAPH, sink))
        if sum(await attempt(request) or []):
            self.environment.note("retry of parked records")

    async def _catch_up(self):
        """Wait until each query has resumed by itself, and each subscriber has read to the end."""
        seq, offsets = await look_up(self.deployment, lambda state: state.log.ledger.offsets())
        results = {name: await self._results(name, seq) for name in NAMES}
        for subscriber in self.subscribers:
            await subscriber.catch_up(seq)
        return Final(seq, await match(self.deployment, _EDGES), offsets, results)

    async def _results(self, name, seq):
        _, exists = await look_up(self.deployment, lambda state: name in state.queries, name)
        while exists:
            if (found := await subscribe(self.deployment, name)) and found.seq == seq:
                return found.rows
            await asyncio.sleep(0.5)
        return None

    async def _drain_sinks(self):
        """All but the refused records, and those of their queries, must come before any mending."""
        await asyncio.sleep(_COMMIT_SECONDS)
        while (backlog := await self._backlog())["waiting"]:
            await asyncio.sleep(0.5)
        changes, alerts = self.receivers[CHANGES], self.receivers[ALERTS]
        counts = len(changes.offered), len(alerts.offered)
        changes.refused, alerts.refused = [], []
        while await self._backlog():
            for sink in self.receivers:
                await self._retry(sink)
            await asyncio.sleep(0.5)
        late = {record["query"] for record in list(changes.offered.values())[counts[0] :]}
        assert late <= backlog.keys() & changes.refused_queries, "a query was held back in vain"
        assert len(alerts.offered) == counts[1], "a refused alert has held back others"

    async def _backlog(self):
        """Count the records that are "parked", "waiting", or held back, by their query's name."""

        def count(workers):
            found = Counter()
            for worker in workers:
                status, problems = worker.status(), worker.problems(DEFAULT_GRAPH)
                held = {n: p.count for n, p in problems if p.code is ProblemCode.QUERY_HELD_BACK}
                waiting = status.waiting_records - sum(held.values())
                found += Counter(held, parked=status.parked_records, waiting=waiting)
            return found

        async def at(host):
            if not (service := host.services.get(DEFAULT_GRAPH)):
                return Counter()
            workers = [*service.sink_workers, *host.shared_sink_workers()]
            return await service.read(lambda _: count(workers))

        await self.deployment.wait_until_stable()
        return sum(await self.deployment.at_each_node(at), Counter())
