"""Sets of labels. Few are distinct, so each is interned, and a node holds only its set's number.

Invariant: a set holds one reference to each of its labels. Zero is the empty set.
Cost: the labels that a node has, for each that an event names.
"""

from fyke.events.msgpack import token
from fyke.native import Byte, Vec, interner, kernel
from fyke.native.interner import PADDING
from fyke.native.machine import load_word
from fyke.store.model import AS_LABEL, Store, note_use

LABEL_BYTES = 4


@kernel
def _read(data: Vec[Byte], at: int) -> int:
    return load_word(data, at) & 0xFFFFFFFF


@kernel
def count(store: Store, labels: int) -> int:
    return store.label_sets.strings[labels].length // LABEL_BYTES if labels != 0 else 0


@kernel
def label(store: Store, labels: int, index: int) -> int:
    start, _ = interner.span_of(store.label_sets, labels)
    return _read(store.label_sets.data, start + LABEL_BYTES * index)


@kernel
def contains(store: Store, labels: int, wanted: int) -> bool:
    found = False
    for index in range(count(store, labels)):
        found |= label(store, labels, index) == wanted
    return found


@kernel
def _add_to_draft(store: Store, data: Vec[Byte], start: int, length: int) -> None:
    """Add a label in its place, unless it is there."""
    draft = store.draft_labels
    at, size = 0, len(draft) - PADDING
    while at < size:
        order = interner.order(store.symbols, _read(draft, at), data, start, length)
        if order == 0:
            return
        if order > 0:
            break
        at += LABEL_BYTES
    symbol = note_use(store, interner.intern(store.symbols, data, start, length), AS_LABEL)
    draft.resize(len(draft) + LABEL_BYTES)
    draft.copy(at + LABEL_BYTES, draft, at, size - at)
    for byte in range(LABEL_BYTES):
        draft[at + byte] = symbol >> 8 * byte


@kernel
def union(store: Store, labels: int, data: Vec[Byte], at: int) -> int:
    """A new reference to the set of these labels and the MessagePack list at `at`, if any."""
    if at == 0:
        return interner.retain(store.label_sets, labels) if labels != 0 else 0
    draft = store.draft_labels
    draft.clear()
    for index in range(count(store, labels)):
        interner.retain(store.symbols, label(store, labels, index))
    if labels != 0:
        start, length = interner.span_of(store.label_sets, labels)
        draft.extend(store.label_sets.data, start, length)
    draft.resize(len(draft) + PADDING)
    _, added, at = token(data, at)
    for _ in range(added):
        _, length, start = token(data, at)
        _add_to_draft(store, data, start, length)
        at = start + length
    return _intern_draft(store)


@kernel
def difference(store: Store, labels: int, data: Vec[Byte], at: int) -> int:
    """A new reference to the set of these labels, less the MessagePack list at `at`, if any."""
    draft = store.draft_labels
    draft.clear()
    for index in range(count(store, labels)):
        symbol = label(store, labels, index)
        if not _is_listed(store, symbol, data, at):
            interner.retain(store.symbols, symbol)
            start, _ = interner.span_of(store.label_sets, labels)
            draft.extend(store.label_sets.data, start + LABEL_BYTES * index, LABEL_BYTES)
    draft.resize(len(draft) + PADDING)
    return _intern_draft(store)


@kernel
def _is_listed(store: Store, symbol: int, data: Vec[Byte], at: int) -> bool:
    if at == 0:
        return False
    _, listed, at = token(data, at)
    for _ in range(listed):
        _, length, start = token(data, at)
        if interner.order(store.symbols, symbol, data, start, length) == 0:
            return True
        at = start + length
    return False


@kernel
def _intern_draft(store: Store) -> int:
    """The draft holds a reference to each of its labels, which the set takes over."""
    draft = store.draft_labels
    if len(draft) == PADDING:
        return 0
    labels = interner.intern(store.label_sets, draft, 0, len(draft) - PADDING)
    if store.label_sets.strings[labels].references > 1:  # It holds its labels already.
        for index in range(count(store, labels)):
            interner.release(store.symbols, label(store, labels, index))
    else:
        store.label_era += 1
    return labels


@kernel
def release(store: Store, labels: int) -> None:
    if labels != 0 and interner.release(store.label_sets, labels):
        for index in range(count(store, labels)):
            interner.release(store.symbols, label(store, labels, index))
