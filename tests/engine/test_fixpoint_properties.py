"""Random streams, with each query that keeps a fixpoint held to its naive twin after every step."""

import pytest

from fyke import Engine, EventBatch
from tests.engine.histories import (
    briefly_seeded,
    by_step,
    differences,
    in_calls,
    prepare_anew,
    rest_of,
    seeded,
)
from tests.engine.scenarios import KINDS, matcher_of, scenario
from tests.naive.subgraph import bag

each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
@seeded
def test_updates_alone_keep_the_result_equal_to_the_twins(kind, seed):
    _, pattern, events, results = scenario(kind, seed)
    engine, changes = Engine(), []
    engine.register("q", **pattern.definition())
    for event, result in zip(events, results[1:], strict=True):
        changes += engine.apply(event)
        assert bag(engine.results("q")) == result
    assert by_step(changes) == differences(results)
    assert engine.count("q") == results[-1].total()
    # A path query also starts afresh when its other end has become the narrower one.
    assert matcher_of(engine).rebuilds == 0 or kind == "paths"


@each_kind
@briefly_seeded
def test_recomputing_and_counting_agree_with_the_twin(kind, seed):
    rng, pattern, events, results = scenario(kind, f"recompute {seed}")
    baseline, counter, steps = Engine(), Engine(), differences(results)
    baseline.register("q", **pattern.definition() | {"index": "recompute"})
    counter.register("q", **pattern.definition())
    assert by_step(baseline.apply(events)) == steps
    tallies = [counter.tally(EventBatch.from_objects(call))["q"] for call in in_calls(rng, events)]
    for side in (0, 1):
        assert sum(each[side] for each in tallies) == sum(
            both[side].total() for both in steps.values()
        )


@each_kind
@briefly_seeded
def test_late_registrations_and_readers_see_their_own_step(kind, seed, tiny_slices):
    rng, pattern, events, results = scenario(kind, f"pinned {seed}")
    engine = Engine()
    engine.register("q", **pattern.definition())
    readers, registration, changes = [], None, []
    for event in events:
        changes += engine.apply(event)
        if registration is None:
            readers.append((engine.reader("q"), []))
            registration = prepare_anew(engine, pattern.definition())
        if any(registration.work() for _ in range(rng.randint(0, 6))):
            engine.install("q", registration)
            registration = None
        for reader, rows in readers:
            rows += reader.read(2).values()
    assert by_step(changes) == differences(results)
    for reader, rows in readers:
        assert bag(rows + rest_of(reader)) == results[reader.seq]
