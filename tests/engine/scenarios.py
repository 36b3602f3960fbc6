"""A random query of each kind that keeps a fixpoint, with events under which its result changes."""

import functools
import random

from tests.engine import generators, simulations
from tests.engine.histories import draw_history
from tests.engine.simulations import LABELS, TYPES
from tests.naive.reachability import Components, KeywordSearch, PathQuery


def path_query(rng):
    ends = ("a", "a") if rng.random() < 0.15 else ("a", "b")
    columns = [("variable", end) for end in ends]
    if rng.random() < 0.5:
        reads = [("property", end, "w") for end in ends] + [("call", "labels", ends[1])]
        columns = rng.sample(columns + reads, rng.randint(1, 3))
    return PathQuery(
        simulations.path(rng),
        ends,
        labels={end: rng.choice(LABELS) for end in ends if rng.random() < 0.6},
        conditions={
            end: ("=", ("property", end, "w"), ("constant", rng.randint(0, 2)))
            for end in ends
            if rng.random() < 0.25
        },
        columns=columns,
        semantics=rng.choice(generators.SEMANTICS),
    )


def components(rng):
    return Components(generators.some(rng, TYPES), rng.choice([1, 2, 2, 3, 5]))


def keyword_search(rng):
    by_value = rng.random() < 0.4
    return KeywordSearch(
        rng.choices([0, 1, 2] if by_value else LABELS, k=rng.randint(1, 3)),
        bound=rng.choice([0, 1, 2, 3, 4, 9]),
        paths=rng.random() < 0.6,
        property="w" if by_value else None,
        types=generators.some(rng, TYPES),
    )


REACHABILITY = {"paths": path_query, "components": components, "keywords": keyword_search}
KINDS = {kind: functools.partial(simulations.pattern, kind=kind) for kind in simulations.KINDS}
KINDS |= REACHABILITY


def scenario(kind, seed, steps=40):
    rng = random.Random(f"{kind} {seed}")
    return rng, *draw_history(lambda: (KINDS[kind](rng), simulations.stream(rng, steps)), 4)


def matcher_of(engine):
    return engine._core._queries["q"].matcher
