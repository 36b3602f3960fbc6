"""Decide whether every walk that spells one path expression spells another.

It runs the first automaton against the set of states that the second can be in. That is exponential
at worst, so the search gives up at a bound, and then answers no. A yes is always right.
Paper: Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern
queries", Proposition 3.1, whose test by equal length misses inclusions that this one finds.
"""

import functools
from collections.abc import Iterator

from fyke.analysis.implication import implies
from fyke.errors import QueryError
from fyke.language.automata import ARRIVED, Automaton, compile_path
from fyke.language.effort import spend
from fyke.language.paths import BACKWARD, FORWARD, Hop, Path, Test, Visit

_MOST_SITUATIONS = 2_000  # Some milliseconds. Ranges of one letter need about their length.


@functools.lru_cache(maxsize=1024)
def includes(wider: Path, narrower: Path) -> bool:
    if wider == narrower:
        return True
    try:
        narrow, other = compile_path(narrower, capped=False), compile_path(wider, capped=False)
    except QueryError:  # With its ranges written out, one has too many states.
        return False
    # A situation is the narrower automaton's state, the tests that the current node has passed, and
    # the states that the wider automaton can be in.
    first = narrow.start, frozenset[Test](), frozenset([other.start])
    seen, queue = {first}, [first]
    for state, known, others in queue:
        closed = _closure(other, others, known)
        if len(queue) > _MOST_SITUATIONS or (state == ARRIVED and ARRIVED not in closed):
            return False
        for letter, then in narrow.states[state].moves if state != ARRIVED else ():
            if isinstance(letter, Hop):
                situations = [
                    (then, frozenset[Test](), _after(other, closed, case))
                    for case in _cases(letter)
                ]
            else:
                situations = [(then, known | {letter.test} if letter else known, others)]
            queue += [situation for situation in situations if situation not in seen]
            seen.update(situations)
    return True


def _cases(hop: Hop) -> Iterator[Hop]:
    """Split a hop by type and direction. A hop of any type stands for a type that nothing names."""
    types: list[tuple[tuple[str, ...], ...]]
    types = [((name,),) for names in hop.test.labels for name in names] or [()]
    for way in (FORWARD, BACKWARD):
        if hop.ways & way:
            yield from (Hop(Test(labels, hop.test.conditions), way) for labels in types)


def _after(automaton: Automaton, states: set[int], case: Hop) -> frozenset[int]:
    spend(_moves_from(automaton, states))
    return frozenset(
        then
        for state in states - {ARRIVED}
        for letter, then in automaton.states[state].moves
        if isinstance(letter, Hop) and letter.ways & case.ways and implies(case.test, letter.test)
    )


def _closure(automaton: Automaton, states: frozenset[int], known: frozenset[Test]) -> set[int]:
    """Add the states that are reached without an edge, at a node that has passed `known`."""
    labels = tuple(names for test in known for names in test.labels)
    here = Test(labels, tuple(condition for test in known for condition in test.conditions))
    closed, queue = set(states), list(states)
    for state in queue:
        for letter, then in automaton.states[state].moves if state != ARRIVED else ():
            passes = letter is None or (isinstance(letter, Visit) and implies(here, letter.test))
            if passes and then not in closed:
                closed.add(then)
                queue.append(then)
    spend(_moves_from(automaton, closed))
    return closed


def _moves_from(automaton: Automaton, states: set[int]) -> int:
    return 1 + sum(len(automaton.states[state].moves) for state in states - {ARRIVED})
