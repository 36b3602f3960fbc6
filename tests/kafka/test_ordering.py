"""The order in which a source with a lateness applies records, with no broker."""

import asyncio
import json
import os
import random
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

from fyke import EventBatch
from fyke.problems import ProblemCode, Problems
from fyke_server.config.settings import GraphChoice, Settings
from fyke_server.connectors.sources import FULL_RECORDS, sorting
from fyke_server.connectors.sources.bookmarks import OffsetSet, Progress, is_ahead, read_progress
from fyke_server.connectors.sources.merge import Arrivals, Merge, wall_ms
from fyke_server.errors import ServeError
from fyke_server.hosts.standalone.intake import LocalIntake
from fyke_server.ingest.records import Records
from fyke_server.storage.database import Database
from fyke_server.storage.ledger import Delivery, Ledger, Partition, Receipt
from tests.naive.lateness import Holder, Record

PARTITIONS = [Partition("t", number) for number in range(3)]
HOUR = 3_600_000
SEEDS = range(int(os.environ.get("FYKE_TEST_SEEDS", "8")))


class Topic:
    """Three partitions, and a source that reads them by hand. Each event has a number."""

    def __init__(self, lateness, **settings):
        self.logs = {partition: [] for partition in PARTITIONS}
        self.now, self.count, self.problems = 1, 0, Problems()
        self.arrivals, self.more = Arrivals(lambda: self.now), settings
        self.connect(lateness)

    def connect(self, lateness, logged={}):  # noqa: B006
        settings = Settings(late_topics={"t": lateness} if lateness else {}, **self.more)
        self.merge = Merge(PARTITIONS, settings, self.problems, logged, self.arrivals)
        saved = logged.get("default", {})
        self.read_to = {own: max(0, saved.get(own, Progress()).applied.next) for own in self.logs}

    def write(self, ts, key=None, partition=0, timestamp=None, **fields):
        event = {"src": "a", "dst": "b", "props": {"n": self.count}} | fields
        value = json.dumps(event if ts is None else event | {"ts": ts}).encode()
        self.logs[PARTITIONS[partition]].append((value, key, timestamp))
        self.count += 1
        return self.count - 1

    def unread(self):
        return [own for own, log in self.logs.items() if self.read_to[own] < len(log)]

    def read(self, partition, count=10**6):
        start = self.read_to[partition]
        values, keys, times = zip(*self.logs[partition][start : start + count], strict=True)
        self.read_to[partition] += len(values)
        offsets = range(start, start + len(values))
        self.merge.add(partition, Records("", offsets, values, "t", keys, times))

    def release(self, blocked=frozenset()):
        ends = {partition: len(log) for partition, log in self.logs.items()}
        return self.merge.release(self.read_to, ends, self.now, blocked)

    def applied(self, blocked=frozenset()):
        """Read all that there is, and give the numbers of the events that this releases."""
        for partition in self.unread():
            self.read(partition)
        routed = self.release(blocked)
        return numbers(routed.delivery.events) if routed else []


def numbers(events):
    return [events.event(step)["props"]["n"] for step in range(len(events))]


@pytest.mark.parametrize("seed", SEEDS)
def test_live_records_are_released_as_the_definition_says(seed, monkeypatch):
    monkeypatch.setattr(sorting, "_MERGED_STEPS", 6)
    rng = random.Random(seed)
    lateness = rng.choice([5, 40, 200])
    topic, twin, records, last_timed = Topic(lateness), Holder(lateness), [], 0
    for turn in range(120):
        topic.now += lateness if rng.random() < 0.06 else 0
        for _ in range(rng.choice([0, 1, 1, 6])):
            ts = None if rng.random() < 0.1 else 1000 + 4 * turn - rng.randrange(60)
            partition, name = rng.randrange(3), rng.choice("abcd")
            key, fields = rng.choice(
                [(name.encode(), {}), (None, {"id": name}), *[(None, {"dst": name})] * 2]
            )
            op = rng.choice(["insert", "insert", "update", "replace"])
            only_adds = "dst" in fields and op == "insert" and ts is not None
            offset = len(topic.logs[PARTITIONS[partition]])
            topic.write(ts, key, partition, op=op, **fields)
            records.append(Record(partition, offset, key or str(fields), only_adds, ts))
            twin.add(records[-1])
            last_timed = last_timed if ts is None else topic.now
        expected = twin.release(is_idle=topic.now - last_timed >= lateness)
        assert [records[number] for number in topic.applied()] == expected
        assert topic.merge.held == len(twin.held)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_backlog_that_is_within_the_lateness_is_sorted_however_fetches_fall(seed):
    rng, topic, times, applied = random.Random(seed), Topic(50), [], []
    for moment in range(400):
        times.append(moment - rng.randrange(51))
        topic.write(times[-1], partition=rng.choices(range(3), [6, 2, 1])[0])
    while topic.unread() or topic.merge.held:
        if topic.unread():
            topic.read(rng.choice(topic.unread()), rng.randint(1, 40))
        topic.now += 50
        applied += numbers(routed.delivery.events) if (routed := topic.release()) else []
    assert [times[number] for number in applied] == sorted(times)


