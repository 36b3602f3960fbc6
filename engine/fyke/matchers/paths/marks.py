"""Store the marks: for each origin, the places that it reaches.

Layout: each reached node has a slot, and each slot a list that is sorted by origin and state. The
lists reuse the store's `Adjacency`, with origin, state and mark number as group, node and edge.
Cost: 24 bytes a mark and some slack. A look-up is a binary search among one node's marks.
Paper: Doable, section 5.2 (pmark). The paper's lists of predecessors are only counted here.
"""

from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.store import adjacency
from fyke.store.adjacency import Adjacency
from fyke.store.runs import Run
from fyke.views.slots import Slots, assign, slot_of, vacate, vacate_all

_AHEAD = 4  # Offers.


@struct
class Mark(Struct):
    level: Int32
    offers: Int32  # How many moves lead here from marks that have support.
    support: Int32  # How many of those marks have a lower level.


@struct
class Offer(Struct):
    """One move to a place, with one more than the level of the mark that it leads from."""

    origin: Int32
    node: Int32
    state: Int32
    level: Int32


@struct
class Marks(Struct):
    slots: Slots
    lists: Adjacency
    records: Vec[Mark]  # By number. The first stands for no mark, and stays zero.
    unused: Vec[Int32]
    count: int
    highest: int  # No mark has a higher level.

    free_lists = ("unused",)


@kernel
def note(listed: Vec[Offer], origin: int, node: int, state: int, level: int) -> None:
    offer = listed.add()
    offer.origin, offer.node, offer.state, offer.level = origin, node, state, level


@kernel
def forget_all(marks: Marks) -> None:
    adjacency.empty(marks.lists)
    vacate_all(marks.slots)
    marks.records.free()
    marks.records.add()
    marks.unused.free()
    marks.count = marks.highest = 0


@kernel
def first_at(marks: Marks, node: int) -> tuple[Run, int]:
    """Return the position of a node's first mark."""
    return adjacency.start_of(marks.lists, slot_of(marks.slots, node))


@kernel
def find(marks: Marks, origin: int, node: int, state: int) -> int:
    """Return a mark's number, or zero if there is no such mark."""
    run, at = adjacency.seek(marks.lists, slot_of(marks.slots, node), origin, state)
    is_there = adjacency.key_at(marks.lists, run, at) == origin << 32 | state
    return adjacency.read(marks.lists, run, at)[2] if is_there else 0


@kernel
def prefetch(marks: Marks, far: int, near: int, next_up: int) -> None:
    """Prefetch for three nodes that are due, each one pointer further along than the last."""
    marks.slots.array.prefetch(far)
    marks.lists.first.prefetch(slot_of(marks.slots, near))
    adjacency.prefetch_list(marks.lists, slot_of(marks.slots, next_up))


@kernel
def prefetch_listed(marks: Marks, listed: Vec[Offer], at: int) -> None:
    last = len(listed) - 1
    far, near = listed[min(at + 3 * _AHEAD, last)].node, listed[min(at + 2 * _AHEAD, last)].node
    prefetch(marks, far, near, listed[min(at + _AHEAD, last)].node)


@kernel
def insert(marks: Marks, place: Offer, number: int, all_nodes: int) -> None:
    """Enter a record in the lists as the mark of a place."""
    slot = slot_of(marks.slots, place.node)
    if slot == 0:
        slot = assign(marks.slots, place.node, all_nodes)
        marks.lists.first.resize(len(marks.slots.nodes))
    adjacency.insert(marks.lists, slot, place.origin, place.state, number)
    marks.count += 1


@kernel
def add(marks: Marks, place: Offer, all_nodes: int) -> int:
    """Make a mark that has no offer yet, and return its number."""
    number = marks.unused.pop() if len(marks.unused) > 0 else len(marks.records)
    if number == len(marks.records):
        marks.records.add()
    insert(marks, place, number, all_nodes)
    return number


@kernel
def remove(marks: Marks, place: Offer, number: int) -> None:
    """Drop a mark that has no offer left."""
    slot = slot_of(marks.slots, place.node)
    adjacency.remove(marks.lists, slot, place.origin, place.state, number)
    marks.unused.push(number)
    marks.count -= 1
    if adjacency.is_empty(marks.lists, slot):
        vacate(marks.slots, slot)
