"""Rules that share a flow each have the twin's changes, as they come and go."""

import contextlib
import random
from dataclasses import replace

import pytest

from fyke import Engine
from fyke.errors import QueryLimitError
from fyke.runtime.shared_flow import SharedFlow
from tests.engine import queries
from tests.engine.histories import SEEDS, by_query, differences, history, in_calls, seeded
from tests.engine.queries.phrasings import KINDS, phrasings
from tests.engine.queries.scenarios import reported
from tests.naive.language.interpreter import TooMuchWorkError
from tests.naive.language.values import UnsettledError
from tests.naive.subgraph import bag


def copies_of(rng, query):
    """The query with other values for one of its parameters."""
    params = query.definition()["params"]
    names = [name for name, value in params.items() if type(value) in (int, float, str)]
    if not names:
        return [query] * 2
    name = rng.choice(names)
    values = ["a", "b", "1", ""] if isinstance(params[name], str) else [0, 1, 2, 3]
    return [replace(query, params=params | {name: value}) for value in rng.sample(values, 3)]


def drawn(rng, make):
    while True:
        copies, events = copies_of(rng, make(rng)), queries.stream(rng, 20)
        with contextlib.suppress(UnsettledError, TooMuchWorkError):
            if len(differences(first := history(copies[0], events))) >= 3:
                return copies, events, [first, *(history(copy, events) for copy in copies[1:])]


def check_copies(seed, make):
    rng, engine, standing = random.Random(seed), Engine(), {}
    copies, events, histories = drawn(rng, make)
    with reported(seed, copies[0]):
        for call in in_calls(rng, events):
            while len(standing) < 3 or rng.random() < 0.3:
                number, name = rng.randrange(len(copies)), f"q{rng.random()}"
                fields = copies[number].definition()
                engine.register(name, **fields | {"query": f"{fields['query']} // {name}"})
                standing[name] = histories[number]
            first, changes = engine.seq, by_query(engine.apply(call))
            for name, results in standing.items():
                steps = differences(results).items()
                assert changes.get(name, {}) == {
                    seq: both for seq, both in steps if first < seq <= engine.seq
                }
                assert bag(engine.results(name)) == results[engine.seq]
                assert engine.explain(name)["tree"]
            while standing and rng.random() < 0.3:
                engine.drop(name := rng.choice([*standing]))
                del standing[name]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 12])
def test_copies_of_a_rule_have_their_own_changes(seed, kind, request):
    if seed % 2:
        request.getfixturevalue("tiny_slices")
    check_copies(f"copies {kind.__name__} {seed}", lambda rng: rng.choice(phrasings(kind, rng)))


@seeded
def test_copies_of_any_query_have_their_own_changes_even_if_their_flow_fails(seed, monkeypatch):
    rng, advance = random.Random(seed), SharedFlow._advance

    def failing_at_times(flow, *arguments):
        members = advance(flow, *arguments)
        if rng.random() < 0.2:
            raise QueryLimitError("the flow has passed a budget")
        return members

    monkeypatch.setattr(SharedFlow, "_advance", failing_at_times)
    monkeypatch.setattr("fyke.runtime.flow_sharing.FIRST_REST", 1)
    check_copies(f"any copies {seed}", queries.query)
