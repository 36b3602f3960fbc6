"""Keep each hub's children in a heap, nearest to a keyword first, so that hubs are not rescanned.

Layout: a skew heap for each hub and keyword, with all items in one array. Ties are broken by id. An
item has its own copy of the id, since the store may reuse the child's number for another node.
Invariant: a child that has offered its level is in its parent's heap with that level. Stale items
are not removed, so a caller must check the item that it takes from the top.
Cost: amortised logarithmic. All heaps are dropped once they have outgrown their hubs' edges.
Paper: Sleator and Tarjan, "Self-Adjusting Heaps", 1986, section 2.
"""

from fyke.native import Byte, Int32, Struct, Vec, interner, intmap, kernel, struct
from fyke.native.interner import PADDING
from fyke.native.intmap import IntMap
from fyke.store.model import Store

LEAST_CHILDREN = 256  # Fewer are scanned about as fast as a heap is kept.
_KEYWORD_BITS = 5


@struct
class Child(Struct):
    node: Int32
    level: Int32
    left: Int32
    right: Int32
    id_start: int
    id_length: int


@struct
class Children(Struct):
    least: int  # A node gets a heap when a scan has read this many of its children.
    by_id: bool
    room: int  # How many items there may be before all heaps are dropped.
    heaps: IntMap  # From a node and a keyword to an item whose `left` is the top.
    items: Vec[Child]
    ids: Vec[Byte]


@kernel
def drop_heaps(children: Children) -> None:
    intmap.remove_all(children.heaps)
    children.items.free()
    children.ids.free()
    children.room = 0


@kernel
def heap_of(children: Children, node: int, keyword: int) -> int:
    """Return a node's heap for a keyword, or zero if it has none."""
    return intmap.get(children.heaps, node << _KEYWORD_BITS | keyword)


@kernel
def add_heap(children: Children, node: int, keyword: int, size: int) -> int:
    children.items.resize(max(len(children.items), 1) + 1)
    intmap.add(children.heaps, node << _KEYWORD_BITS | keyword, len(children.items) - 1)
    children.room += 2 * size
    return len(children.items) - 1


@kernel
def _precedes(children: Children, one: Child, other: Child) -> bool:
    if one.level != other.level or not children.by_id:
        return one.level < other.level
    ids, start, length = children.ids, other.id_start, other.id_length
    return interner.order_bytes(ids, one.id_start, one.id_length, ids, start, length) < 0


@kernel
def _meld(children: Children, heap: int, one: int, other: int) -> None:
    items, last = children.items, heap
    while one != 0 and other != 0:
        if _precedes(children, items[other], items[one]):
            one, other = other, one
        items[last].left = one
        last, one = one, items[one].right
        items[last].right = items[last].left
    items[last].left = one | other


@kernel
def push(children: Children, store: Store, heap: int, node: int, level: int) -> None:
    child, ids = children.items.add(), children.ids
    child.node, child.level = node, level
    if children.by_id:
        start, length = interner.span_of(store.node_ids, node)
        child.id_start, child.id_length = max(len(ids) - PADDING, 0), length
        ids.resize(child.id_start + length + PADDING)
        ids.copy(child.id_start, store.node_ids.data, start, length)
    _meld(children, heap, children.items[heap].left, len(children.items) - 1)


@kernel
def top(children: Children, heap: int) -> Child:
    """Return the top item, whose `node` is zero if the heap is empty."""
    return children.items[children.items[heap].left]


@kernel
def pop(children: Children, heap: int) -> None:
    _meld(children, heap, top(children, heap).left, top(children, heap).right)


@kernel
def has_its_id(children: Children, store: Store, child: Child) -> bool:
    """Whether an item's node number still belongs to its id. True if ties do not go by id."""
    if not children.by_id:
        return True
    names = store.node_ids
    return interner.order(names, child.node, children.ids, child.id_start, child.id_length) == 0
