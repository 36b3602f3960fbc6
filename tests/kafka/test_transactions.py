"""Debezium's transactions, whose records arrive in any order of partitions."""

import random

import msgspec
import pytest

from fyke.problems import Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.sources import SourceFailedError, transactions
from fyke_server.connectors.sources.buffers import END_OF_TIME
from fyke_server.connectors.sources.merge import Merge
from fyke_server.connectors.sources.replay import deliveries
from fyke_server.connectors.sources.transactions import SKEW_MS
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition
from tests.naive.graph import Graph
from tests.support import database
from tests.support.database import MARKS, TOPICS, Database, contents


class Replay:
    """A source that reads these records by hand. A record's time is its place unless given."""

    def __init__(self, records, times=None, **limits):
        mapping = database.mapping(schemas=False, transaction_topic=MARKS)
        names = dict.fromkeys([*TOPICS, MARKS], "m")
        self.settings = Settings(mappings={"m": mapping}, mapped_topics=names, **limits)
        self.logs = {Partition(topic, n): [] for topic in TOPICS for n in (0, 1)}
        self.logs[Partition(MARKS, 0)] = []
        for time, (topic, key, value) in zip(times or range(10**6), records, strict=False):
            self.logs[Partition(topic, sum(key or b"") % 2)].append((key, value, time))
        self.applied = dict.fromkeys(self.logs, 0)
        self.graph, self.seen, self.rejected, self.problems = Graph(), [], [], Problems()
        self.restart()

    def restart(self):
        self.merge = Merge(list(self.logs), self.settings, self.problems)
        self.read_to = dict(self.applied)

    def unread(self):
        return [own for own, log in self.logs.items() if self.read_to[own] < len(log)]

    def read(self, partition, count=10**6):
        self.merge.add(partition, self.fetched(partition, count))

    def fetched(self, partition, count):
        start = self.read_to[partition]
        keys, values, times = zip(*self.logs[partition][start : start + count], strict=True)
        self.read_to[partition] += len(values)
        offsets = range(start, self.read_to[partition])
        return Records("", offsets, values, partition.topic, keys, times)

    def release(self, now=0):
        ends = {partition: len(log) for partition, log in self.logs.items()}
        routed = self.merge.release(self.read_to, ends, now)
        if delivery := routed and routed.delivery:
            self.applied |= delivery.offsets
            self.rejected += delivery.rejected
            for index in range(len(delivery.events)):
                self.graph.step(delivery.events.event(index))
                self.seen.append(contents(self.graph))
        return delivery

    def finish(self, now=0):
        for partition in self.unread():
            self.read(partition)
        while self.release(now):
            pass


def history(seed, commits):
    source = Database(random.Random(seed), schemas=False, whole_befores=False)
    states, ends = [], []
    for _ in range(commits):
        source.commit(source.rng.randint(3, 6))
        states.append(source.graph())
        ends.append(len(source.records))
    return source.records, states, ends


def distinct(states):
    return [state for at, state in enumerate(states) if state != [({}, {}), *states][at]]


@pytest.mark.parametrize("seed", range(4))
def test_each_step_is_a_commit_whatever_the_order_of_arrival_and_the_crashes(seed):
    records, states, _ = history(seed, 8)
    rng, replay = random.Random(seed), Replay(records)
    while replay.unread():
        replay.read(rng.choice(replay.unread()), rng.randint(1, 6))
        replay.release()
        if rng.random() < 0.05:
            replay.restart()
    replay.finish()
    assert distinct(replay.seen) == distinct(states)
    assert len(replay.seen) <= len(states)
    assert replay.applied == replay.read_to


def test_a_snapshot_comes_before_the_transactions_that_change_its_rows():
    source = Database(random.Random(5), schemas=False, whole_befores=False)
    source.snapshot()
    source.commit(20)
    replay = Replay(source.records)
    replay.finish()
    assert (len(replay.seen), replay.seen[-1]) == (7, source.graph())


def test_what_a_connector_sends_again_is_applied_once():
    records, states, ends = history(6, 4)
    replay = Replay(records[: ends[2] - 2] + records[ends[0] :])
    replay.finish()
    assert replay.seen == states
    assert replay.applied == replay.read_to


def test_a_missing_change_is_waited_for_until_the_connector_has_long_gone_on():
    records, states, ends = history(7, 2)
    lost = next(at for at, record in enumerate(records) if record[0] in TOPICS[:3])
    del records[lost]
    replay = Replay(records[: ends[0] - 1])
    replay.finish(now=100 * SKEW_MS)
    assert replay.seen == []
    (wait,) = replay.merge.waits()
    assert wait.startswith("some changes of the transaction")
    assert replay.merge.holds_up(0)
    replay = Replay(records, [0] * (ends[0] - 1) + [2 * SKEW_MS] * len(records))
    replay.finish(now=2 * SKEW_MS)
    assert replay.seen == []
    replay.finish(now=4 * SKEW_MS)
    assert len(replay.seen) == len(states)
    assert [(own.code, own.count) for own in replay.problems.current()] == [("source_gap", 1)]
    assert (replay.merge.waits(), replay.merge.holds_up(0)) == ([], False)


