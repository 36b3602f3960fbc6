"""Store an element's properties as an owned range of `cells`, one for each, sorted by name.

Layout: with more than `MOST_FLAT` properties, the range is one cell that points to a trie of them.
Invariant: texts, lists and tries are interned, so equal properties are equal cells.
Cost: a write costs the properties that it names, and a copy of at most `MOST_FLAT` cells. Finding
a property and comparing two versions take bounded time, however large the element.
"""

from fyke.events.msgpack import LIST, NULL, TEXT, skip, token
from fyke.native import Byte, Vec, inlined, interner, kernel, noinline
from fyke.store import cells, tries
from fyke.store.model import TRIE, Store, note_key
from fyke.store.tries import MOST_FLAT


@kernel
def _trie_of(store: Store, props: int) -> int:
    return store.cells[props].value if props != 0 and store.cells[props].kind == TRIE else 0


@kernel
def find(store: Store, props: int, key: int) -> int:
    """The cell of a property, or zero."""
    while props != 0 and store.cells[props].key != key:
        if store.cells[props].last:
            return tries.find(store, props, key) if store.cells[props].kind == TRIE else 0
        props += 1
    return props


@inlined
def list_by_name(store: Store, props: int, found: Vec[int]) -> None:
    """Fill `found` with the properties' cells, in the order of their names."""
    if _trie_of(store, props) != 0:
        tries.list_by_name(store, _trie_of(store, props), found)
        return
    found.clear()
    for at in range(props, props + cells.length(store, props)):
        found.push(at)


@kernel
def same(store: Store, left: int, right: int) -> bool:
    if left == 0 or right == 0:
        return left == right
    return cells.equal(store.cells, left, store.cells, right)


@kernel
def same_value(store: Store, left: int, right: int, key: int) -> bool:
    """Whether two versions agree on one property."""
    left, right = find(store, left, key), find(store, right, key)
    if left == 0 or right == 0:
        return left == right
    one, other = store.cells[left], store.cells[right]
    return one.kind == other.kind and one.value == other.value


@kernel
def _read_scalar(store: Store, data: Vec[Byte], at: int) -> tuple[int, int, int]:
    """Read a value as `token` does, but intern a text and return the position after it."""
    kind, value, at = token(data, at)
    if kind == TEXT:
        return kind, interner.intern(store.strings, data, at, value), at + value
    return kind, value, at


@kernel
def _read_property(store: Store, data: Vec[Byte], name: int, length: int) -> int:
    """Add the property whose name starts here to the draft. Return the position after it."""
    kind, value, at = _read_scalar(store, data, name + length)
    if kind == LIST:
        start = len(store.draft_cells)
        for _ in range(value):
            item_kind, item, at = _read_scalar(store, data, at)
            cells.add(store, 0, item_kind, item)
        value = cells.place_shared(store, start)
    key = note_key(store, interner.intern(store.symbols, data, name, length), kind)
    cells.add(store, key, kind, value)
    return at


@noinline
def _apply_to_trie(store: Store, root: int) -> None:
    """Apply the draft as edits to this trie, and leave the resulting properties in the draft."""
    root = tries.edit(store, root)
    if cells.size(store, root) > MOST_FLAT:
        cells.add(store, 0, TRIE, root)
    elif root != 0:
        tries.list_by_name(store, root, store.order)
        for index in range(len(store.order)):
            cells.keep(store, store.order[index])
        store.order.clear()
        cells.release_shared(store, root)


@inlined
def from_draft(store: Store, root: int) -> int:
    """Make a new range from the draft's sorted properties, laid over the trie `root`, if any."""
    if root != 0 or len(store.draft_cells) > MOST_FLAT:
        _apply_to_trie(store, root)
    return cells.place_owned(store)


@kernel
def merge(store: Store, props: int, data: Vec[Byte], at: int) -> int:
    """Make a new range: `props` overlaid with the sorted MessagePack map at `at`, if any."""
    return _overlay(store, props, data, at, True)


@kernel
def difference(store: Store, props: int, data: Vec[Byte], at: int) -> int:
    """Make a new range: `props` without those that the MessagePack map at `at` names."""
    return _overlay(store, props, data, at, False)


@kernel
def _overlay(store: Store, props: int, data: Vec[Byte], at: int, takes_values: bool) -> int:
    if props == 0 and at == 0:
        return 0
    root, count = _trie_of(store, props), 0
    end = props + cells.length(store, props) if root == 0 else props
    if at != 0:
        _, count, at = token(data, at)
    for _ in range(count):
        _, length, name = token(data, at)
        while props < end:
            order = interner.order(store.symbols, store.cells[props].key, data, name, length)
            if order > 0:
                break
            if order < 0:
                cells.keep(store, props)
            props += 1
        if takes_values and token(data, name + length)[0] != NULL:
            at = _read_property(store, data, name, length)
        else:
            at = skip(data, name + length)
            if root != 0:
                tries.add_removal(store, data, name, length)
    for rest in range(props, end):
        cells.keep(store, rest)
    return from_draft(store, root)


@kernel
def release(store: Store, props: int) -> None:
    cells.release_owned(store, props)
