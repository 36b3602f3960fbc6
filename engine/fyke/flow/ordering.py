"""Sorted multisets of values, for `min`, `max` and `collect`.

Layout: a value is stored as a sort key, whose bytes compare as the value does, and then its packed
form. Each multiset is a treap, whose priorities are hashes of its values' numbers.
An edge with no id sorts by its time and its properties, which the store keeps for as long as any
row has that version. The version's number comes last in the key, so it tells equal edges apart
without affecting any order that a user can see.
Cost: logarithmic, in expectation, to add a value, to remove it, and to find either end.
"""

from fyke.events.msgpack import BOOLEAN, INTEGER, LIST, MAP, NULL
from fyke.expressions.elements import read_content
from fyke.expressions.values import (
    EDGE,
    EDGE_PARTS,
    LIST_END,
    NODE,
    TWO_TO_63,
    Value,
    Values,
    float_of,
    is_number,
    spend,
    text_of,
)
from fyke.flow.multisets import Multisets, add_copies, data_of
from fyke.native import Byte, Int32, Struct, Vec, interner, kernel, struct
from fyke.native.intmap import SPREAD
from fyke.native.machine import INT_MAX, INT_MIN, bits_of_float, shift_right
from fyke.store.model import Store

# The first byte of a value of each kind.
_END, _MAP, _NODE, _EDGE, _LIST, _TEXT, _BOOLEAN, _NUMBER, _NULL = range(9)
_MOST_ROUNDING = 1 << 10  # How far an integer can be from its nearest float.


@struct
class Ordered(Struct):
    values: Multisets
    key_lengths: Vec[Int32]
    children: Vec[Int32]  # Two for each value, the lesser first. Item 0 is the current root.
    draft: Vec[Byte]
    versions: Vec[Int32]  # The versions of the edges with no id in the draft's key.
    path: Vec[Int32]


@kernel
def _write_number(key: Vec[Byte], cell: Value) -> None:
    nearest = float_of(cell) + 0.0
    bits = bits_of_float(nearest)
    bits = ~bits if bits < 0 else bits ^ INT_MIN
    rounding = 0
    if cell.kind == INTEGER:
        rounding = cell.value - INT_MAX - 1 if nearest >= TWO_TO_63 else cell.value - int(nearest)
    for byte in range(8):
        key.push(bits >> 56 - 8 * byte)
    key.push(rounding + _MOST_ROUNDING >> 8)
    key.push(rounding + _MOST_ROUNDING)


@kernel
def _write_cell(key: Vec[Byte], values: Values, store: Store, cell: Value) -> None:
    kind = cell.kind
    if is_number(cell):
        key.push(_NUMBER)
        _write_number(key, cell)
    elif kind == BOOLEAN or kind == NULL:
        key.push(_BOOLEAN if kind == BOOLEAN else _NULL)
        key.push(cell.value if kind == BOOLEAN else 0)
    elif kind == MAP or kind == LIST or kind >= EDGE:
        opening = _MAP if kind == MAP else _LIST if kind == LIST else _EDGE
        key.push(_END if kind >= LIST_END else opening)
    else:
        key.push(_NODE if kind == NODE else _TEXT)
        text, start, length = text_of(values, store, cell)
        for at in range(start, start + length):
            key.push(text[at] + 1)  # UTF-8 has no byte 255, so this frees zero to end the text.
        key.push(_END)


@kernel
def _write_content(ordered: Ordered, values: Values, store: Store, edge: int) -> None:
    first = read_content(values, store, edge)
    spend(values, len(values.cells) - first)
    for at in range(first, len(values.cells)):
        _write_cell(ordered.draft, values, store, values.cells[at])
    values.cells.stretch(first)
    ordered.versions.push(edge)


@kernel
def extend_key(ordered: Ordered, values: Values, store: Store, at: int) -> None:
    """Append a value to the draft's sort key, where it breaks ties among the earlier values."""
    stop = at + values.cells[at].width
    while at < stop:
        kind = values.cells[at].kind
        for part in range(at, at + 1 + (EDGE_PARTS if kind == EDGE else 0)):
            _write_cell(ordered.draft, values, store, values.cells[part])
        if kind == EDGE and values.cells[at + EDGE_PARTS].kind == NULL:
            _write_content(ordered, values, store, values.cells[at + EDGE_PARTS].value)
        at += values.cells[at].width if kind >= NODE else 1


