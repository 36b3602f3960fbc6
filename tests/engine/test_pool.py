import random
import time
from types import SimpleNamespace

import pytest

from fyke import Definition, Engine, EventBatch
from fyke.runtime.pool import SMALL_BYTES, Pool, PoolError
from tests.engine.standing import edge

MIB = 1 << 20


def test_a_large_holder_leaves_room_and_a_refusal_says_whether_waiting_helps():
    pool = Pool(16 * MIB, "the pool")
    with pool.share() as large, pool.share() as small:
        with pytest.raises(PoolError, match="three quarters of the 16 MiB of the pool") as alone:
            large.resize(12 * MIB + 1)
        large.resize(12 * MIB)
        with pytest.raises(PoolError, match="others have left") as beside:
            small.resize(3 * MIB + 1)
        small.resize(3 * MIB)
        large.resize(12 * MIB)  # What it has, it may keep.
    assert (alone.value.is_busy, beside.value.is_busy, pool.in_use) == (False, True, 0)


@pytest.mark.parametrize("seed", range(4))
def test_shares_of_any_sizes_stay_within_the_pool(seed):
    rng, pool = random.Random(seed), Pool(16 * MIB, "the pool")
    sizes = {pool.share(): 0 for _ in range(20)}
    for _ in range(2000):
        share, size = rng.choice(list(sizes)), rng.randrange(1 << rng.randrange(10, 26))
        try:
            share.resize(size)
            sizes[share] = size
        except PoolError:
            assert size > max(SMALL_BYTES, sizes[share])
        assert pool.in_use == sum(sizes.values())
        assert sum(size for size in sizes.values() if size > SMALL_BYTES) <= pool.size


def in_pool(engine, pool, name, query):
    engine.install(name, engine._core.prepare(Definition(query=query), share=pool.share()))


def test_a_pools_query_that_is_slow_on_every_step_is_suspended_and_no_other(monkeypatch):
    # By the wall clock, a busy machine would give the query less than its half of the time.
    monkeypatch.setattr("fyke.runtime.pool.time", SimpleNamespace(monotonic=time.thread_time))
    engine, pool = Engine(max_step_seconds=1), Pool(256 * MIB, "the pool")
    slow = "MATCH ()-[t]->() RETURN [l IN [range(1, t.n)] | size([x IN l WHERE -x IN l])]"
    in_pool(engine, pool, "slow", slow)
    in_pool(engine, pool, "quick", "MATCH (a)-->()")
    for number in range(10_000):  # Each step is far within its own budget.
        engine.apply({"src": number, "dst": "hub", "props": {"n": 3000}})
        if engine.describe("slow").reason:
            break
    assert "used up their half of the time" in engine.describe("slow").reason
    assert engine.describe("quick").added == number + 1


def test_the_engine_gives_back_all_that_its_queries_had_of_a_pool():
    engine, pool = Engine(), Pool(8 * MIB, "the pool")
    for least in range(4):  # A shared scan, with a twin.
        in_pool(engine, pool, f"alike {least}", f"MATCH (a)-[t]->() WHERE t.n > {min(least, 2)}")
    in_pool(engine, pool, "hungry", "MATCH (a)-->(h)<--(b) RETURN DISTINCT a, b")
    engine.register("outside", "MATCH (a)-->(h)<--(b) RETURN DISTINCT a, b")
    engine.advance(EventBatch.from_objects(edge((n, "hub"), n=n) for n in range(600)))
    assert [name for name in engine.queries() if engine.describe(name).reason] == ["hungry"]
    for name in engine.queries():
        engine.drop(name)
    engine.apply(edge("ab"))
    assert pool.in_use == 0
