"""Turn the rows of a join's left side into look-ups for a matcher on its right side.

Invariant: at the end of each phase, every key that a left row has is in demand. Other keys may be
too, since a right row with no partner changes nothing.
A key that has lost its last row is *idle*. Dropping it and adding it again each cost its matches,
so it is dropped only if it has few, and only once many other keys have become idle since.
Cost: constant for each row and each match.
"""

from fyke.flow.deltas import Delta, Deltas
from fyke.flow.packing import leading_node, read_number
from fyke.native import Int32, Struct, Vec, entry, intmap, kernel, struct
from fyke.native.intmap import IntMap
from fyke.runtime.metering import NO_PHASE, stamps_round
from fyke.store.model import Store
from fyke.views.look_ups import LookUp
from fyke.views.matches import Matches

MOST_IDLE = 1024
_MOST_MATCHES = 256  # A key with more is never dropped.
_MOST_RETRACTED = 1024  # In one phase, since that phase's budget pays for them.


@struct
class Key(Struct):
    nodes: int
    rows: int
    matches: int
    added_in: int  # The walk in which it was added. Its matches are counted only after that.
    is_queued: bool


@struct
class Demand(Struct):
    # For each demanded vertex, which part of a left row's key it is, and its place in a match.
    parts: Vec[Int32]
    places: Vec[Int32]
    most_idle: int

    numbers: IntMap
    keys: Vec[Key]  # The first stands for none.
    unused: Vec[Int32]
    idle: Vec[Int32]  # The oldest first, from `first_idle` on. Some may have rows again.
    first_idle: int
    walks: int

    free_lists = ("unused",)


@kernel
def _node_at(rows: Deltas, delta: Delta, part: int) -> int:
    """Return a part of a row's key if it is a node, and otherwise zero."""
    at = delta.start
    for _ in range(part):
        at = read_number(rows.data, at + 1)[1]
    return leading_node(rows.data, at, delta.start + delta.key_length - at)


@kernel
def _ask(look_ups: Vec[LookUp], nodes: int, stamp: int, diff: int) -> None:
    look_up = look_ups.add()
    look_up.key, look_up.stamp, look_up.diff = nodes, stamp, diff


@kernel
def _queue_if_idle(demand: Demand, number: int) -> None:
    key = demand.keys[number]
    if key.rows == 0 and key.matches <= _MOST_MATCHES and not key.is_queued:
        key.is_queued = True
        demand.idle.push(number)


@kernel
def _drop_idle(demand: Demand, stamp: int, look_ups: Vec[LookUp]) -> None:
    idle, retracted = demand.idle, 0
    while len(idle) - demand.first_idle > demand.most_idle and retracted < _MOST_RETRACTED:
        number = idle[demand.first_idle]
        key = demand.keys[number]
        if key.added_in == demand.walks:
            break
        demand.first_idle, key.is_queued = demand.first_idle + 1, False
        if key.rows == 0 and key.matches <= _MOST_MATCHES:
            _ask(look_ups, key.nodes, stamp, -1)
            intmap.remove(demand.numbers, key.nodes, number)
            demand.unused.push(number)
            retracted += 1 + key.matches
    if 2 * demand.first_idle > len(idle):
        idle.copy(0, idle, demand.first_idle, len(idle) - demand.first_idle)
        idle.truncate(len(idle) - demand.first_idle)
        demand.first_idle = 0


@kernel
def _add_key(demand: Demand, nodes: int) -> int:
    if len(demand.unused) == 0:
        demand.keys.resize(max(2, len(demand.keys) + 1))
        demand.unused.push(len(demand.keys) - 1)
    number = demand.unused.pop()
    key = demand.keys[number]
    key.nodes, key.matches, key.added_in = nodes, 0, demand.walks
    intmap.add(demand.numbers, nodes, number)
    return number


@entry
def take_keys(demand: Demand, store: Store, rows: Deltas, look_ups: Vec[LookUp]) -> None:
    """Append the look-ups that some left rows call for. In a build, their stamps mean nothing."""
    parts, phase = demand.parts, NO_PHASE
    for index in range(len(rows.items)):
        delta = rows.items[index]
        first = _node_at(rows, delta, parts[0])
        second = _node_at(rows, delta, parts[1]) if len(parts) == 2 else 0
        if delta.diff == 0 or first == 0 or (second == 0 and len(parts) == 2):
            continue
        nodes = first << 32 | second
        number = intmap.get(demand.numbers, nodes)
        if number == 0:
            start, stop = stamps_round(store, delta.phase)
            # Look-ups must come in order of stamp, so only a phase's first can drop others.
            is_first = len(look_ups) == 0 or look_ups[len(look_ups) - 1].stamp <= start
            if is_first and delta.phase != phase:
                _drop_idle(demand, start, look_ups)
            number, phase = _add_key(demand, nodes), delta.phase
            _ask(look_ups, nodes, stop, 1)
        demand.keys[number].rows += delta.diff
        _queue_if_idle(demand, number)


@entry
def take_exact_keys(store: Store, rows: Deltas, look_ups: Vec[LookUp]) -> None:
    """As `take_keys`, for an exact demand. Its rows are distinct, and its look-ups need sorting."""
    for index in range(len(rows.items)):
        delta = rows.items[index]
        if delta.diff != 0 and _node_at(rows, delta, 0) != 0:
            start, stop = stamps_round(store, delta.phase)
            _ask(
                look_ups,
                _node_at(rows, delta, 0) << 32,
                stop if delta.diff > 0 else start,
                delta.diff,
            )


@entry
def begin_walk(demand: Demand, stamp: int, look_ups: Vec[LookUp]) -> None:
    """Start on the changes from a stamp on, of which there must be some."""
    demand.walks += 1
    _drop_idle(demand, stamp, look_ups)


@entry
def count_matches(demand: Demand, matches: Matches) -> None:
    places, elements = demand.places, matches.elements
    for index in range(len(matches.found)):
        found = matches.found[index]
        second = elements[found.start + places[1]] if len(places) == 2 else 0
        number = intmap.get(demand.numbers, elements[found.start + places[0]] << 32 | second)
        if number != 0:
            demand.keys[number].matches += -1 if found.diff < 0 else 1
            _queue_if_idle(demand, number)
