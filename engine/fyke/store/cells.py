"""Store property values in immutable ranges of cells, each built in a draft and then placed.

Layout: an owned range belongs to one version of a node or an edge. A shared range, which is a list
or a trie node, is interned (hash-consed): equal content has one position, so ranges are compared by
position. The cell before a shared range is its header: `key` counts references, `value` its size.
Invariant: every cell, placed or in the draft, holds one reference to its name and one to its text
or shared range. A null holds none, and is never placed. Zero is the empty range.
Cost: linear in the range, however large the shared ranges that it refers to.
"""

from fyke.events.msgpack import LIST, TEXT
from fyke.native import Vec, inlined, interner, intmap, kernel, noinline, pool, shared
from fyke.native.intmap import SPREAD
from fyke.native.machine import shift_right
from fyke.store.model import TRIE, Cell, Store


@kernel
def length(store: Store, first: int) -> int:
    if first == 0:
        return 0
    at = first
    while not store.cells[at].last:
        at += 1
    return at - first + 1


@kernel
def size(store: Store, first: int) -> int:
    """How many items a list has, or how many entries lie under a trie's node."""
    return store.cells[first - 1].value if first != 0 else 0


@kernel
def _alike(one: Cell, other: Cell) -> bool:
    same_value = one.kind == other.kind and one.value == other.value
    return same_value and one.key == other.key and one.last == other.last


@kernel
def equal(cells: Vec[Cell], at: int, others: Vec[Cell], other: int) -> bool:
    """Whether two ranges, neither of them empty, have the same content."""
    while _alike(cells[at], others[other]):
        if cells[at].last:
            return True
        at, other = at + 1, other + 1
    return False


@kernel
def add(store: Store, key: int, kind: int, value: int) -> None:
    """Append a cell to the draft, which takes over the references in it."""
    cell = store.draft_cells.add()
    cell.key, cell.kind, cell.value = key, kind, value


@kernel
def retain(store: Store, first: int) -> int:
    """Take one more reference to a shared range."""
    if first != 0:
        store.cells[first - 1].key += 1
    return first


@kernel
def keep(store: Store, at: int) -> None:
    """Append a copy of a property or of a trie's branch to the draft."""
    cell = store.cells[at]
    if cell.kind != TRIE:
        interner.retain(store.symbols, cell.key)
    if cell.kind == TEXT:
        interner.retain(store.strings, cell.value)
    elif cell.kind == LIST or cell.kind == TRIE:
        retain(store, cell.value)
    add(store, cell.key, cell.kind, cell.value)


@kernel
def _drop_range(store: Store, first: int) -> None:
    if first != 0:
        store.cells[first - 1].key -= 1
        if store.cells[first - 1].key == 0:
            store.ranges_to_free.push(first)


@kernel
def drop(store: Store, cell: Cell) -> None:
    """Release a cell's references. A range that loses its last one goes to `ranges_to_free`."""
    if cell.kind != TRIE and cell.key != 0:
        interner.release(store.symbols, cell.key)
    if cell.kind == TEXT:
        interner.release(store.strings, cell.value)
    elif cell.kind == LIST or cell.kind == TRIE:
        _drop_range(store, cell.value)


@inlined
def _allot(store: Store, count: int) -> int:
    first = pool.take(store.cell_space, count)
    if store.cell_space.last >= 1 << 31:
        raise MemoryError("the graph has too many properties")
    store.cells.resize(store.cell_space.last + 1)
    return first


@inlined
def place_owned(store: Store) -> int:
    """Move the whole draft into a new owned range."""
    draft = store.draft_cells
    if len(draft) == 0:
        return 0
    draft[len(draft) - 1].last = True
    first = _allot(store, len(draft))
    store.cells.copy(first, draft, 0, len(draft))
    draft.clear()
    return first


@kernel
def digest_of(store: Store, cells: Vec[Cell], first: int, count: int) -> int:
    digest = store.digest_seed
    for at in range(first, first + count):
        digest = (digest ^ (cells[at].key << 8 | cells[at].kind)) * SPREAD
        digest = (digest ^ shift_right(digest, 32) ^ cells[at].value) * SPREAD
        digest ^= shift_right(digest, 32)
    return digest


@kernel
def _find_shared(store: Store, digest: int, start: int) -> int:
    table = store.shared_ranges
    if table.count == 0:
        return 0
    at = intmap.home(table, digest)
    while True:
        at = intmap.probe(table, digest, at)
        first = table.slots[at].value
        if first == 0 or equal(store.cells, first, store.draft_cells, start):
            return first
        at += 1


@shared
def place_shared(store: Store, start: int) -> int:
    """Intern the draft's cells from `start` on, and return a new reference to their range."""
    draft, count = store.draft_cells, len(store.draft_cells) - start
    if count == 0:
        return 0
    draft[len(draft) - 1].last = True
    digest = digest_of(store, draft, start, count)
    first = _find_shared(store, digest, start)
    if first != 0:
        for at in range(start, len(draft)):
            drop(store, draft[at])
    else:
        first = _allot(store, 1 + count) + 1
        store.cells.copy(first, draft, start, count)
        intmap.add(store.shared_ranges, digest, first)
        header = store.cells[first - 1]
        header.key = header.value = 0
        for at in range(start, len(draft)):
            header.value += size(store, draft[at].value) if draft[at].kind == TRIE else 1
    draft.resize(start)
    return retain(store, first)


@shared
def _free_ranges(store: Store) -> None:
    while len(store.ranges_to_free) > 0:
        first = store.ranges_to_free.pop()
        count = length(store, first)
        intmap.remove(store.shared_ranges, digest_of(store, store.cells, first, count), first)
        for at in range(first, first + count):
            drop(store, store.cells[at])
        pool.give_back(store.cell_space, first - 1, 1 + count)


@noinline
def release_shared(store: Store, first: int) -> None:
    _drop_range(store, first)
    _free_ranges(store)


@kernel
def release_owned(store: Store, first: int) -> None:
    if first == 0:
        return
    count = length(store, first)
    for at in range(first, first + count):
        drop(store, store.cells[at])
    pool.give_back(store.cell_space, first, count)
    if len(store.ranges_to_free) > 0:
        _free_ranges(store)
