"""Defer the deletion of an edge that has a detour, until it is inserted again or loses the detour.

A detour is another route of two-way links (see `cycle_space`) between the edge's ends. An
automaton's move next to a loop on the same test, as in `:R+`, can take a detour in place of the
edge. So an index that still counts the deleted edge reaches exactly the right nodes, and is spared
reversing its supports round half of a ring whenever one edge goes and comes back.

Invariant: every link of a labelled cycle that is no longer two-way has a deferred deletion, and the
labels of those links are independent. So two-way links still join the ends of each.
Cost: links are labelled only after steps that changed few rows have wasted as much as labelling
costs. A changed edge then costs two look-ups, and a deferral an elimination among the deferred.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from fyke import limits
from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD, Test
from fyke.matchers.cycle_space import (
    CycleSpace,
    Search,
    are_independent,
    has_edge,
    label_links,
    label_of,
    share_a_cycle,
)
from fyke.matchers.stepwise import WORK_PER_NODE, Job, Waste, until_done
from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.native.machine import capped_product, count_bits, lowest_bit
from fyke.store.model import Store
from fyke.views.links import Link
from fyke.views.matches import Matches
from fyke.views.steps import ChangedEdge, Step
from fyke.views.view import View

MOST_DEFERRED = 48  # More labels of 64 bits would often be dependent by chance.
_MOST_PROBES = 256  # For one step, since each probe may scan all of the step's other edges.
_MOST_BACKOFF = 1 << 20


@struct
class Deferred(Struct):
    src: Int32
    dst: Int32
    test: Int32


@struct
class Detours(Struct):
    space: CycleSpace
    deferred: Vec[Deferred]
    backoff: int  # Waste must pass this multiple of labelling's cost. It doubles until labels help.
    labels: Vec[int]


class EdgeMove(NamedTuple):
    """A move of an automaton that takes an edge."""

    source: int
    target: int
    test: int
    ways: int
    is_unbounded_loop: bool


def separate_loops(detours: Detours, moves: Sequence[EdgeMove], tests: list[Test]) -> list[int]:
    """Return each move's test, with a separate copy for the moves that can take detours."""
    loops = {(move.source, move.test) for move in moves if move.is_unbounded_loop}
    ways: dict[tuple[int, int, int], int] = defaultdict(int)
    for move in moves:
        ways[move[:3]] |= move.ways
    numbers = [move.test for move in moves]
    for test in sorted({test for _, test in loops}):
        users = {at: move for at, move in enumerate(moves) if move.test == test}
        looping = [at for at, move in users.items() if loops & {(end, test) for end in move[:2]}]
        number = test if len(looping) == len(users) else len(tests)
        if number >= limits.MAX_PATTERN_EDGES - 1:  # The last bit of a mask is its sign.
            continue
        if number != test:
            tests.append(tests[test])
        for at in looping:
            numbers[at] = number
        detours.space.tests |= 1 << number
        is_undirected = all(ways[moves[at][:3]] == EITHER_WAY for at in looping)
        detours.space.undirected |= is_undirected << number
    detours.backoff = 1
    return numbers


def find_cycles(detours: Detours, waste: Waste, view: View, store: Store, matches: Matches) -> Job:
    """Label the links as of the view's stamp. No deletion may be deferred at the time."""
    space = detours.space
    tests = [test for test in range(space.tests.bit_length()) if space.tests >> test & 1]
    space.nodes = len(store.nodes)
    space.vertices.clear()
    space.vertices.resize(len(tests) * space.nodes)
    for test in tests:
        yield from until_done(label_links, space, Search(test=test), view, store, matches)
    waste.unlabelled, detours.backoff = 0, min(2 * detours.backoff, _MOST_BACKOFF)


@kernel
def forget_cycles(detours: Detours) -> None:
    """Drop the labels and deferred deletions, before an index is rebuilt from the true graph."""
    detours.space.nodes = 0
    detours.space.vertices.free()
    detours.deferred.clear()


@kernel
def _is_wasteful(detours: Detours, waste: Waste, store: Store) -> bool:
    cost = count_bits(detours.space.tests) * WORK_PER_NODE * (len(store.nodes) + len(store.edges))
    return cost != 0 and waste.unlabelled > capped_product(detours.backoff, cost)


