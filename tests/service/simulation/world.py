"""The real sequencer, state and storage, among clients that act as a seed tells them."""

import itertools
from contextlib import suppress
from dataclasses import dataclass

from fyke import Engine, EventBatch, QueryLimitError
from fyke_server.config.settings import Settings, Sink
from fyke_server.errors import Code, RequestError
from fyke_server.graph.recovery import recover
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.snapshotter import Housekeeper
from fyke_server.storage import snapshots
from fyke_server.storage.backlog import Backlog
from fyke_server.storage.entries import Delivery, Idempotency, Partition, Receipt
from fyke_server.storage.history import History
from tests.service.samples import bag, edge
from tests.service.simulation.faults import Crash
from tests.service.simulation.model import AMENDED, DEFINITIONS, Model
from tests.service.simulation.readers import Receiver, Subscriber, check_entering, check_everything

PARTITION = Partition("topic", 0)
EDGES = "MATCH (a)-[e]->(b) RETURN a, b, e.w, e.ts"
SINKS = Sink(name="all"), Sink(name="entering", on_enter=True)


@dataclass
class Life:
    query_id: str
    starts: set[int]  # A sink's first rows are of the step at which its build began, or ended.
    subscriber: Subscriber
    end: tuple[str, int] | None = None

    def through(self, model):
        return self.end[1] if self.end else model.seq


