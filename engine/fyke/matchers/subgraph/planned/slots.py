"""Give a slot its memory, and look an element up in a slot that is listed.

Layout: a slot that is not borrowed has a *home* in `Search.words`: its nodes, and then their edges.
A slot that outgrows its home moves to a larger one at the end, and the old one is left unused.
Cost: a look-up is a few vector compares, or a binary search in a long slot.
"""

from fyke.matchers.subgraph.planned.plan import Search, Slot
from fyke.native import Int32, Vec, inlined, kernel, noinline
from fyke.native.lanes import LANES
from fyke.native.slices import SLACK, UNSORTED, copies_in, place_in, places_for
from fyke.store.model import Store


@inlined
def words_of(search: Search, store: Store, slot: Slot) -> Vec[Int32]:
    return store.adjacency.columns.words if slot.is_borrowed else search.words


@inlined
def weight_at(search: Search, slot: Slot, index: int) -> int:
    return search.weights[(slot.first >> 1) + index] if slot.is_weighted else 1


@noinline
def _move(search: Search, slot: Slot, count: int, kept: int) -> None:
    """Give a slot a larger home, and move its first `kept` nodes and edges there."""
    words, home, room = search.words, len(search.words) - SLACK, 2 * count + LANES
    words.stretch(home + 2 * room + SLACK)
    words.copy(home, words, slot.home, kept)
    words.copy(home + room, words, slot.home + slot.room, kept)
    slot.home, slot.room = home, room


@inlined
def open_slot(search: Search, slot: Slot, count: int, kept: int) -> None:
    """Make a slot its own, with room for `count` nodes, and keep the first `kept` of them."""
    if count + LANES > slot.room:  # Vectors are written whole.
        _move(search, slot, count, kept)
    slot.first, slot.stride = slot.home, slot.room
    slot.is_borrowed = slot.is_weighted = slot.is_deferred = False


@inlined
def begin_weights(search: Search, slot: Slot) -> int:
    """Make room for the weights of a slot that is its own, and return where they start."""
    search.weights.stretch(len(search.words) >> 1)
    return slot.home >> 1


@noinline
def _weight_of_other(search: Search, store: Store, slot: Slot, node: int) -> int:
    at = place_in(words_of(search, store, slot), slot.first, slot.size, node)
    return weight_at(search, slot, at - slot.first) if at >= 0 else 0


@inlined
def weight_of(search: Search, store: Store, slot: Slot, node: int) -> int:
    """Return a node's weight in a listed slot, or zero if it is not there."""
    if slot.is_weighted:
        return _weight_of_other(search, store, slot, node)
    return copies_in(words_of(search, store, slot), slot.first, slot.size, node)


@kernel
def has_edge(search: Search, store: Store, slot: Slot, one: int, other: int, edge: int) -> bool:
    """Whether a listed slot that is by edge has an edge with these two ends."""
    words = words_of(search, store, slot)
    if slot.near != one and slot.near != other:
        return False
    if slot.size <= UNSORTED:
        return copies_in(words, slot.first + slot.stride, slot.size, edge) != 0
    first, stop = places_for(words, slot.first, slot.size, one + other - slot.near)
    return copies_in(words, first + slot.stride, stop - first, edge) != 0
