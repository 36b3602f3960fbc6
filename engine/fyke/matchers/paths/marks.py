"""The marks: for each origin, the level of each place that it reaches.

Layout: each reached node has a slot, and each slot a list that is sorted by origin and state. The
store's adjacency lists serve, with origin, state and level for group, node and edge.
Cost: 12 bytes a mark and some slack. A look-up is a binary search among one node's marks.
Paper: Doable, section 5.2 (pmark). Its lists of predecessors are not kept: the graph has them.
"""

from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.store import adjacency
from fyke.store.adjacency import END, Adjacency
from fyke.views.slots import Slots, assign, slot_of, vacate, vacate_all

LOST = END  # The level of a mark that has no support, until the step finds another or drops it.


@struct
class Mark(Struct):
    origin: Int32
    node: Int32
    state: Int32
    level: Int32


@struct
class Marks(Struct):
    slots: Slots
    lists: Adjacency
    count: int


@kernel
def note(listed: Vec[Mark], origin: int, node: int, state: int, level: int) -> None:
    mark = listed.add()
    mark.origin, mark.node, mark.state, mark.level = origin, node, state, level


@kernel
def forget_all(marks: Marks) -> None:
    adjacency.empty(marks.lists)
    vacate_all(marks.slots)
    marks.count = 0


@kernel
def first_at(marks: Marks, node: int) -> int:
    """The position of a node's first mark."""
    return adjacency.seek(marks.lists, slot_of(marks.slots, node), 0, 0)


@kernel
def find(marks: Marks, origin: int, node: int, state: int) -> int:
    """A mark's position. If there is no such mark it is zero, where the level is zero too."""
    at = adjacency.seek(marks.lists, slot_of(marks.slots, node), origin, state)
    return at if adjacency.key_of(marks.lists.entries[at]) == origin << 32 | state else 0


@kernel
def level_of(marks: Marks, origin: int, node: int, state: int) -> int:
    return marks.lists.entries[find(marks, origin, node, state)].edge


@kernel
def prefetch(marks: Marks, far: int, near: int, next_up: int) -> None:
    """Start loading the marks of three nodes that are due, each one miss further than the last."""
    marks.slots.array.prefetch(far)
    marks.lists.first.prefetch(slot_of(marks.slots, near))
    adjacency.prefetch_list(marks.lists, slot_of(marks.slots, next_up))


@kernel
def add(marks: Marks, origin: int, node: int, state: int, level: int, all_nodes: int) -> None:
    slot = slot_of(marks.slots, node)
    if slot == 0:
        slot = assign(marks.slots, node, all_nodes)
        marks.lists.first.resize(len(marks.slots.nodes))
    adjacency.insert(marks.lists, slot, origin, state, level)
    marks.count += 1


@kernel
def remove(marks: Marks, mark: Mark) -> None:
    slot = slot_of(marks.slots, mark.node)
    adjacency.remove(marks.lists, slot, mark.origin, mark.state, mark.level)
    marks.count -= 1
    if marks.lists.first[slot].room == 0:
        vacate(marks.slots, slot)
