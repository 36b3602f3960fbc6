"""The rules for refused records: a real worker, queue and webhook client, with scripted answers."""

import asyncio
import json
import random
import secrets
import zlib
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from functools import partial
from types import SimpleNamespace

import httpx
import pytest

from fyke_server.config.settings import Sink
from fyke_server.connectors.sinks import webhook, worker
from fyke_server.connectors.sinks.protocols import StaleError
from fyke_server.errors import Code, RequestError
from fyke_server.hosts.standalone import sink_queue
from fyke_server.storage import backlog
from fyke_server.storage.database import Database


def _at_once(job):
    future = Future()
    future.set_result(job(None))
    return future


class Bench:
    """One sink. `answer` gives the status for a query's record of some `seq`."""

    def __init__(self):
        self.db, self.attempts = Database.in_memory(), []
        self.db.execute("INSERT INTO sinks (name, first_seen) VALUES ('hook', 0)")
        self.backlog = backlog.Backlog(self.db, "hook")
        self.answer = lambda query, seq: 204

    def put(self, query, seqs):
        lines = b"".join(b'{"query":"%s","seq":%d}\n' % (query.encode(), seq) for seq in seqs)
        row = [secrets.token_hex(12), query, len(seqs), zlib.crc32(lines), lines]
        self.db.execute("INSERT INTO parcels VALUES (NULL, 'hook', ?, ?, ?, ?, ?)", row)
        totals = "UPDATE sinks SET records = records + ?, bytes = bytes + ?"
        self.db.execute(totals, [len(seqs), len(lines)])

    async def respond(self, request):
        await asyncio.sleep(0)
        query, seq = json.loads(request.content).values()
        self.attempts.append((query, seq, status := self.answer(query, seq)))
        return httpx.Response(status, stream=httpx.ByteStream(b""))

    def taken(self, name="q"):
        return [seq for query, seq, status in self.attempts if query == name and status == 204]

    def tries(self, seq):
        return sum(attempt[1] == seq for attempt in self.attempts)

    @asynccontextmanager
    async def running(self, *, on_enter):
        """The block ends as a crash would, with no last save."""
        sink = Sink(name="hook", url="http://127.0.0.1/", on_enter=on_enter)
        queue = sink_queue.SqliteQueue(self.backlog, SimpleNamespace(read=_at_once, write=_at_once))
        running = worker.SinkWorker(sink, queue, webhook.Webhook(sink))
        task = asyncio.create_task(running.run())
        try:
            yield running
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


async def until(holds):
    async with asyncio.timeout(60):
        while not holds():  # noqa: ASYNC110
            await asyncio.sleep(0.001)


@pytest.fixture
def bench(monkeypatch):
    bench = Bench()
    client = partial(httpx.AsyncClient, transport=httpx.MockTransport(bench.respond))
    monkeypatch.setattr(httpx, "AsyncClient", client)
    monkeypatch.setattr(webhook.Webhook, "_trusted", True)
    monkeypatch.setattr(webhook.Webhook, "longest_wait_seconds", 0.002)
    monkeypatch.setattr(worker, "_FIRST_WAIT_SECONDS", 0.001)
    monkeypatch.setattr(sink_queue, "_IDLE_SECONDS", 0.001)
    monkeypatch.setattr(sink_queue.SqliteQueue, "save_seconds", 0.003)
    return bench


@pytest.mark.parametrize("status", [302, 401, 403, 404, 408, 429, 500])
@pytest.mark.parametrize("on_enter", [True, False])
def test_a_failure_that_is_not_about_the_record_sets_nothing_aside(bench, status, on_enter):
    async def check():
        async with bench.running(on_enter=on_enter) as sink:
            await until(lambda: bench.tries(1) > 4)
            assert (sink.status().state, list(sink.problems("default"))) == ("retrying", [])
        assert bench.tries(2) == 0

    bench.answer = lambda query, seq: status
    bench.put("q", [1])
    bench.put("other", [2])
    asyncio.run(check())


def test_a_server_error_between_refusals_neither_counts_nor_starts_the_count_again(bench):
    async def check():
        async with bench.running(on_enter=True) as sink:
            await until(lambda: bench.taken() == [2])
            assert (bench.tries(1), sink.status().parked_records) == (5, 1)

    statuses = iter([400, 500, 413, 503, 422])
    bench.answer = lambda query, seq: next(statuses, 204)
    bench.put("q", [1, 2])
    asyncio.run(check())


def test_after_ten_in_a_row_nothing_is_parked_until_a_delivery_or_a_retry(bench):
    async def check():
        for tries in (5, 10):  # A restart does not begin a new row.
            async with bench.running(on_enter=True) as sink:
                await until(lambda tries=tries: bench.tries(11) >= tries)
                assert (sink.status().state, sink.status().parked_records) == ("retrying", 10)
                assert "the 10 records before this one were all parked" in sink.status().message
        async with bench.running(on_enter=True) as sink:
            await until(lambda: sink.status().message)
            assert await sink.retry("default") == 10
            await until(lambda: bench.tries(21) >= 5)
            assert (bench.tries(1), sink.status().parked_records) == (4, 20)
            bench.answer = lambda query, seq: 400 if seq == 22 else 204
            await until(lambda: bench.taken() == [21, 23])
            assert sink.status().parked_records == 21

    bench.answer = lambda query, seq: 400
    bench.put("q", range(1, 24))
    asyncio.run(check())