@kernel
def end_key(ordered: Ordered) -> None:
    """Finish the sort key. The caller then appends a packed value, and calls `add_value`."""
    for at in range(len(ordered.versions)):
        for byte in range(4):
            ordered.draft.push(ordered.versions[at] >> 8 * byte)
    ordered.versions.clear()


@kernel
def priority(number: int) -> int:
    mixed = number * SPREAD
    return (mixed ^ shift_right(mixed, 29)) * SPREAD


@kernel
def _side(ordered: Ordered, parent: int, number: int) -> int:
    """The index in `children` of the parent's subtree in which a value belongs."""
    return 2 * parent + int(interner.precedes(ordered.values.distinct, parent, number))


@kernel
def _insert(ordered: Ordered, number: int) -> None:
    children, place = ordered.children, 0
    while children[place] != 0 and priority(children[place]) > priority(number):
        place = _side(ordered, children[place], number)
    rest, lesser, greater = children[place], 2 * number, 2 * number + 1
    children[place] = number
    while rest != 0:
        onward = _side(ordered, rest, number)
        if onward & 1:
            children[lesser], lesser = rest, onward
        else:
            children[greater], greater = rest, onward
        rest = children[onward]
    children[lesser] = children[greater] = 0


@kernel
def _remove(ordered: Ordered, number: int) -> None:
    children, place = ordered.children, 0
    while children[place] != number:
        place = _side(ordered, children[place], number)
    lesser, greater = children[2 * number], children[2 * number + 1]
    while lesser != 0 and greater != 0:
        if priority(lesser) > priority(greater):
            children[place], place = lesser, 2 * lesser + 1
            lesser = children[place]
        else:
            children[place], place = greater, 2 * greater
            greater = children[place]
    children[place] = lesser | greater


@kernel
def add_value(ordered: Ordered, owner: int, root: int, key_length: int, diff: int) -> int:
    """Add copies of the draft to a multiset, or take them away. Return its new root."""
    number, copies = add_copies(ordered.values, owner, ordered.draft, 0, len(ordered.draft), diff)
    ordered.key_lengths.resize(len(ordered.values.counts))
    ordered.children.resize(2 * len(ordered.values.counts))
    ordered.key_lengths[number], ordered.children[0] = key_length, root
    if copies == 0:
        _remove(ordered, number)
    elif copies == diff:
        _insert(ordered, number)
    return ordered.children[0]


@kernel
def packed_form(ordered: Ordered, number: int) -> tuple[int, int]:
    """The start and length of a value's packed form in `ordered.values.distinct.data`."""
    start, length = data_of(ordered.values, number)
    return start + ordered.key_lengths[number], length - ordered.key_lengths[number]


@kernel
def are_equal(ordered: Ordered, one: int, other: int) -> bool:
    """Whether two values differ at most as 1 and 1.0 do."""
    data, lengths = ordered.values.distinct.data, ordered.key_lengths
    (start, _), (other_start, _) = data_of(ordered.values, one), data_of(ordered.values, other)
    return interner.order_bytes(data, start, lengths[one], data, other_start, lengths[other]) == 0


@kernel
def end_of(ordered: Ordered, root: int, side: int) -> int:
    """The least (`side` 0) or the greatest (1) value of a multiset that is not empty."""
    while ordered.children[2 * root + side] != 0:
        root = ordered.children[2 * root + side]
    return root


@kernel
def first_equal_to(ordered: Ordered, root: int, greatest: int) -> int:
    first = greatest
    while root != 0:
        is_equal = are_equal(ordered, root, greatest)
        first, root = root if is_equal else first, ordered.children[2 * root + int(not is_equal)]
    return first


@kernel
def next_in_order(ordered: Ordered, below: int) -> int:
    """The next value of an in-order walk. Pass the root first, then each value's greater child."""
    while below != 0:
        ordered.path.push(below)
        below = ordered.children[2 * below]
    return ordered.path.pop() if len(ordered.path) > 0 else 0
