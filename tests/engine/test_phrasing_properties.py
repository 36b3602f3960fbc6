"""Phrasings of one rule have the twin's changes, whichever optimizations are on."""

import contextlib
import random

import pytest

from fyke import Definition, Engine
from fyke.language import plan_query
from fyke.language.plan.optimizations import ALL, NONE, Optimization
from fyke.language.plan.tree import draw_tree
from tests.engine import queries
from tests.engine.histories import SEEDS, briefly_seeded, by_step, differences, history, in_calls
from tests.engine.queries.phrasings import KINDS, phrasings
from tests.engine.queries.scenarios import reported, scenario
from tests.naive.language.interpreter import TooMuchWorkError
from tests.naive.language.values import UnsettledError
from tests.naive.subgraph import bag


def drawn(kind, rng):
    """Phrasings, events under which their result changes, and the twin's results for each."""
    while True:
        found, events = phrasings(kind, rng), queries.stream(rng, 20)
        with contextlib.suppress(UnsettledError, TooMuchWorkError):
            if len(differences(first := history(found[0], events))) >= 3:
                return found, events, [first, *(history(query, events) for query in found[1:])]


def distinct_plans(query):
    """The plans with all optimizations, with none, and with each one off or alone."""
    definition, plans = Definition.of(query.definition()), {}
    for chosen in [ALL, NONE, *(~each for each in Optimization), *Optimization]:
        plan = plan_query(definition, chosen)
        plans.setdefault(draw_tree(plan, dict.fromkeys(plan.stages, ())), (chosen, plan))
    return [*plans.values()]


def check_plan(rng, plan, events, results):
    engine, loaded = Engine(), rng.choice([0, 0, 1, 8])
    engine.apply(events[:loaded])
    engine.install("q", engine.prepare(plan))
    assert bag(engine.results("q")) == results[loaded]
    changes = [change for call in in_calls(rng, events[loaded:]) for change in engine.apply(call)]
    assert by_step(changes) == {
        seq: both for seq, both in differences(results).items() if seq > loaded
    }
    assert bag(engine.results("q")) == results[-1]


def check_every_plan(rng, seed, query, events, results):
    for chosen, plan in distinct_plans(query):
        with reported(f"{seed}, with {chosen}", query):
            check_plan(rng, plan, events, results)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 8])
def test_phrasings_agree_with_the_twin_and_each_other_under_every_plan(seed, kind, request):
    if seed % 2:
        request.getfixturevalue("tiny_slices")
    rng = random.Random(seed := f"{kind.__name__} {seed}")
    found, events, histories = drawn(kind, rng)
    for query, results in zip(found, histories, strict=True):
        with reported(seed, query):
            assert results == histories[0]
        check_every_plan(rng, seed, query, events, results)


@briefly_seeded
def test_any_query_agrees_with_the_twin_under_every_plan(seed, tiny_slices):
    rng, query, events, results = scenario(queries.query, f"plans {seed}", 20)
    check_every_plan(rng, seed, query, events, results)