@pytest.mark.parametrize(("limit", "most"), [("_MOST_PARKED", 2), ("_MOST_PARKED_MIB", 30 / 2**20)])
def test_a_sink_with_no_room_to_park_waits_and_loses_nothing(bench, monkeypatch, limit, most):
    async def check():
        async with bench.running(on_enter=True) as sink:
            await until(lambda: bench.tries(5) > 4)
            assert (bench.taken(), sink.status().parked_records) == ([2, 4], 2)
            assert "can be parked" in sink.status().message
            bench.answer = lambda query, seq: 400 if seq == 5 else 204
            await sink.retry("default")
            await until(lambda: sorted(bench.taken()) == [1, 2, 3, 4, 6])
            assert sink.status().parked_records == 1

    monkeypatch.setattr(worker, limit, most)
    bench.answer = lambda query, seq: 400 if seq % 2 else 204
    bench.put("q", range(1, 7))
    asyncio.run(check())


async def test_a_retry_that_finds_the_worker_stale_is_refused_and_saves_no_more(bench, monkeypatch):
    async def stale_once(queue, checkpoint):
        saves.append(checkpoint)
        if len(saves) == 1:
            raise StaleError

    saves, ended = [], pytest.raises(StaleError)
    monkeypatch.setattr(sink_queue.SqliteQueue, "save", stale_once)
    bench.answer = lambda query, seq: 500
    bench.put("q", [1])
    with ended:
        async with bench.running(on_enter=True) as sink:
            await until(lambda: bench.attempts)
            with pytest.raises(RequestError) as refusal:
                await sink.retry("default")
            await asyncio.sleep(0.05)
    assert (refusal.value.code, len(saves)) == (Code.NOT_READY, 1)


def test_what_waits_behind_a_hold_stays_in_the_queue_and_the_rest_is_deleted(bench):
    async def check():
        async with bench.running(on_enter=False) as sink:
            await until(lambda: bench.taken("other") and sink.status().waiting_records == 4999)
        assert {batch.key for batch in bench.backlog.read(0)} == {"q"}
        assert bench.db.execute("SELECT length(content) FROM checkpoints").fetchone()[0] < 500

    bench.answer = lambda query, seq: 400 if seq == 1 else 204
    for seq in range(0, 5000, 2):
        bench.put("q", [seq, seq + 1])
    bench.put("other", [0])
    asyncio.run(check())


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("on_enter", [True, False])
def test_refusals_outages_and_crashes_lose_nothing_and_keep_changes_in_order(
    bench, monkeypatch, on_enter, seed
):
    def answer(query, seq):
        return 400 if (query, seq) in refused else 503 if rng.random() < 0.1 else 204

    async def check():
        for _ in range(12):
            for query in rng.choices(list(given), k=3):
                seqs = range(given[query], given[query] + rng.randint(1, 4))
                refused.update((query, seq) for seq in seqs if rng.random() < 0.15)
                given[query] = seqs.stop
                bench.put(query, seqs)
            refused.difference_update([each for each in sorted(refused) if rng.random() < 0.2])
            async with bench.running(on_enter=on_enter) as sink:
                stop = len(bench.attempts) + rng.randint(1, 25)
                await until(lambda n=stop, s=sink: len(bench.attempts) >= n or is_empty(s))
        refused.clear()
        bench.put("last", [0])
        async with bench.running(on_enter=on_enter) as sink:
            await until(lambda: is_empty(sink))
            await sink.retry("default")
            await until(lambda: not list(sink.problems("default")))

    def is_empty(sink):
        return sink.status().waiting_bytes == 0

    rng, refused, given = random.Random(seed), set(), dict.fromkeys("abc", 0)
    monkeypatch.setattr(backlog, "_READ_BATCHES", 3)
    bench.answer = answer
    asyncio.run(check())
    assert (bench.backlog.waiting(), bench.backlog.read(0)) == ((0, 0, None), [])
    for query, count in given.items():
        firsts = list(dict.fromkeys(bench.taken(query)))
        assert (sorted(firsts) if on_enter else firsts) == list(range(count))


@pytest.mark.parametrize("on_enter", [True, False])
def test_a_sink_is_said_to_work_again_only_after_a_delivery(bench, caplog, on_enter):
    async def check():
        async with bench.running(on_enter=on_enter) as sink:
            await until(lambda: any(sink.problems("default")) and sink.status().state == "running")
            assert "works again" not in caplog.text
            bench.put("other", [2])
            await until(lambda: "works again" in caplog.text)
            assert bench.taken("other") == [2]

    caplog.set_level("INFO", worker.logger.name)
    bench.answer = lambda query, seq: 422 if seq == 1 else 204
    bench.put("q", [1])
    asyncio.run(check())