@kernel
def wants_cycles(detours: Detours, waste: Waste, view: View, store: Store, step: Step) -> bool:
    """Whether to label the links before a step. A ring is whole just before a link of it fails."""
    if len(detours.deferred) > 0 or not _is_wasteful(detours, waste, store):
        return False
    space, wants = detours.space, False
    view.stamp = step.before
    for at in range(min(len(step.edges), _MOST_PROBES)):
        edge = step.edges[at]
        tests = edge.fits & space.tests
        if edge.diff < 0 and tests != 0 and not wants:
            wants = has_edge(space, view, store, lowest_bit(tests), BACKWARD, edge.src, edge.dst)
    view.stamp = step.after
    return wants


@kernel
def _cancel(detours: Detours, edge: ChangedEdge) -> None:
    """Cancel an inserted edge against a deferred deletion between the same nodes."""
    deferred = detours.deferred
    for at in range(len(deferred) - 1, -1, -1):
        deleted = deferred[at]
        if deleted.src == edge.src and deleted.dst == edge.dst and edge.fits >> deleted.test & 1:
            edge.fits ^= 1 << deleted.test
            deferred[at] = deferred[len(deferred) - 1]
            deferred.pop()
            detours.backoff = 1


@kernel
def _have_detours(detours: Detours) -> bool:
    labels, deferred = detours.labels, detours.deferred
    labels.clear()
    for at in range(len(deferred)):
        edge, is_repeat = deferred[at], False
        for earlier in range(at):
            other = deferred[earlier]
            has_same_ends = (other.src == edge.src and other.dst == edge.dst) or (
                other.src == edge.dst and other.dst == edge.src
            )
            is_repeat |= has_same_ends and other.test == edge.test
        if not is_repeat:
            labels.push(label_of(detours.space, edge.test, edge.src, edge.dst))
    return are_independent(labels)


@kernel
def _defer_deletions(detours: Detours, view: View, store: Store, step: Step) -> bool:
    """Defer a step's deletions that open a cycle. Return whether all still have detours."""
    space, probes = detours.space, 0
    for at in range(len(step.edges)):
        edge = step.edges[at]
        tests = edge.fits & space.tests if edge.diff < 0 else 0
        while tests != 0:
            test, tests = lowest_bit(tests), tests & (tests - 1)
            if not share_a_cycle(space, test, edge.src, edge.dst):
                continue
            probes += 1
            if probes > _MOST_PROBES or len(detours.deferred) == MOST_DEFERRED:
                return False
            if not has_edge(space, view, store, test, FORWARD, edge.src, edge.dst):
                deferred = detours.deferred.add()
                deferred.src, deferred.dst, deferred.test = edge.src, edge.dst, test
                edge.fits ^= 1 << test
    return probes == 0 or _have_detours(detours)


@kernel
def defer(detours: Detours, waste: Waste, view: View, store: Store, step: Step) -> None:
    """Rewrite a step's edges as the index should see them. The view must be at the step's end."""
    if detours.space.nodes == 0:
        return
    for at in range(len(step.edges)):
        if step.edges[at].diff > 0:
            _cancel(detours, step.edges[at])
    # Waste in spite of the labels may come from cycles that are newer than the labels.
    if _is_wasteful(detours, waste, store) or not _defer_deletions(detours, view, store, step):
        for at in range(len(detours.deferred)):
            edge, deferred = step.edges.add(), detours.deferred[at]
            edge.src, edge.dst = deferred.src, deferred.dst
            edge.fits, edge.diff = 1 << deferred.test, -1
        forget_cycles(detours)


@kernel
def add_deferred(detours: Detours, test: int, ways: int, node: int, links: Vec[Link]) -> None:
    """Append a node's deleted edges that the index still counts."""
    for at in range(len(detours.deferred)):
        deferred = detours.deferred[at]
        if deferred.test == test and ways & FORWARD and deferred.src == node:
            links.add().node = deferred.dst
        elif deferred.test == test and ways & BACKWARD and deferred.dst == node:
            links.add().node = deferred.src
