import json
import random

import pytest

from fyke.events import NO_TIME
from fyke.problems import Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.sources.merge import Merge
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition

A, B, C = (Partition("topic", number) for number in range(3))


def record(ts: int | None) -> bytes:
    return json.dumps({"src": "a", "dst": "b"} | ({} if ts is None else {"ts": ts})).encode()


def released_times(merge: Merge, read_to: dict, ends: dict) -> list[int]:
    routed = merge.release(read_to, ends)
    return routed.delivery.events.times().tolist() if routed else []


def test_events_wait_for_a_partition_with_unread_records_but_not_for_an_idle_one():
    merge, ends = Merge([A, B, C], Settings(), Problems()), {A: 3, B: 2, C: 0}
    merge.add(A, Records("", [0, 1, 2], [record(10), record(30), record(50)]))
    assert released_times(merge, {A: 3, B: 0, C: 0}, ends) == []
    merge.add(B, Records("", [0], [record(20)]))
    assert released_times(merge, {A: 3, B: 1, C: 0}, ends) == [10, 20]
    merge.add(B, Records("", [1], [record(40)]))
    assert released_times(merge, ends, ends) == [30, 40, 50]
    assert merge.release(ends, ends) is None


def test_a_partition_keeps_its_order_where_times_are_missing_or_go_back():
    merge, ends = Merge([A, B], Settings(), Problems()), {A: 4, B: 2}
    merge.add(A, Records("", range(4), [record(30), record(None), record(5), record(50)]))
    merge.add(B, Records("", range(2), [record(20), record(40)]))
    assert released_times(merge, ends, ends) == [20, 30, NO_TIME, 5, 40, 50]


def test_only_a_partition_that_is_far_ahead_is_full():
    merge, ends = Merge([A, B], Settings(), Problems()), {A: 10**6, B: 10**6}
    merge.add(A, Records("", range(10_000), [record(2)] * 10_000))
    merge.add(B, Records("", range(10_000), [record(1)] * 10_000))
    merge.release({A: 10_000, B: 10_000}, ends)
    assert merge.full() == {A}


@pytest.mark.parametrize("seed", range(20))
def test_offsets_cover_exactly_what_was_released_however_fetches_fall(seed):
    rng = random.Random(seed)
    # By offset, each partition has a time, or None for an invalid record. Markers leave gaps.
    logs = {partition: {} for partition in (A, B, C)}
    for ts in range(300):
        log = rng.choice(list(logs.values()))
        log[max(log, default=0) + rng.choice([1, 1, 3])] = ts if rng.random() < 0.8 else None
    ends = {partition: max(log) + 2 for partition, log in logs.items()}
    merge, read_to, saved = (
        Merge(list(logs), Settings(), Problems()),
        dict.fromkeys(logs, 0),
        dict.fromkeys(logs, 0),
    )
    times, rejected = [], []
    while read_to != ends:
        partition = rng.choice(list(logs))
        log, start = logs[partition], read_to[partition]
        read_to[partition] = min(ends[partition], start + rng.randint(1, 20))
        offsets = [offset for offset in range(start, read_to[partition]) if offset in log]
        merge.add(
            partition,
            Records("", offsets, [b"?" if log[o] is None else record(log[o]) for o in offsets]),
        )
        if routed := merge.release(read_to, ends):
            delivery = routed.delivery
            times += delivery.events.times().tolist()
            rejected += [(r.partition, r.offset) for r in delivery.rejected]
            saved |= delivery.offsets
        covered = {(p.number, o): ts for p in logs for o, ts in logs[p].items() if o < saved[p]}
        assert times == sorted(ts for ts in covered.values() if ts is not None)
        assert sorted(rejected) == [place for place, ts in covered.items() if ts is None]
    assert saved == ends