class Graph:
    """Stands in for a graph's service. Its commits fail at random, as if by a crash."""

    def __init__(self, rng):
        self.log = SimpleNamespace(ledger=Ledger(Database.in_memory()))
        self.applied, self.rejected, self.rng = [], [], rng
        self.sequencer = SimpleNamespace(deliver=self.commit, write=self.write)

    def commit(self, delivery):
        if self.rng.random() < 0.06:
            raise ConnectionError
        self.log.ledger.save(delivery, Receipt(0, 0))
        self.applied += numbers(delivery.events)
        self.rejected += delivery.rejected
        (done := Future()).set_result(None)
        return done

    async def deliver(self, delivery):
        self.commit(delivery)

    def submit(self, command):
        self.log.ledger.adopt_topics(command.ids)

    def write(self, function):
        (done := Future()).set_result(function(self))
        return done


@pytest.mark.parametrize("seed", SEEDS)
def test_each_graph_gets_each_record_once_and_each_key_in_order_through_crashes(seed):
    rng = random.Random(seed)
    topic = Topic(30, routed_topics={"t": GraphChoice("tenant")})
    graphs = {name: Graph(rng) for name in ("default", "a", "b")}
    expected, keys = {name: [] for name in [*graphs, "no name"]}, {}
    for moment in range(300):
        tenant, key = rng.choices(list(expected), [3, 3, 3, 1])[0], rng.randrange(40)
        number = topic.write(moment - rng.randrange(60), b"%d" % key, key % 3, tenant=tenant)
        expected[tenant].append(number)
        keys[number] = key

    async def consume():
        intake = LocalIntake(graphs, None, None)
        while True:
            # The lateness may be changed, or taken away, between two starts.
            topic.connect(rng.choice([0, 30, 30, 90]), await intake.adopt({}))
            try:
                while topic.unread() or topic.merge.held:
                    if topic.unread():
                        topic.read(rng.choice(topic.unread()), rng.randint(1, 25))
                    topic.now += 20
                    if routed := topic.release():
                        await intake.deliver(routed)
                return
            except ConnectionError:
                await asyncio.sleep(0)  # For the other graphs' commits.

    asyncio.run(consume())
    for name, graph in graphs.items():
        assert sorted(graph.applied, key=keys.get) == sorted(expected[name], key=keys.get)
    rejected = [json.loads(each.value)["props"]["n"] for each in graphs["default"].rejected]
    assert sorted(rejected) == expected["no name"]
    assert graphs["default"].log.ledger.offsets() == topic.read_to


def test_a_time_in_the_future_neither_flushes_the_others_nor_holds_them_up():
    topic, start = Topic(HOUR), wall_ms() - 10 * HOUR

    def write(hours, key=None, slip=0):
        moment = start + int(hours * HOUR)
        return topic.write(moment + slip * HOUR, key, timestamp=moment)

    first, slipped = write(0), write(0.5, b"k", slip=9)
    same_key, second = write(0.6, b"k"), write(0.1)
    assert topic.applied() == []
    write(1.7)
    assert topic.applied() == [first, second, slipped, same_key]


def test_a_time_in_the_future_does_not_flush_a_replay_of_the_past():
    topic = Topic(100)
    later, slipped = topic.write(1050), topic.write(wall_ms() + 9 * HOUR)
    assert topic.applied() == []
    earlier, last = topic.write(1000), topic.write(1200)
    assert topic.applied() == [earlier, later]
    topic.now += 100
    assert topic.applied() == [last, slipped]


def test_a_stream_whose_times_are_all_in_the_future_is_not_held_for_ever():
    topic = Topic(100)
    topic.now += 100
    written = [topic.write(wall_ms() + 9 * HOUR) for _ in range(3)]
    assert topic.applied() == written