class World:
    def __init__(self, rng, faults, folder):
        self.rng, self.faults, self.model = rng, faults, Model()
        self.settings = Settings(data=folder, sinks=SINKS)
        self.most_rows = rng.choice([4, 8, None])
        self.state, self.keys, self.times = None, itertools.count(), itertools.count()
        self.receipts, self.offset = [], 0
        self.lives, self.holders = [], {}
        self.receivers = [Receiver(sink.name) for sink in SINKS]
        self.restart()

    def restart(self):
        if self.state is not None:
            self.state.log.close()
        found = list(snapshots.listed(self.settings.data).values())
        if len(found) > 1 and self.rng.random() < 0.3:
            self.faults.count["damaged snapshot"] += 1
            data = bytearray(found[0].read_bytes())
            data[self.rng.randrange(len(data))] ^= 1 << self.rng.randrange(8)
            found[0].write_bytes(data)
        self.state = None
        while self.state is None:
            self.faults.is_dead = False
            with suppress(Crash, RequestError):
                engine = Engine(max_step_rows=self.most_rows)
                self.state = recover(engine, History(10**9), self.settings)
        self.state.log.db.execute("PRAGMA synchronous = OFF")
        for life in self.lives:
            life.subscriber.reconnect()

    def _perform(self, submit):
        """Return the futures of some jobs, or None if the server died of them and is back."""
        sequencer = Sequencer()
        futures = submit(sequencer)
        sequencer.stop()
        try:
            sequencer.run(self.state)
        except Crash:
            self.restart()
            return None
        return futures

    def _command(self, function):
        """Say whether it was acknowledged or refused, or return None if that is in doubt."""
        future = self._perform(lambda sequencer: sequencer.write(function))
        if future and (error := future.exception()):
            assert isinstance(error, QueryLimitError) or error.code is Code.STORAGE_FAILED
        return future and not future.exception()

    def _events(self):
        def event():
            ends = edge(rng.randrange(5), rng.randrange(5))
            if rng.random() < 0.35:
                return ends | {"op": "delete"}
            return ends | {"ts": next(self.times), "props": {"w": rng.randrange(3)}}

        rng = self.rng
        return [event() for _ in range(rng.randint(1, 4))]

    def deliver(self):
        """A request, a fetch from Kafka and perhaps an old request again, all in one group."""
        posted, fetched, before = self._events(), self._events(), self.model.seq
        key = Idempotency(str(next(self.keys)), b"")
        request = Delivery(EventBatch.from_objects(posted), key)
        fetch = Delivery(
            EventBatch.from_objects(fetched), offsets={PARTITION: self.offset + len(fetched)}
        )
        repeats = self.rng.sample(self.receipts, min(1, len(self.receipts)))
        group = [request, fetch, *(each for each, _ in repeats)]
        futures = self._perform(lambda sequencer: [sequencer.deliver(each) for each in group])

        receipts = [Receipt(len(posted), before + len(posted))]
        receipts.append(Receipt(len(fetched), before + len(posted) + len(fetched)))
        is_applied = self.state.engine.seq != before
        if futures and is_applied:
            assert [each.result() for each in futures] == receipts + [r for _, r in repeats]
        elif futures:
            assert {each.exception().code for each in futures} == {Code.STORAGE_FAILED}
        if is_applied:
            self.receipts.append((request, receipts[0]))
            self.offset += len(fetched)
            for event in posted + fetched:
                self.model.step(event)
        self._observe()

    def register(self):
        name, number = self.rng.choice("pqr"), self.rng.randrange(len(DEFINITIONS))
        state, definition, began = self.state, DEFINITIONS[number], self.model.seq
        try:
            registration = state.engine.prepare(definition)
            opening = state.opening(definition, registration)
        except QueryLimitError:
            return
        if self.rng.random() < 0.5:
            self.deliver()
        if state is not self.state:
            return
        old = self.holders.get(name)
        is_taken = self._command(lambda _: state.install(name, definition, registration, opening))
        known = self.state.queries
        query_id = known[name].query_id if name in known else None
        is_new = query_id not in (None, old and old.query_id)
        assert is_taken in (None, is_new)
        if is_new:
            self._end(name, "replaced")
            self.model.lives[query_id] = {began: number}
            subscriber = Subscriber(name, query_id, self.model.seq)
            self.holders[name] = Life(query_id, {began, self.model.seq}, subscriber)
            self.lives.append(self.holders[name])
        self._observe()

    def amend(self):
        running = {name: life for name, life in self.holders.items() if not life.end}
        for name, life in running.items():
            number = AMENDED.get(self.model.definition(life.query_id, self.model.seq))
            if number is not None:
                return self._amend(name, life, number)
        return None

    def _amend(self, name, life, number):
        def amend(state):
            registration = state.engine.prepare(definition)
            state.amend(state.queries.describe(name), definition.params, registration)

        definition = DEFINITIONS[number]
        is_taken, is_applied = self._command(amend), self.state.engine.seq != self.model.seq
        assert is_taken in (None, is_applied)
        if is_applied:
            self.model.step({"op": "batch", "events": []})
            self.model.lives[life.query_id][self.model.seq] = number
        self._observe()

    def drop(self):
        if self.holders:
            name = self.rng.choice(sorted(self.holders))
            is_taken = self._command(lambda state: state.drop(name))
            assert is_taken in (None, name not in self.state.queries)
            if name not in self.state.queries:
                self._end(name, "dropped")
            self._observe()

    def _end(self, name, reason):
        if life := self.holders.pop(name, None):
            life.end = life.end or (reason, self.model.seq)

    def subscribe(self):
        for life in self.holders.values():
            if self.rng.random() < 0.3:
                life.subscriber.reconnect()
            life.subscriber.read(self.state, self.rng.choice([1, 200, 10**6]))

    def receive(self, count=None):
        for receiver in self.receivers:
            place = receiver.take(Backlog(self.state.log.db), count or self.rng.randint(1, 30))
            if place is not None:
                self._command(
                    lambda s, r=receiver, p=place: Backlog(s.log.db).acknowledge(r.sink, p)
                )

    def save(self):
        state = self.state
        try:
            Housekeeper(self.settings).save(_Turns(self))
        except (OSError, RequestError):
            pass
        except Crash:
            if state is self.state:
                self.restart()
        self._observe()

    def _observe(self):
        state = self.state
        assert state.engine.seq == self.model.seq
        assert state.log.offsets().get(PARTITION, 0) == self.offset
        assert state.queries.names() == sorted(self.holders)
        for name, life in self.holders.items():
            assert state.queries[name].query_id == life.query_id
            if suspension := state.queries[name].suspension:
                self.faults.count["suspension"] += not life.end
                life.end = "suspended", suspension.through
            else:
                assert life.end is None

    def check(self):
        """Let everybody catch up, and compare all that they have had with the model."""
        self.faults.heal()
        state, model = self.state, self.model
        assert state.log.db.pay()
        self.receive(10**9)
        self.receive(10**9)
        assert [account.records for account in state.sinks.outbox.accounts().values()] == [0, 0]
        assert bag(state.engine.match(EDGES)) == bag(model.engine.match(EDGES))
        for name, life in self.holders.items():
            while life.subscriber.read(state, 10**6):
                pass
            assert life.subscriber.cursor.after >= life.through(model)
            if not life.end:
                assert bag(state.engine.results(name)) == model.rows(life.query_id, model.seq)
        everything, entering = (receiver.by_query() for receiver in self.receivers)
        for life in self.lives:
            life.subscriber.check(model)
            sinks = DEFINITIONS[model.definition(life.query_id, model.seq)].sinks
            if "all" in sinks:
                check_everything(everything.pop(life.query_id, []), model, life)
            if "entering" in sinks:
                check_entering(entering.pop(life.query_id, []), model, life)
        assert not everything
        assert not entering


class _Turns:
    """The sequencer as a snapshot meets it: other work may come before each of its jobs."""

    delivery_seconds = 0

    def __init__(self, world):
        self._world, self._state = world, world.state

    def read(self, function):
        world = self._world
        if self._state is world.state and not world.faults.is_dead and world.rng.random() < 0.3:
            world.rng.choice([world.deliver, world.deliver, world.register, world.amend])()
        if self._state is not world.state or world.faults.is_dead:
            raise Crash
        sequencer = Sequencer()
        future = sequencer.write(function)
        sequencer.stop()
        sequencer.run(self._state)
        return future

    write = read