def test_with_a_lateness_transactions_are_held_whole_and_in_their_order(monkeypatch):
    rule = {"node": "n{id}", "ts": "{id}"}
    monkeypatch.setattr(database, "RULES", {"nodes": [rule | {"table": "orders"}]})
    records = []
    for number, times in enumerate([(10, 20), (150, 15), (30, 31), (200, 201)]):
        for order, ts in enumerate(times, 1):
            change = {"op": "c", "after": {"id": ts}, "source": {"table": "orders"}}
            change["transaction"] = {"id": str(number), "total_order": order}
            records.append(("shop.public.orders", bytes([order]), msgspec.json.encode(change)))
        counts = [{"data_collection": "orders", "event_count": 2}]
        end = {"status": "END", "id": str(number), "data_collections": counts}
        records.append((MARKS, None, msgspec.json.encode(end)))
    replay = Replay(records, [1000] * len(records), late_topics=dict.fromkeys(TOPICS, 100))
    replay.finish()
    assert set(replay.graph.nodes) == {"n10", "n20"}
    replay.restart()
    replay.finish(now=END_OF_TIME)
    assert [len(nodes) for nodes, _ in replay.seen] == [2, 4, 6, 8]
    assert list(replay.graph.nodes)[2:6] == ["n150", "n15", "n30", "n31"]


def test_changes_whose_end_has_expired_are_still_applied():
    records, states, ends = history(8, 2)
    kept = [record for at, record in enumerate(records) if at >= ends[0] or record[0] != MARKS]
    replay = Replay(kept, [0] * (ends[0] - 2) + [2 * SKEW_MS] * len(records))
    replay.finish()
    assert (replay.seen[-1], replay.applied) == (states[-1], replay.read_to)


def test_a_bad_change_takes_its_whole_transaction_and_no_other_to_the_rejected():
    records, _, ends = history(9, 3)
    at = next(at for at in range(*ends[:2]) if records[at][0] in TOPICS[:3] and records[at][2])
    topic, key, value = records[at]
    records[at] = topic, None, value.replace(b'"id": ', b'"di": ', 1)
    records.insert(ends[1] + 1, (topic, key, b"garbage"))
    replay = Replay(records)
    replay.finish()
    changes = [r[2] for r in records[ends[0] : ends[1]] if r[0] in TOPICS[:3] and r[2]]
    assert sorted(record.value for record in replay.rejected) == sorted([*changes, b"garbage"])
    assert (len(replay.seen), replay.applied) == (2, replay.read_to)


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_transaction_past_the_limit_stops_the_source(is_whole):
    replay = Replay(history(1, 1)[0], max_batch_events=1)
    for partition in replay.unread() if is_whole else [Partition(MARKS, 0)]:
        replay.read(partition)
    with pytest.raises(SourceFailedError, match="--max-batch-events"):
        replay.release()


def test_a_back_test_that_ends_inside_a_large_transaction_ends(monkeypatch):
    monkeypatch.setattr(transactions, "FULL_RECORDS", 1)
    source = Database(random.Random(1), schemas=False, whole_befores=False)
    source.commit(12)
    stretch = Replay(source.records[:-1])
    stretch.ends = {partition: len(log) for partition, log in stretch.logs.items()}
    unread, stretch.unreadable, stretch.blocked = stretch.unread, [], set()

    def fetch(paused):
        assert set(unread()) - paused, "it would wait for ever"
        return [(own, stretch.fetched(own, 1)) for own in unread() if own not in paused]

    stretch.fetch, stretch.unread = fetch, lambda: set(unread())
    assert not any(len(own.events) for own in deliveries(stretch, stretch.settings, Problems()))
    assert not unread()


@pytest.mark.parametrize("apart", [False, True])
def test_a_restart_does_not_wait_for_a_transaction_that_made_nothing(monkeypatch, apart):
    rule = {"node": "n{id}", "ts": "{id}", "when": {"id": {"above": 0}}}
    monkeypatch.setattr(
        database, "RULES", {"nodes": [rule | {"table": own} for own in ("scores", "orders")]}
    )
    records = []
    for number, (table, id) in enumerate([("orders", 5), ("scores", 0), ("orders", 6)]):
        change = {"op": "c", "after": {"id": id}, "source": {"table": table}}
        change["transaction"] = {"id": str(number), "total_order": 1}
        counts = [{"data_collection": table, "event_count": 1}]
        end = {"status": "END", "id": str(number), "data_collections": counts}
        records.append((f"shop.public.{table}", None, msgspec.json.encode(change)))
        records.append((MARKS, None, msgspec.json.encode(end)))
    replay, other = Replay(records), Partition("events", 0)
    changes = replay.unread()
    # While another topic is unread, the merge holds back the steps that have a time.
    replay.logs[other], replay.applied[other] = [(None, b'{"node": "z"}', 0)], 0
    replay.restart()
    for topic in ["shop.public.orders", MARKS] if apart else []:
        replay.read(Partition(topic, 0), 1)
    replay.release()
    for partition in [own for own in changes if not apart or "orders" not in own.topic]:
        replay.read(partition, 1 if apart else 3)
    replay.release()
    replay.restart()
    replay.finish()
    assert set(replay.graph.nodes) == {"z", "n5", "n6"}
