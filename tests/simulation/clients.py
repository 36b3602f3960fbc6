"""The workload: clients that act as the seed tells them, and write down what they are told.

They use only the public coroutines of `Service` and `Reader`, and live through every fault.
"""

import asyncio
import json
from collections import Counter
from dataclasses import dataclass, field

from fyke import EventBatch, QueryLimitError
from fyke.errors import UnknownQueryError
from fyke_server.api.frames import array
from fyke_server.api.selection import Start, resume
from fyke_server.definition import Definition, Patch
from fyke_server.errors import Code, RequestError
from fyke_server.graph.leases import ReaderLimits
from fyke_server.graph.reader import Reader
from fyke_server.storage.history import Cursor
from fyke_server.storage.ledger import Delivery, Idempotency, Partition
from tests.simulation.loop import ProcessDiedError
from tests.simulation.model import ALERTS, CHANGES, DEGREES, EDGES, TWO_HOPS, Rule, Version, text

NAMES = "p", "q", "r"

_NODES = 5
_UNAVAILABLE = Code.NOT_READY, Code.STOPPED, Code.BROKER_UNREACHABLE, Code.STORAGE_FAILED
_ENDED = Code.QUERY_REPLACED, Code.QUERY_DROPPED, Code.QUERY_SUSPENDED, Code.CURSOR_EXPIRED


async def attempt(request):
    """Return a request's answer, or None if it has none, and so may or may not be applied."""
    try:
        return await request
    except (ProcessDiedError, TimeoutError):
        pass
    except RequestError as error:
        if error.code not in _UNAVAILABLE:
            raise
    await asyncio.sleep(0.2)
    return None


async def look_up(deployment, question, name=None):
    """Return the last `seq` and `question(state)`, as of all that has been acknowledged."""

    async def ask(service):
        await _catch_up(service)
        return await service.read(lambda state: (state.engine.seq, question(state)))

    while (answer := await attempt(deployment.request(ask, name))) is None:
        pass
    return answer


class Writer:
    """Posts events, as a source would with its offset, until each request is acknowledged."""

    def __init__(self, deployment, number):
        self._deployment, self._rng = deployment, deployment.rng
        self.partition, self.offset = Partition("events", number), 0
        self.acknowledged = []  # Each event, after its `seq`.
        self._sent = []

    async def act(self):
        if self._sent and self._rng.random() < 0.15:
            delivery, receipt = self._rng.choice(self._sent)
            self._deployment.environment.note("repeated request")
            assert await self._deliver(delivery) == receipt, "a repeat got another receipt"
        else:
            await self.post([self._event() for _ in range(self._rng.randint(1, 4))])

    async def post(self, events):
        self.offset += len(events)
        key = Idempotency(f"{self.partition.number}-{self.offset}", b"")
        delivery = Delivery(EventBatch.from_objects(events), key, {self.partition: self.offset})
        receipt = await self._deliver(delivery)
        assert receipt.accepted == len(events)
        self._sent.append((delivery, receipt))
        self.acknowledged += enumerate(events, receipt.seq - len(events) + 1)
        self._deployment.environment.note("events", receipt.seq, events)

    async def _deliver(self, delivery):
        """An attempt that is given up may still be applied, perhaps after a later one."""
        while True:
            request = self._deployment.request(lambda service: service.deliver(delivery))
            if receipt := await attempt(asyncio.wait_for(request, 1.5)):
                return receipt

    def _event(self):
        rng, now = self._rng, self._deployment.environment.loop.time()
        source, target = rng.sample(range(_NODES), 2)
        ends = {"src": f"n{source}", "dst": f"n{target}"}
        if rng.random() < 0.4:
            return ends | {"op": "delete"}
        return ends | {"op": "replace", "ts": round(1000 * now), "props": {"w": rng.randrange(3)}}


