"""The dynamic candidate space (DCS): which (vertex, node) pairs can be part of a match.

A pair is a candidate if the node fits the vertex. Here a link counts only if both of its ends are
candidates. A candidate is reached if, for each arc up the DAG, a link
leads to a reached pair. A reached pair is live if, for each arc down, a link leads to a live pair.
Every pair of every match is live.

Invariant: each counter equals the links whose far end has its flag set, even while flags lag
behind the counters. A pair whose flags may lag is in `pending`. So all the links of one edge are
counted before any is propagated, and none twice. Only nodes with a link, or that fit a vertex
with no arc, have a slot.
Cost: the links of the pairs whose flags change.
Paper: sections 4.1 and 4.2, Algorithms 2 to 4. Links are read from the store, not copied. The
counts of satisfied parents and children are not kept: the few counters are looked at instead.

    D1  reached      N1  counters[arc.counter + 1]      Q1, Q2  pending
    D2  live         N2  counters[arc.counter]          E_DCS   arc_is_filled
"""

from fyke.language.paths import FORWARD
from fyke.matchers.subgraph.symbi.index import Index, counter, note_unfit
from fyke.matchers.subgraph.symbi.pattern import Arc, Pattern
from fyke.native import kernel
from fyke.native.machine import lowest_bit
from fyke.store.model import Store
from fyke.views import slots
from fyke.views.links import ANYONE, follow, follow_toward
from fyke.views.slots import slot_of
from fyke.views.view import node_fits

_VERTEX_BITS = 5
_COUNTERS_PER_LINE = 16


@kernel
def _set_counter(index: Index, slot: int, which: int, value: int) -> None:
    index.counters[slot * index.pattern.counters + which] = value


@kernel
def _fit_live(index: Index) -> None:
    """Resize `live` after the slots have grown, or have switched between table and array."""
    had_none = len(index.live) == 0
    index.live.resize(len(index.slots.array))
    if had_none and len(index.live) > 0:
        for slot in range(len(index.flags)):
            index.live[index.slots.nodes[slot]] = index.flags[slot].live


@kernel
def prefetch_slot(index: Index, slot: int) -> None:
    index.flags.prefetch(slot)
    at, stop = slot * index.pattern.counters, (slot + 1) * index.pattern.counters
    while at < stop:
        index.counters.prefetch(at)
        at += _COUNTERS_PER_LINE
    index.counters.prefetch(stop - 1)


@kernel
def _recheck_later(index: Index, slot: int, vertex: int) -> None:
    index.pending.push(slot << _VERTEX_BITS | vertex)
    index.slots.nodes.prefetch(slot)


@kernel
def candidates(index: Index, store: Store, node: int) -> int:
    """Return the vertices that a node fits."""
    slot = slot_of(index.slots, node)
    return index.flags[slot].candidate if slot != 0 else node_fits(index.view, store, node)


@kernel
def slot_for(index: Index, store: Store, node: int, fits: int) -> int:
    """Return a node's slot, making it if need be. A new slot has no links to propagate along."""
    slot = slot_of(index.slots, node)
    if slot == 0:
        slot = slots.assign(index.slots, node, len(store.nodes))
        if slot == len(index.flags):
            index.flags.add()
            index.counters.resize(len(index.flags) * index.pattern.counters)
        _fit_live(index)
        index.flags[slot].candidate, index.flags[slot].reached = fits, fits & index.pattern.roots
        bare = fits & index.pattern.bare
        while bare != 0:
            _recheck_later(index, slot, lowest_bit(bare))
            bare &= bare - 1
    return slot


@kernel
def _count(index: Index, slot: int, arc: Arc, reached: int, live: int) -> None:
    """Change a pair's counters for one arc by these amounts, each -1, 0 or 1."""
    at = slot * index.pattern.counters + arc.counter
    index.counters[at] += live
    if not arc.down:
        at += 1
        index.counters[at] += reached
    decisive = live if arc.down else reached
    if decisive != 0 and index.counters[at] == max(decisive, 0):  # It left zero or reached it.
        _recheck_later(index, slot, arc.source)


@kernel
def _count_link_end(index: Index, slot: int, arc: Arc, far: int, diff: int) -> None:
    reached, live = index.flags[far].reached >> arc.target, index.flags[far].live >> arc.target
    _count(index, slot, arc, diff * (reached & 1), diff * (live & 1))
    index.flags[slot].links += diff
    if index.flags[slot].links == 0:
        index.unlinked.push(slot)


@kernel
def _count_link(index: Index, arc: Arc, source: int, target: int, diff: int) -> None:
    _count_link_end(index, source, arc, target, diff)
    _count_link_end(index, target, index.pattern.arcs[arc.reverse], source, diff)


@kernel
def arc_is_filled(pattern: Pattern, number: int, fits: int, src: int, dst: int, loop: bool) -> bool:
    """Whether an edge fills an arc along its arrow, given what it and its two ends fit."""
    arc = pattern.arcs[number]
    if (fits >> arc.edge & src >> arc.source & dst >> arc.target & 1) == 0:
        return False
    if arc.source == arc.target:
        return loop
    # A loop would fill both arcs of an undirected edge, with the same two pairs.
    repeated = loop and arc.ways != FORWARD and number > arc.reverse
    return arc.ways & FORWARD != 0 and not repeated


