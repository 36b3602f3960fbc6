"""Order maintenance: a list in which any two nodes' positions can be compared in constant time.

Layout: a ring of links through node 0, with tags that rise along it. A node outside has tag zero.
Cost: constant, except that spreading out tags which have run together is amortised logarithmic.
Paper: Dietz and Sleator, "Two Algorithms for Maintaining Order in a List", STOC 1987.
"""

from fyke.native import Int32, Struct, Vec, kernel, struct

_TOP = 1 << 62
_STRIDE = 1 << 30  # The usual gap. Halving the room at the end of the list would soon use it up.


@struct
class Position(Struct):
    tag: int
    before: Int32
    after: Int32


@kernel
def _spread(order: Vec[Position], node: int) -> None:
    """Spread out evenly the tags of the smallest range round this node that has enough room."""
    low, high, count, span = order[node].before, order[node].after, 1, 0
    while True:
        span = (order[high].tag if high != 0 else _TOP) - order[low].tag
        if span > 4 * count * count or low | high == 0:
            break
        count += (low != 0) + (high != 0)
        low, high = order[low].before if low != 0 else 0, order[high].after if high != 0 else 0
    tag, node = order[low].tag, order[low].after
    while node != high:
        tag += span // (count + 1)
        order[node].tag = tag
        node = order[node].after


@kernel
def insert_after(order: Vec[Position], anchor: int, node: int) -> bool:
    """Insert after a node, or after zero for the front. Return whether other tags have changed."""
    after = order[anchor].after
    gap = (order[after].tag if after != 0 else _TOP) - order[anchor].tag
    position = order[node]
    position.tag = order[anchor].tag + min(gap >> 1, _STRIDE)
    position.before, position.after = anchor, after
    order[anchor].after = order[after].before = node
    if gap < 2:
        _spread(order, node)
    return gap < 2


@kernel
def append(order: Vec[Position], node: int) -> None:
    insert_after(order, order[0].before, node)


@kernel
def remove(order: Vec[Position], node: int) -> None:
    """Remove a node from the list, if it is in the list."""
    position = order[node]
    if position.tag != 0:
        order[position.before].after, order[position.after].before = position.after, position.before
        position.tag = 0
