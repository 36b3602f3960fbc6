"""Intern sets of labels. Few sets are distinct, so a node holds only the number of its set.

Layout: a set is a string of four-byte words: its labels' symbols, sorted by text. A set of more
than `MOST_FLAT` labels is instead a zero and then the root of a trie of them.
Invariant: a set holds one reference to each of its labels, or to its trie. Zero is the empty set.
Cost: bounded for each label that an event names or a query tests, however many the node has.
"""

from fyke.events.msgpack import BOOLEAN, token
from fyke.native import Byte, Vec, entry, interner, kernel, noinline
from fyke.native.interner import PADDING
from fyke.native.machine import load_word, store_word
from fyke.store import cells, tries
from fyke.store.model import AS_LABEL, Store, note_use
from fyke.store.tries import MOST_FLAT

LABEL_BYTES = 4


@kernel
def _read(data: Vec[Byte], at: int) -> int:
    return load_word(data, at) & 0xFFFFFFFF


@kernel
def _words(store: Store, labels: int) -> int:
    return store.label_sets.strings[labels].length // LABEL_BYTES if labels != 0 else 0


@kernel
def _word(store: Store, labels: int, index: int) -> int:
    start, _ = interner.span_of(store.label_sets, labels)
    return _read(store.label_sets.data, start + LABEL_BYTES * index)


@kernel
def _trie_of(store: Store, labels: int) -> int:
    return _word(store, labels, 1) if labels != 0 and _word(store, labels, 0) == 0 else 0


@kernel
def contains(store: Store, labels: int, wanted: int) -> bool:
    if _trie_of(store, labels) != 0:
        return tries.find(store, _trie_of(store, labels), wanted) != 0
    found = False
    for index in range(_words(store, labels)):
        found |= _word(store, labels, index) == wanted
    return found


@kernel
def list_by_name(store: Store, labels: int, found: Vec[int]) -> None:
    """Fill `found` with a set's symbols, in the order of their text."""
    if _trie_of(store, labels) != 0:
        tries.list_by_name(store, _trie_of(store, labels), found)
        for index in range(len(found)):
            found[index] = store.cells[found[index]].key
        return
    found.clear()
    for index in range(_words(store, labels)):
        found.push(_word(store, labels, index))


@entry
def count_nodes(store: Store, by_label: Vec[int], found: Vec[int]) -> None:
    """Count the nodes of each label, by symbol, into `by_label`. `found` is scratch space."""
    for labels in range(1, len(store.nodes_by_label_set)):
        if store.nodes_by_label_set[labels] != 0:
            list_by_name(store, labels, found)
            for index in range(len(found)):
                by_label[found[index]] += store.nodes_by_label_set[labels]


@kernel
def _add_to_draft(store: Store, data: Vec[Byte], start: int, length: int) -> None:
    """Insert a label into the sorted draft, unless it is there already."""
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
    _, added, at = token(data, at)
    if _trie_of(store, labels) != 0 or _words(store, labels) + added > MOST_FLAT:
        return _union_by_trie(store, labels, data, at, added)
    draft = store.draft_labels
    draft.clear()
    for index in range(_words(store, labels)):
        interner.retain(store.symbols, _word(store, labels, index))
    if labels != 0:
        start, length = interner.span_of(store.label_sets, labels)
        draft.extend(store.label_sets.data, start, length)
    draft.resize(len(draft) + PADDING)
    for _ in range(added):
        _, length, start = token(data, at)
        _add_to_draft(store, data, start, length)
        at = start + length
    return _intern_draft(store)


@kernel
def difference(store: Store, labels: int, data: Vec[Byte], at: int) -> int:
    """A new reference to the set of these labels, less the MessagePack list at `at`, if any."""
    if at == 0:
        return interner.retain(store.label_sets, labels) if labels != 0 else 0
    if _trie_of(store, labels) != 0:
        return _difference_by_trie(store, _trie_of(store, labels), data, at)
    draft = store.draft_labels
    draft.clear()
    for index in range(_words(store, labels)):
        symbol = _word(store, labels, index)
        if not _is_listed(store, symbol, data, at):
            interner.retain(store.symbols, symbol)
            start, _ = interner.span_of(store.label_sets, labels)
            draft.extend(store.label_sets.data, start + LABEL_BYTES * index, LABEL_BYTES)
    draft.resize(len(draft) + PADDING)
    return _intern_draft(store)


@kernel
def _is_listed(store: Store, symbol: int, data: Vec[Byte], at: int) -> bool:
    _, listed, at = token(data, at)
    for _ in range(listed):
        _, length, start = token(data, at)
        if interner.order(store.symbols, symbol, data, start, length) == 0:
            return True
        at = start + length
    return False


@noinline
def _union_by_trie(store: Store, labels: int, data: Vec[Byte], at: int, added: int) -> int:
    root = _trie_of(store, labels)
    for index in range(_words(store, labels) if root == 0 else 0):
        cells.add(store, interner.retain(store.symbols, _word(store, labels, index)), BOOLEAN, 1)
    for _ in range(added):
        _, length, start = token(data, at)
        symbol = note_use(store, interner.intern(store.symbols, data, start, length), AS_LABEL)
        cells.add(store, symbol, BOOLEAN, 1)
        at = start + length
    return _intern_trie(store, tries.edit(store, root))


@noinline
def _difference_by_trie(store: Store, root: int, data: Vec[Byte], at: int) -> int:
    _, listed, at = token(data, at)
    for _ in range(listed):
        _, length, start = token(data, at)
        tries.add_removal(store, data, start, length)
        at = start + length
    return _intern_trie(store, tries.edit(store, root))


@kernel
def _intern_trie(store: Store, root: int) -> int:
    """Exchange a reference to a trie for one to the set of its labels."""
    draft, words = store.draft_labels, store.order
    if cells.size(store, root) > MOST_FLAT:
        words.push(0)
        words.push(root)
    elif root != 0:
        tries.list_by_name(store, root, words)
        for index in range(len(words)):
            words[index] = interner.retain(store.symbols, store.cells[words[index]].key)
        cells.release_shared(store, root)
    draft.resize(LABEL_BYTES * len(words) + PADDING)
    for index in range(len(words)):
        store_word(draft, LABEL_BYTES * index, words[index])
    words.clear()
    return _intern_draft(store)


@kernel
def _release_content(store: Store, labels: int) -> None:
    if _trie_of(store, labels) != 0:
        cells.release_shared(store, _trie_of(store, labels))
        return
    for index in range(_words(store, labels)):
        interner.release(store.symbols, _word(store, labels, index))


@kernel
def _intern_draft(store: Store) -> int:
    """Return a reference to the set in `draft_labels`, which takes over the draft's references."""
    draft = store.draft_labels
    if len(draft) == PADDING:
        return 0
    labels = interner.intern(store.label_sets, draft, 0, len(draft) - PADDING)
    if store.label_sets.strings[labels].references > 1:  # The set is not new.
        _release_content(store, labels)
    else:
        store.label_generation += 1
    return labels


@kernel
def release(store: Store, labels: int) -> None:
    if labels != 0 and interner.release(store.label_sets, labels):
        _release_content(store, labels)
