"""Read a snapshot's nodes and edges into a new store. `linking` then builds its adjacency lists.

Invariant: no byte is trusted. Anything that `saving` would not write raises `ValueError`, and the
store must then be thrown away. A node's number is its position in the snapshot.
Cost: linear in the bytes.
"""

from fyke.events import NO_TIME
from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, MAP, NULL, TEXT, token
from fyke.native import Byte, Vec, entry, inlined, interner, intmap, kernel, noinline
from fyke.native.machine import load_word, shift_right, swap_bytes
from fyke.store import cells, edges, labels, properties
from fyke.store.model import AS_TYPE, IMPLIED, WRITTEN, Store, note_key, note_use
from fyke.store.nodes import node_named, write_node

SLACK = 16  # The bytes that must follow a part, since a header is read a word at a time.

_SCALAR = 1 << BOOLEAN | 1 << INTEGER | 1 << FLOAT | 1 << TEXT
_TRUE, _UINT32 = 0xC3, 0xCE
_MOST_TIME = 1 << 62  # Adding a span to it cannot overflow.
_HIGH_BITS = 0x8080808080808080 - (1 << 64)
_NOT_FINITE = 0x7FF  # As a float's exponent.


@noinline
def _is_utf8(data: Vec[Byte], at: int, stop: int) -> bool:
    while at < stop:
        lead = data[at]
        more = 0 if lead < 0x80 else 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if at + more >= stop or 0x80 <= lead < 0xC2 or lead > 0xF4:
            return False
        point = lead & 0x3F >> more
        for follower in range(at + 1, at + 1 + more):
            if data[follower] >> 6 != 2:
                return False
            point = point << 6 | data[follower] & 0x3F
        is_overlong = more > 1 and point < 1 << 1 + 5 * more
        if is_overlong or 0xD800 <= point < 0xE000 or point > 0x10FFFF:
            return False
        at += 1 + more
    return True


@inlined
def _is_ascii(data: Vec[Byte], at: int, stop: int) -> bool:
    bits = 0
    while at + 8 <= stop:
        bits, at = bits | load_word(data, at), at + 8
    return (bits | load_word(data, at) & (1 << 8 * (stop - at)) - 1) & _HIGH_BITS == 0


@inlined
def _take(data: Vec[Byte], at: int, kinds: int) -> tuple[int, int, int]:
    """Read and check a value whose kind is in the bit set `kinds`. It skips a text's bytes too."""
    tag, size = data[at], len(data) - SLACK
    if 0xC4 <= tag <= 0xCA or 0xD4 <= tag <= 0xD8:
        raise ValueError("a value is of no known kind")
    if tag == _UINT32:  # By far the commonest tag, so it is read without a call.
        kind, value, start = INTEGER, shift_right(swap_bytes(load_word(data, at + 1)), 32), at + 5
    else:
        kind, value, start = token(data, at)
    stop = start + (value if kind == TEXT else 0)
    if kinds >> kind & 1 == 0 or stop > size:
        raise ValueError("a value is cut short, or of the wrong kind")
    if kind == TEXT and not _is_ascii(data, start, stop) and not _is_utf8(data, start, stop):
        raise ValueError("a text is not UTF-8")
    return kind, value, stop


@inlined
def _take_value(store: Store, data: Vec[Byte], at: int, kinds: int) -> tuple[int, int, int]:
    """As `_take`, but a text is interned."""
    kind, value, at = _take(data, at, kinds)
    if kind == FLOAT and value >> 52 & _NOT_FINITE == _NOT_FINITE:
        raise ValueError("a float is not finite")
    if kind == TEXT:
        value = interner.intern(store.strings, data, at - value, value)
    return kind, value, at


@noinline
def _take_list(store: Store, data: Vec[Byte], at: int, count: int) -> tuple[int, int]:
    """A new reference to the list of the items from `at` on, and the position after them."""
    start = len(store.draft_cells)
    for _ in range(count):
        kind, value, at = _take_value(store, data, at, _SCALAR)
        cells.add(store, 0, kind, value)
    return cells.place_shared(store, start), at


@inlined
def _take_properties(store: Store, data: Vec[Byte], at: int) -> tuple[int, int]:
    """Read a map of properties, and return its new range and the position after it."""
    _, count, at = _take(data, at, 1 << MAP)
    earlier = earlier_length = 0
    for index in range(count):
        _, length, at = _take(data, at, 1 << TEXT)
        name = at - length
        if index and interner.order_bytes(data, earlier, earlier_length, data, name, length) >= 0:
            raise ValueError("properties are out of order")
        earlier, earlier_length = name, length
        key = interner.intern(store.symbols, data, name, length)
        kind, value, at = _take_value(store, data, at, _SCALAR | 1 << LIST)
        if kind == LIST:
            value, at = _take_list(store, data, at, value)
        cells.add(store, note_key(store, key, kind), kind, value)
    return properties.from_draft(store, 0), at


@entry
def load_nodes(store: Store, data: Vec[Byte]) -> None:
    at = 1
    while at < len(data) - SLACK:
        _, length, at = _take(data, at, 1 << TEXT)
        node = node_named(store, data, at - length, length)
        if node != store.node_count + 1:
            raise ValueError("two nodes have one id")
        _, is_written, names = _take(data, at, 1 << BOOLEAN)
        _, count, at = _take(data, names, 1 << LIST)
        for _ in range(count):
            _, _, at = _take(data, at, 1 << TEXT)
        label_set = labels.union(store, 0, data, names if count != 0 else 0)
        props, at = _take_properties(store, data, at)
        write_node(store, node, WRITTEN if is_written else IMPLIED, label_set, props)
    store.step_start = len(store.log)


@kernel
def _load_edge(store: Store, data: Vec[Byte], at: int) -> int:
    _, src, at = _take(data, at, 1 << INTEGER)
    _, dst, at = _take(data, at, 1 << INTEGER)
    if min(src, dst) < 1 or max(src, dst) > store.node_count:
        raise ValueError("an edge has an end that is no node")
    _, length, at = _take(data, at, 1 << TEXT)
    kind = note_use(store, interner.intern(store.symbols, data, at - length, length), AS_TYPE)
    is_generated = data[at] == _TRUE
    form, length, at = _take(data, at + is_generated, 1 << TEXT | (not is_generated) << NULL)
    name = interner.intern(store.strings, data, at - length, length) if form == TEXT else 0
    form, time, at = _take(data, at, 1 << INTEGER | 1 << NULL)
    time = time if form == INTEGER else NO_TIME
    if time != NO_TIME and (store.clock == NO_TIME or time > _MOST_TIME):
        raise ValueError("an edge has a time that no event could have given it")
    props, at = _take_properties(store, data, at)
    edge = edges.draft(store, kind, name, src, dst, time, props)
    if is_generated:
        edges.mark_generated(store, edge, 1)  # Only a file that is still loading needs the step.
    if name != 0:
        if intmap.get(store.edges_by_id, edges.id_key(kind, name)) != 0:
            raise ValueError("two edges have one id")
        intmap.add(store.edges_by_id, edges.id_key(kind, name), edge)
    edges.count_type(store, kind, 1)
    return at


@entry
def load_edges(store: Store, data: Vec[Byte]) -> None:
    at = 1
    while at < len(data) - SLACK:
        at = _load_edge(store, data, at)