@kernel
def count_edge(index: Index, store: Store, edge: int, fits: int, diff: int) -> None:
    """Count the links of an edge that has entered the view (1) or left it (-1)."""
    src, dst, pattern = store.edges[edge].src, store.edges[edge].dst, index.pattern
    src_fits, dst_fits = candidates(index, store, src), candidates(index, store, dst)
    for number in range(len(pattern.arcs)):
        arc = pattern.arcs[number]
        filled = arc_is_filled(pattern, number, fits, src_fits, dst_fits, src == dst)
        if filled and arc.source != arc.target:
            source = slot_for(index, store, src, src_fits)
            _count_link(index, arc, source, slot_for(index, store, dst, dst_fits), diff)


@kernel
def _set_flags(index: Index, slot: int, vertex: int, reached: int, live: int) -> None:
    """Change a pair's flags by these amounts, each -1, 0 or 1."""
    index.flags[slot].reached += reached << vertex
    index.flags[slot].live += live << vertex
    if len(index.live) > 0:
        index.live[index.slots.nodes[slot]] = index.flags[slot].live
    if live != 0 and index.pattern.roots >> vertex & 1:
        onward = index.pattern.vertices[vertex].chain
        back = onward + 1
        earlier = 0 if live > 0 else counter(index, slot, back)
        later = counter(index, 0 if live > 0 else slot, onward)
        _set_counter(index, slot, onward, later if live > 0 else 0)
        _set_counter(index, slot, back, 0)
        _set_counter(index, earlier, onward, slot if live > 0 else later)
        _set_counter(index, later, back, slot if live > 0 else earlier)


@kernel
def _recheck(index: Index, store: Store, slot: int, vertex: int) -> int:
    """Recompute a pair's flags from its counters, and return the work done."""
    pattern, flags = index.pattern, index.flags[slot]
    arcs = range(pattern.vertices[vertex].first_arc, pattern.vertices[vertex].stop_arc)
    reached = live = flags.candidate >> vertex & 1
    for number in arcs:
        arc = pattern.arcs[number]
        if arc.down:
            live &= counter(index, slot, arc.counter) != 0
        else:
            reached &= counter(index, slot, arc.counter + 1) != 0
    live_change = (live & reached) - (flags.live >> vertex & 1)
    reached_change = reached - (flags.reached >> vertex & 1)
    if live_change == 0 and reached_change == 0:
        return 1
    _set_flags(index, slot, vertex, reached_change, live_change)
    work = 1
    for number in arcs:
        arc = pattern.arcs[number]
        if live_change != 0 or (reached_change != 0 and arc.down):
            node, back = index.slots.nodes[slot], pattern.arcs[arc.reverse]
            follow_toward(index.view, store, arc.edge, arc.ways, node, arc.target + 1, index.links)
            work, fitting = work + len(index.links), 0
            for at in range(len(index.links)):
                index.slots.array.prefetch(index.links[at].node)
            for at in range(len(index.links)):  # Look up all slots first, to overlap the misses.
                far = index.links[at].node = slot_of(index.slots, index.links[at].node)
                index.flags.prefetch(far)
                index.counters.prefetch(far * pattern.counters + back.counter)
            for at in range(len(index.links)):
                far = index.links[at].node
                if index.flags[far].candidate >> arc.target & 1:
                    _count(index, far, back, reached_change, live_change)
                    fitting += 1
            if len(index.links) >= index.least_links_to_filter:
                note_unfit(index, store, arc, node, len(index.links), fitting)
    return work


@kernel
def propagate(index: Index, store: Store, most_work: int) -> int:
    """Bring flags up to date until none lags or the work is used up. Return the work done."""
    work = 0
    while len(index.pending) > 0:
        if work >= most_work:
            return work
        pair = index.pending.pop()
        work += _recheck(index, store, pair >> _VERTEX_BITS, pair & ((1 << _VERTEX_BITS) - 1))
    while len(index.unlinked) > 0:
        slot = index.unlinked.pop()
        flags = index.flags[slot]
        needed = flags.links != 0 or flags.candidate & index.pattern.bare != 0
        if not needed and index.slots.nodes[slot] != 0:
            slots.vacate(index.slots, slot)
    return work


@kernel
def refit(index: Index, store: Store, node: int, old: int, new: int) -> None:
    """Count the links that a node loses and gains when the set of vertices that it fits changes.

    Vertices are taken one at a time, so that a loop, whose far end is the node itself, counts once.
    """
    slot, changed = slot_for(index, store, node, old), old ^ new
    index.unlinked.push(slot)
    while changed != 0:
        vertex = lowest_bit(changed)
        changed &= changed - 1
        diff = 1 if new >> vertex & 1 else -1
        index.flags[slot].candidate ^= 1 << vertex
        shape = index.pattern.vertices[vertex]
        for number in range(shape.first_arc, shape.stop_arc):
            arc = index.pattern.arcs[number]
            follow(index.view, store, arc.edge, arc.ways, node, ANYONE, index.links)
            for at in range(len(index.links)):
                far = index.links[at].node
                fits = candidates(index, store, far)
                if fits >> arc.target & 1:
                    _count_link(index, arc, slot, slot_for(index, store, far, fits), diff)
        if diff > 0:
            _recheck_later(index, slot, vertex)
        else:  # The pair has no links left, so its flags are cleared with nothing to propagate.
            reached, live = index.flags[slot].reached >> vertex, index.flags[slot].live >> vertex
            _set_flags(index, slot, vertex, -(reached & 1), -(live & 1))