@pytest.mark.parametrize("lateness", [0, 100])
def test_a_time_in_the_future_does_not_stall_a_backlog(lateness):
    topic = Topic(lateness)
    topic.write(wall_ms() + 9 * HOUR)
    for ts in range(2 * FULL_RECORDS):
        topic.write(ts, b"k")
        topic.write(ts, b"k", partition=1)
    while topic.unread():
        topic.read(min(set(topic.unread()) - topic.merge.full()), FULL_RECORDS + 1)
        topic.release()


def test_reading_records_again_does_not_start_the_idle_time_again():
    topic = Topic(100)
    only = topic.write(1000)
    assert topic.applied() == []
    topic.now += 99
    topic.connect(100)
    assert topic.applied() == []
    topic.now += 1
    assert topic.applied() == [only]


def test_records_wait_for_those_that_an_open_transaction_hides():
    topic = Topic(100)
    early, late = topic.write(1000), topic.write(2000)
    topic.write(900, partition=1)
    topic.now += 100
    assert topic.applied(blocked={PARTITIONS[1]}) == []
    hidden = topic.write(950, partition=1)
    assert topic.applied() == [2, hidden, early]
    assert topic.merge.holds_up(2001)
    assert not topic.merge.holds_up(2000)
    topic.now += 100
    assert topic.applied() == [late]


def test_past_the_bound_in_memory_the_earliest_go_and_a_problem_says_so():
    topic, applied = Topic(HOUR, max_held_mib=1), []
    for ts in range(300):
        topic.write(ts, partition=ts % 3, props={"n": ts, "text": "." * 10_000})
        applied += topic.applied()
        assert topic.merge.held <= 1024 * 1024 // 20_000
    assert applied == list(range(300 - topic.merge.held))
    assert topic.merge.held > 20
    (problem,) = topic.problems.current()
    assert (problem.code, problem.count) == (ProblemCode.RELEASED_EARLY, len(applied))
    assert "--max-held-mib" in problem.message


def test_a_partition_that_is_far_ahead_is_paused_and_not_released_early():
    topic = Topic(10, max_held_mib=1)
    for ts in range(FULL_RECORDS + 1):
        topic.write(1000 + ts)
    topic.write(1, partition=1), topic.write(2, partition=1)
    topic.read(PARTITIONS[0])
    topic.read(PARTITIONS[1], 1)
    assert len(topic.release().delivery.events) == 0
    assert (topic.merge.full(), topic.problems.current()) == ({PARTITIONS[0]}, [])


def test_a_record_moves_the_clock_no_further_than_its_timestamp():
    topic = Topic(0)
    for timestamp in (4000, 6000, None, -1):
        topic.write(5000, timestamp=timestamp)
    topic.read(PARTITIONS[0])
    events = topic.release().delivery.events
    assert events.times().tolist() == [5000] * 4
    assert events.clocks().tolist() == [4000, 5000, 5000, 5000]


@pytest.mark.parametrize("seed", SEEDS)
def test_sets_of_offsets_behave_as_sets(seed):
    rng, everything = random.Random(seed), np.arange(45)

    def drawn():
        stop = rng.randrange(1, 40)
        missing = rng.sample(range(stop), rng.randrange(stop))
        return OffsetSet.all_but(np.array(missing, int), stop), set(range(stop)) - set(missing)

    (one, plain), (other, other_plain), cut = drawn(), drawn(), rng.randrange(45)
    below_cut = plain & set(range(cut))
    for found, expected in [(one | other, plain | other_plain), (one.before(cut), below_cut)]:
        assert set(everything[found.has(everything)]) == expected
        assert found.next == min(set(everything) - expected)
        assert found.next + found.count_ahead() == len(expected)
    for first, second, expected in [(one, other, plain - other_plain), (one, one | other, set())]:
        assert is_ahead({0: Progress(first)}, {0: Progress(second)}) == bool(expected)


def test_a_bookmark_of_a_later_format_is_refused():
    ledger = Ledger(Database.in_memory())
    bookmarks = {PARTITIONS[0]: b"\x91\x02"}
    ledger.save(Delivery(EventBatch.concat([]), bookmarks=bookmarks), Receipt(0, 0))
    with pytest.raises(ServeError, match="format 2"):
        read_progress(ledger)
