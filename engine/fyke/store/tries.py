"""Persistent maps from symbols to values, for elements with many properties or labels.

Layout: a radix trie on the symbol's number. Each trie node is a shared range of `cells`, sorted by
key. A leaf's cells are the entries. A branch's cells point to its children, each under the first
number of the interval that the child covers. A node's reach is the length of that interval.
Invariant: all leaves are equally deep, no node is empty, and the root is as low as the largest
symbol allows. So the content decides the shape, and equal maps have the same root.
Cost: at most eight nodes for each entry that is found or edited, whatever the names are. A new
version copies those paths, and shares all other nodes with the old. Listing by name is a sort.
"""

from fyke.events.msgpack import NULL
from fyke.native import Byte, Vec, interner, kernel, noinline, shared, slices
from fyke.native.machine import LOW_HALF
from fyke.store import cells
from fyke.store.model import TRIE, Store

# An element with up to this many properties or labels keeps them flat, and a write copies them all.
MOST_FLAT = 64

_FANOUT = 15  # With its header, a full node fills one of the pool's sizes.


@kernel
def _floor(store: Store, node: int, key: int) -> int:
    """A node's last cell whose key is at most this one, or else its first."""
    while not store.cells[node].last and store.cells[node + 1].key <= key:
        node += 1
    return node


@noinline
def find(store: Store, root: int, key: int) -> int:
    """The cell of an entry in a trie that is not empty, or zero."""
    at = _floor(store, root, key)
    while store.cells[at].kind == TRIE:
        at = _floor(store, store.cells[at].value, key)
    return at if store.cells[at].key == key else 0


@kernel
def _reach(store: Store, node: int) -> int:
    """The length of the interval that a node covers."""
    reach = _FANOUT
    while node != 0 and store.cells[node].kind == TRIE:
        node, reach = store.cells[node].value, reach * _FANOUT
    return reach


@kernel
def _node_for(store: Store, root: int, root_reach: int, start: int, reach: int) -> int:
    """The node that covers `reach` numbers from `start` on, or zero."""
    node = root
    while node != 0 and root_reach > reach:
        root_reach //= _FANOUT
        branch = store.cells[_floor(store, node, start)]
        node = branch.value if 0 <= start - branch.key < root_reach else 0
    return node


@noinline
def add_removal(store: Store, data: Vec[Byte], name: int, length: int) -> None:
    """Add the edit that removes a name to the draft, unless no element can have that name."""
    key = interner.find(store.symbols, data, name, length, interner.key_of(data, name, length))
    if key != 0:
        cells.add(store, key, NULL, 0)


@kernel
def _take_edits(store: Store) -> None:
    """Move the draft to `edits`, in the order of the keys and without repeats."""
    draft, edits, order = store.draft_cells, store.edits, store.order
    for at in range(len(draft)):
        order.push(draft[at].key << 32 | at)
    slices.merge_runs(order, store.spare_order)
    for at in range(len(order)):
        cell = draft[order[at] & LOW_HALF]
        if at == 0 or order[at - 1] >> 32 != cell.key:
            edits.push(cell)
        elif cell.kind != NULL:
            cells.drop(store, cell)
    draft.clear()
    order.clear()
    store.spare_order.clear()


@kernel
def _edit_node(store: Store, old: int, at: int, stop_key: int) -> tuple[int, int]:
    """Copy a node with the edits from `at` on, below `stop_key`. Return it and the next edit."""
    edits, end = store.edits, old + cells.length(store, old)
    while at < len(edits) and edits[at].key < stop_key:
        while old < end and store.cells[old].key <= edits[at].key:
            if store.cells[old].key < edits[at].key:
                cells.keep(store, old)
            old += 1
        if edits[at].kind != NULL:
            cells.add(store, edits[at].key, edits[at].kind, edits[at].value)
        at += 1
    for rest in range(old, end):
        cells.keep(store, rest)
    return cells.place_shared(store, 0), at


@kernel
def _edit_level(store: Store, root: int, root_reach: int, reach: int) -> None:
    """Apply the edits to the nodes of one reach, and leave the edits that their parents need."""
    edits, at, made = store.edits, 0, 0
    while at < len(edits):
        start = edits[at].key - edits[at].key % reach
        old = _node_for(store, root, root_reach, start, reach)
        node, at = _edit_node(store, old, at, start + reach)
        branch = edits[made]
        branch.key, branch.kind, branch.value = start, TRIE if node != 0 else NULL, node
        made += 1
    edits.resize(made)


@kernel
def _lowest_root(store: Store, root: int) -> int:
    """Exchange a reference to a root for one to the lowest node that has all its entries."""
    node = root
    while node != 0 and store.cells[node].last and store.cells[node].key == 0:
        node = store.cells[node].value
    cells.retain(store, node)
    cells.release_shared(store, root)
    return node


@shared
def edit(store: Store, root: int) -> int:
    """Apply the draft to a trie, and return a reference to the result. A null removes its key."""
    cells.retain(store, root)
    if len(store.draft_cells) == 0:
        return root
    _take_edits(store)
    root_reach, reach = _reach(store, root), 1
    while store.edits[len(store.edits) - 1].key >= root_reach:
        if root != 0:
            cells.add(store, 0, TRIE, root)
            root = cells.place_shared(store, 0)
        root_reach *= _FANOUT
    while reach < root_reach:
        reach *= _FANOUT
        _edit_level(store, root, root_reach, reach)
    cells.release_shared(store, root)
    return _lowest_root(store, store.edits.pop().value)


@kernel
def list_entries(store: Store, root: int, found: Vec[int]) -> None:
    """Fill `found` with the cells of the entries of a trie that is not empty."""
    found.clear()
    for at in range(root, root + cells.length(store, root)):
        found.push(at)
    while store.cells[found[0]].kind == TRIE:
        branches = len(found)
        for index in range(branches):
            child = store.cells[found[index]].value
            for at in range(child, child + cells.length(store, child)):
                found.push(at)
        found.copy(0, found, branches, len(found) - branches)
        found.resize(len(found) - branches)


@kernel
def _precedes(store: Store, one: int, other: int) -> bool:
    return interner.precedes(store.symbols, store.cells[one].key, store.cells[other].key)


@kernel
def _merge_by_name(store: Store, found: Vec[int], start: int, middle: int, stop: int) -> None:
    left = count = len(found)
    found.extend(found, start, middle - start)
    while left < len(found):
        if middle < stop and _precedes(store, found[middle], found[left]):
            found[start], middle = found[middle], middle + 1
        else:
            found[start], left = found[left], left + 1
        start += 1
    found.resize(count)


@shared
def list_by_name(store: Store, root: int, found: Vec[int]) -> None:
    """As `list_entries`, but sorted by name. It is linear if the names were interned in order."""
    list_entries(store, root, found)
    width = 1
    while width < len(found):
        middle = width
        while middle < len(found):
            if _precedes(store, found[middle], found[middle - 1]):
                stop = min(middle + width, len(found))
                _merge_by_name(store, found, middle - width, middle, stop)
            middle += 2 * width
        width *= 2