class Operator:
    """Registers, replaces, patches and drops queries, one request at a time."""

    def __init__(self, deployment):
        self._deployment, self._rng = deployment, deployment.rng
        self.versions = {name: [Version(None, None, 0, 0)] for name in NAMES}

    async def act(self):
        name, draw = self._rng.choice(NAMES), self._rng.random()
        old, new = self.versions[name][-1].rule, self._rule()
        if old is None or draw < 0.3:
            kind = "replacement" if old else "registration"
            definition = Definition(**new.fields())
            await self._change(
                kind, name, new, lambda s: s.register(name, definition, may_replace=True)
            )
        elif draw < 0.9:
            part = self._rng.choice(Rule._fields)
            new = old._replace(**{part: getattr(new, part)})
            fields = {
                key: value for key, value in new.fields().items() if value != old.fields()[key]
            }
            patch = Patch(fields, fields.pop("params", {}))
            if new != old:
                await self._change(f"patch of {part}", name, new, lambda s: s.amend(name, patch))
        else:
            await self._change("drop", name, None, lambda service: service.drop(name))

    async def _change(self, kind, name, rule, work):
        async def answer(service):
            nonlocal built_from
            built_from = service.history.seq
            try:
                await work(service)
            except QueryLimitError:
                return "refused"
            except UnknownQueryError:
                if not deployment.may_lag:
                    raise
                return "refused"
            except RequestError as error:
                if error.code is not Code.QUERY_SUSPENDED:
                    raise
                return "refused"
            return "acknowledged"

        deployment, old, built_from = self._deployment, self.versions[name][-1], 0
        before, _ = await look_up(deployment, lambda _: None)
        outcome = await attempt(deployment.request(answer, name))
        after, known = await look_up(deployment, lambda state: state.queries.get(name))
        query_id, found = (known.query_id, known.definition) if known else (None, None)
        is_applied = _same(found, rule) and (rule != old.rule or query_id != old.query_id)
        if is_applied:
            assert outcome != "refused", f"a {kind} that was refused has been applied"
            self.versions[name].append(Version(query_id, rule, before, after, built_from))
            deployment.environment.note(kind, name, self.versions[name][-1])
        else:
            assert query_id == old.query_id, "a query has been lost"
            assert _same(found, old.rule), "a definition has been lost"
            assert outcome != "acknowledged" or rule == old.rule, f"a {kind} has been lost"

    def _rule(self):
        choice = self._rng.choice
        return Rule(
            query=choice([DEGREES, EDGES, TWO_HOPS, TWO_HOPS]),
            least=choice([0, 1, 2]),
            window_ms=choice([None, None, 4000]),
            key=choice([None, None, ("a",)]),
            sinks=choice([(CHANGES, ALERTS)] * 5 + [(CHANGES,)]),
        )


def _same(definition, rule):
    return (
        definition.same_as(Definition(**rule.fields()))
        if definition and rule
        else not (definition or rule)
    )


@dataclass
class Subscription:
    """The rows of one step, and the changes from there up to the cursor."""

    name: str
    query_id: str
    seq: int
    rows: Counter
    cursor: Cursor
    changes: list = field(default_factory=list)
    ending: Code | None = None


class Subscriber:
    """Follows one name. It resumes at its cursor, and starts from a snapshot only if told to."""

    def __init__(self, deployment, name):
        self._deployment, self.name, self.subscriptions = deployment, name, []

    async def act(self):
        """Return whether a page of changes has been read."""
        last = self.subscriptions[-1] if self.subscriptions else None
        if last is None or last.ending:
            if started := await subscribe(self._deployment, self.name):
                self.subscriptions.append(started)
            return False
        request = self._deployment.request(lambda service: self._page(service, last), self.name)
        match await attempt(request):
            case Code() as code:
                last.ending = code
                self._deployment.environment.note(f"subscriber told {code}", self.name)
            case changes, cursor:
                last.changes += changes
                last.cursor = cursor
                return True
        return False

    async def catch_up(self, seq):
        """Read up to the last step, or until told that the query has ended."""
        while self.subscriptions and not (last := self.subscriptions[-1]).ending:
            if await self.act() and last.cursor.after == seq:
                return

    async def _page(self, service, subscription):
        """Return some changes with the next cursor, or the code that ends the subscription."""
        history = service.history
        await _catch_up(service)
        try:
            start = Start(after=str(subscription.cursor.after), query_id=subscription.query_id)
            feed, cursor = resume(history, self.name, start)
            size = self._deployment.rng.choice([1, 200, 10**6, 10**6])
            pages = [history.read(feed, cursor, size)]
            while pages[-1].cursor.skip:  # A cursor inside a step is good in one process only.
                pages.append(history.read(feed, pages[-1].cursor, size))
        except UnknownQueryError:
            return Code.QUERY_DROPPED
        except RequestError as error:
            if error.code not in _ENDED:
                raise
            return error.code
        return _parsed([part for page in pages for part in page.parts]), pages[-1].cursor


async def subscribe(deployment, name):
    """Read a query's rows. Return None if it is unknown or suspended, or there is no answer."""

    async def start(service):
        try:
            with ReaderLimits(service.settings).lease() as lease:
                async with Reader(service, lease).results(name) as (feed, rows):
                    found = await _read_all(rows)
        except UnknownQueryError:
            return None
        except RequestError as error:
            if error.code is not Code.QUERY_SUSPENDED:
                raise
            return None
        return Subscription(name, feed.query_id, rows.seq, found, Cursor(rows.seq))

    return await attempt(deployment.request(start, name))


async def match(deployment, query):
    """Return the rows of a query that is not registered, as of all that has been acknowledged."""

    async def ask(service):
        await _catch_up(service)
        with ReaderLimits(service.settings).lease() as lease:
            async with Reader(service, lease).match(Definition(query=query)) as rows:
                return await _read_all(rows)

    while (answer := await attempt(deployment.request(ask))) is None:
        pass
    return answer


async def _catch_up(service):
    """An empty write comes back through the log, so the server is then up to date."""
    await service.deliver(Delivery(EventBatch.from_objects([])))


async def _read_all(rows):
    found, is_last = Counter(), False
    while not is_last:
        block, is_last = await rows.read(3)  # So that steps are taken between the slices.
        found.update(map(text, _parsed([block.text])))
    return found


def _parsed(parts):
    return json.loads(b"".join(array(parts)))
