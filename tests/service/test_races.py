"""A slow build, and later requests for the same name. Each test holds a build up for a while."""

import asyncio

import pytest

from fyke.errors import UnknownQueryError
from fyke.runtime.registration import Registration
from fyke_server.definition import Definition, Patch
from fyke_server.errors import Code, RequestError
from fyke_server.graph.commands import Suspend
from fyke_server.graph.leases import ReaderLimits
from fyke_server.graph.reader import Reader
from tests.support.machines import local_service
from tests.support.server import eventually

SLOW = "slow"


def definition(a=0, b=0):
    return Definition(query="MATCH (n) RETURN $a AS a, $b AS b", params={"a": a, "b": b})


@pytest.fixture
async def service(tmp_path):
    async with local_service(tmp_path) as service:
        yield service


class Gate:
    """Until it is open, a query whose `a` is SLOW is never built."""

    def __init__(self, monkeypatch):
        self.is_open = self.is_reached = False
        work = Registration.work

        def gated(registration):
            if registration._query.definition.params["a"] == SLOW and not self.is_open:
                self.is_reached = True
                return False
            return work(registration)

        monkeypatch.setattr(Registration, "work", gated)

    async def hold(self, request):
        self.is_open = self.is_reached = False
        task = asyncio.create_task(request)
        while not (self.is_reached or task.done()):
            await asyncio.wait([task], timeout=0.001)
        return task


@pytest.fixture
def gate(monkeypatch):
    return Gate(monkeypatch)


def put(service, **params):
    return service.register("q", definition(**params), may_replace=True)


async def params_of(service):
    known = await service.read(lambda state: state.queries.get("q"))
    return known and known.definition.params


async def suspended(service, gate):
    gate.is_open = True
    await put(service, a=SLOW)
    await service.read(lambda state: state.submit(Suspend("q", "a test", ["a", "b"], through=0)))


async def running(service, _):
    await put(service)


async def absent(*_):
    pass


LATER = {
    "drop": (lambda service: service.drop("q"), None),
    "replacement": (lambda service: put(service, a=2), {"a": 2, "b": 0}),
    "the present definition": (put, {"a": 0, "b": 0}),
    "amendment": (lambda service: service.amend("q", Patch({}, {"b": 2})), {"a": 0, "b": 2}),
}


@pytest.mark.parametrize(
    ("before", "later"),
    [
        *((running, later) for later in LATER),
        *((before, later) for before in (suspended, absent) for later in ("drop", "replacement")),
    ],
)
async def test_a_later_request_stops_a_registration(service, gate, before, later):
    request, expected = LATER[later]
    await before(service, gate)
    slow = await gate.hold(put(service, a=SLOW))
    await request(service)
    with pytest.raises(RequestError) as refusal:
        await asyncio.wait_for(slow, 60)  # It ends though the gate stays shut.
    assert refusal.value.code == Code.QUERY_CONFLICT
    assert await params_of(service) == expected


@pytest.mark.parametrize("later", ["drop", "replacement", "the present definition"])
async def test_a_later_request_stops_an_amendment(service, gate, later):
    request, expected = LATER[later]
    await put(service)
    slow = await gate.hold(service.amend("q", Patch({}, {"a": SLOW})))
    await request(service)
    with pytest.raises(UnknownQueryError if later == "drop" else RequestError):
        await asyncio.wait_for(slow, 60)
    assert await params_of(service) == expected


@pytest.mark.parametrize("value", [0, 2], ids=["as it was", "new"])
async def test_of_two_amendments_the_later_has_the_last_word(service, gate, value):
    await put(service)
    slow = await gate.hold(service.amend("q", Patch({}, {"a": SLOW, "b": 1})))
    await service.amend("q", Patch({}, {"a": value}))
    gate.is_open = True
    await slow
    assert await params_of(service) == {"a": value, "b": 1}


async def test_a_retry_and_a_refused_request_stop_nothing(service, gate):
    await put(service)
    first, retry = [await gate.hold(put(service, a=SLOW)) for _ in range(2)]
    with pytest.raises(Exception, match="no parameter"):
        await service.amend("q", Patch({}, {"c": 1}))
    gate.is_open = True
    (one, _), (other, _) = await asyncio.gather(first, retry)
    assert one.query.query_id == other.query.query_id
    assert await params_of(service) == {"a": SLOW, "b": 0}


@pytest.mark.parametrize(
    ("failure", "message"), [(RecursionError, "RecursionError"), (MemoryError, "no memory left")]
)
async def test_a_failure_in_a_query_s_last_slice_ends_its_request_alone(
    service, monkeypatch, failure, message
):
    async def maintain():
        with ReaderLimits(service.settings).lease() as lease:
            async with Reader(service, lease).temporary(definition()):
                pass

    def fail(_):
        raise failure

    await put(service)
    with monkeypatch.context() as patch:
        patch.setattr(Registration, "finish", fail)
        for request in (put(service, a=1), service.amend("q", Patch({}, {"a": 1})), maintain()):
            with pytest.raises(Exception, match=message):
                await request
    await service.amend("q", Patch({}, {"b": 1}))
    assert await params_of(service) == {"a": 0, "b": 1}


async def test_a_graph_that_is_stopped_gives_its_readers_memory_back(service):
    """As when it moves to another member, while this one goes on with its other graphs."""
    limits = ReaderLimits(service.settings)
    with limits.lease() as lease:
        reader = Reader(service, lease)
        async with reader.temporary(definition()) as name, reader.results(name):
            assert limits.memory.in_use > lease.input.size
            service.sequencer.stop()
    await asyncio.to_thread(eventually, lambda: limits.memory.in_use == 0, 10)
