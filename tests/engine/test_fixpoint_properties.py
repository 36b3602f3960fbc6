"""Random streams, with each query that keeps a fixpoint held to its naive twin after every step."""

import pytest

from fyke import Engine, EventBatch
from tests.engine.histories import (
    briefly_seeded,
    by_step,
    check_readers_and_late_registrations,
    differences,
    in_calls,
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
    fields = pattern.definition()
    check_readers_and_late_registrations(rng, fields, events, results, most_work=6, rows_a_step=2)
