"""Slots: dense numbers for the nodes that a query keeps state for, so that its arrays stay small.

Layout: a hash table while few of the graph's nodes have a slot, and an array by node once many do.
Slots count from 1, and are reused.
"""

from fyke.native import Int32, Struct, Vec, intmap, kernel, struct
from fyke.native.intmap import IntMap

# A node takes 4 bytes in the array and about 30 in the table. The gap between the two thresholds
# keeps a view near one of them from switching back and forth.
_ARRAY_ABOVE_ONE_IN, _TABLE_BELOW_ONE_IN = 12, 48


@struct
class Slots(Struct):
    array: Vec[Int32]  # Empty while the table is in use.
    table: IntMap
    nodes: Vec[Int32]  # The node of each slot, or zero where the slot is unused.
    unused: Vec[Int32]

    free_lists = ("unused",)


@kernel
def slot_of(slots: Slots, node: int) -> int:
    """Return the node's slot, or zero if it has none."""
    return slots.array[node] if node < len(slots.array) else intmap.get(slots.table, node)


@kernel
def _switch(slots: Slots, array_length: int) -> None:
    slots.array.free()
    slots.array.resize(array_length)
    intmap.remove_all(slots.table)
    for slot in range(len(slots.nodes)):
        node = slots.nodes[slot]
        if node != 0 and array_length != 0:
            slots.array[node] = slot
        elif node != 0:
            intmap.add(slots.table, node, slot)


@kernel
def assign(slots: Slots, node: int, all_nodes: int) -> int:
    """Give a slot to a node that has none. Nodes are numbered below `all_nodes`."""
    if len(slots.unused) == 0:
        slots.nodes.resize(max(2, len(slots.nodes) + 1))
        slots.unused.push(len(slots.nodes) - 1)
    slot = slots.unused.pop()
    slots.nodes[slot] = node
    in_use, has_array = len(slots.nodes) - len(slots.unused), len(slots.array) > 0
    if has_array != (
        in_use * (_TABLE_BELOW_ONE_IN if has_array else _ARRAY_ABOVE_ONE_IN) > all_nodes
    ):
        _switch(slots, 0 if has_array else all_nodes)
    elif has_array:
        slots.array.resize(all_nodes)
        slots.array[node] = slot
    else:
        intmap.add(slots.table, node, slot)
    return slot


@kernel
def vacate(slots: Slots, slot: int) -> None:
    if len(slots.array) > 0:
        slots.array[slots.nodes[slot]] = 0
    else:
        intmap.remove(slots.table, slots.nodes[slot], slot)
    slots.nodes[slot] = 0
    slots.unused.push(slot)


@kernel
def vacate_all(slots: Slots) -> None:
    slots.array.free()
    intmap.remove_all(slots.table)
    slots.nodes.free()
    slots.unused.free()
