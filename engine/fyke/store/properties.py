"""An element's properties: a range of cells in the order of their names, which never changes.

Invariant: each version of an element owns its range, and each cell holds one reference to its name
and one to its text. A list's items carry the list's name, so a property is a stretch of equal keys.
Cost: linear in the element's properties.
"""

from fyke.events.msgpack import LIST, NULL, TEXT, skip, token
from fyke.native import Byte, Vec, inlined, interner, kernel, pool
from fyke.store.model import AS_KEY, Store, note_use


@kernel
def cell_count(store: Store, props: int) -> int:
    if props == 0:
        return 0
    at = props
    while not store.cells[at].last:
        at += 1
    return at - props + 1


@kernel
def find(store: Store, props: int, key: int) -> int:
    """The first cell of a property, or zero."""
    while props != 0 and store.cells[props].key != key:
        props = 0 if store.cells[props].last else props + 1
    return props


@kernel
def width(store: Store, cell: int) -> int:
    """How many cells a property has, given its first or zero."""
    if cell == 0:
        return 0
    return 1 + store.cells[cell].value if store.cells[cell].kind == LIST else 1


@kernel
def _same_cells(store: Store, left: int, right: int, count: int) -> bool:
    for offset in range(count):
        one, other = store.cells[left + offset], store.cells[right + offset]
        if one.key != other.key or one.kind != other.kind or one.value != other.value:
            return False
    return True


@kernel
def same(store: Store, left: int, right: int) -> bool:
    count = cell_count(store, left)
    return count == cell_count(store, right) and _same_cells(store, left, right, count)


@kernel
def same_value(store: Store, left: int, right: int, key: int) -> bool:
    """Whether two ranges agree on one property."""
    left, right = find(store, left, key), find(store, right, key)
    count = width(store, left)
    return count == width(store, right) and _same_cells(store, left, right, count)


@inlined
def allot(store: Store, count: int) -> int:
    """The first cell of a new range, which the caller fills."""
    first = pool.take(store.cell_space, count)
    if store.cell_space.last >= 1 << 31:
        raise MemoryError("the graph has too many properties")
    store.cells.resize(store.cell_space.last + 1)
    return first


@kernel
def _keep(store: Store, cell: int) -> None:
    kept = store.draft_cells.add()
    old = store.cells[cell]
    kept.key, kept.kind, kept.value = interner.retain(store.symbols, old.key), old.kind, old.value
    if old.kind == TEXT:
        interner.retain(store.strings, old.value)


@kernel
def _read_value(store: Store, data: Vec[Byte], at: int, name_start: int, name_length: int) -> None:
    pending = 1
    while pending > 0:
        kind, value, at = token(data, at)
        pending += value - 1 if kind == LIST else -1
        if kind == TEXT:
            at, value = at + value, interner.intern(store.strings, data, at, value)
        if kind != NULL:
            cell = store.draft_cells.add()
            cell.key = interner.intern(store.symbols, data, name_start, name_length)
            note_use(store, cell.key, AS_KEY)
            cell.kind, cell.value = kind, value


@kernel
def merge(store: Store, props: int, data: Vec[Byte], at: int) -> int:
    """A new range: these properties, overlaid with the sorted MessagePack map at `at`, if any."""
    return _overlay(store, props, data, at, True)


@kernel
def difference(store: Store, props: int, data: Vec[Byte], at: int) -> int:
    """A new range: these properties, less those that the map at `at` names."""
    return _overlay(store, props, data, at, False)


@kernel
def _overlay(store: Store, props: int, data: Vec[Byte], at: int, takes_values: bool) -> int:
    if props == 0 and at == 0:
        return 0
    draft, end, count = store.draft_cells, props + cell_count(store, props), 0
    draft.clear()
    if at != 0:
        _, count, at = token(data, at)
    for _ in range(count):
        _, length, start = token(data, at)
        while props < end:
            order = interner.order(store.symbols, store.cells[props].key, data, start, length)
            if order > 0:
                break
            if order < 0:
                _keep(store, props)
            props += 1
        if takes_values:
            _read_value(store, data, start + length, start, length)
        at = skip(data, start + length)
    for cell in range(props, end):
        _keep(store, cell)
    if len(draft) == 0:
        return 0
    draft[len(draft) - 1].last = True
    merged = allot(store, len(draft))
    store.cells.copy(merged, draft, 0, len(draft))
    return merged


@kernel
def release(store: Store, props: int) -> None:
    if props == 0:
        return
    count = cell_count(store, props)
    for at in range(props, props + count):
        interner.release(store.symbols, store.cells[at].key)
        if store.cells[at].kind == TEXT:
            interner.release(store.strings, store.cells[at].value)
    pool.give_back(store.cell_space, props, count)
