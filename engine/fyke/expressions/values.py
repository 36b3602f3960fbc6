"""Compare values as Cypher does: numbers exactly, and null wherever the answer is unknown."""

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, NULL, TEXT
from fyke.native import Vec, interner, kernel
from fyke.native.interner import Interner
from fyke.native.machine import float_from_bits
from fyke.store.model import Cell, Store

# Kinds of value that no property has. A node is its id, so it and a symbol count as text.
NODE, SYMBOL, EDGE, PROPERTIES = range(8, 12)

FALSE, TRUE, UNKNOWN = range(3)
UNORDERED = 2  # Beside -1, 0 and 1.

_TWO_TO_63 = float(1 << 63)


@kernel
def is_text(cell: Cell) -> bool:
    return cell.kind == TEXT or cell.kind == NODE or cell.kind == SYMBOL


@kernel
def names_of(store: Store, kind: int) -> Interner:
    return store.node_ids if kind == NODE else store.symbols if kind == SYMBOL else store.strings


@kernel
def _order_mixed(whole: int, fraction: float) -> int:
    """Order an integer and a float without rounding the integer."""
    if fraction >= _TWO_TO_63 or fraction < -_TWO_TO_63:
        return -1 if fraction > 0 else 1
    cut = int(fraction)
    if whole != cut:
        return -1 if whole < cut else 1
    return int(cut > fraction) - int(cut < fraction)


@kernel
def order_scalars(store: Store, left: Cell, right: Cell) -> int:
    if left.kind == right.kind and (left.kind == INTEGER or left.kind == BOOLEAN):
        return int(left.value > right.value) - int(left.value < right.value)
    if left.kind == FLOAT and right.kind == FLOAT:
        one, other = float_from_bits(left.value), float_from_bits(right.value)
        return int(one > other) - int(one < other)
    if left.kind == INTEGER and right.kind == FLOAT:
        return _order_mixed(left.value, float_from_bits(right.value))
    if left.kind == FLOAT and right.kind == INTEGER:
        return -_order_mixed(right.value, float_from_bits(left.value))
    if not (is_text(left) and is_text(right)):
        return UNORDERED
    names = names_of(store, right.kind)
    start, length = interner.span_of(names, right.value)
    order = interner.order(names_of(store, left.kind), left.value, names.data, start, length)
    return int(order > 0) - int(order < 0)


@kernel
def order(store: Store, cells: Vec[Cell], left: int, right: int) -> int:
    """Order two values. Lists go by their first differing items, then by length."""
    if cells[left].kind != LIST or cells[right].kind != LIST:
        return order_scalars(store, cells[left], cells[right])
    one, other = cells[left].value, cells[right].value
    for index in range(1, min(one, other) + 1):
        found = order_scalars(store, cells[left + index], cells[right + index])
        if found != 0:
            return found
    return int(one > other) - int(one < other)


@kernel
def _equal_scalars(store: Store, left: Cell, right: Cell) -> int:
    if left.kind == NULL or right.kind == NULL:
        return UNKNOWN
    if left.kind == right.kind and left.kind != FLOAT:
        return int(left.value == right.value)
    return int(order_scalars(store, left, right) == 0)


@kernel
def equal(store: Store, cells: Vec[Cell], left: int, right: int) -> int:
    truth = _equal_scalars(store, cells[left], cells[right])
    if truth == TRUE and cells[left].kind == LIST:  # So far only their lengths agree.
        for index in range(1, cells[left].value + 1):
            same = _equal_scalars(store, cells[left + index], cells[right + index])
            if same == FALSE:
                return FALSE
            truth = max(truth, same)
    return truth


@kernel
def contains(store: Store, cells: Vec[Cell], item: int, items: int) -> int:
    if cells[items].kind != LIST:
        return UNKNOWN
    truth = FALSE
    for index in range(1, cells[items].value + 1):
        same = _equal_scalars(store, cells[item], cells[items + index])
        if same == TRUE:
            return TRUE
        truth = max(truth, same)
    return truth


@kernel
def sorted_contains(store: Store, cells: Vec[Cell], item: int, items: int) -> int:
    """As `contains`, for a list that is in order, is not empty and holds one kind of value."""
    if cells[item].kind == NULL:
        return UNKNOWN
    low, high = items + 1, items + 1 + cells[items].value
    while low < high:
        middle = (low + high) >> 1
        found = order_scalars(store, cells[item], cells[middle])
        if found == 0 or found == UNORDERED:
            return int(found == 0)
        low, high = (low, middle) if found < 0 else (middle + 1, high)
    return FALSE
