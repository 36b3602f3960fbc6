"""Compare values as Cypher does: numbers exactly, and null wherever the answer is unknown.

An id compares with a number as the integer that it spells, if it spells one. So `=` is not
transitive: the id `7` equals both `7` and `'7'`.
Two nested values are walked side by side, which their end marks keep in step.
Cost: linear in the values, but logarithmic in a sorted list.
"""

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, MAP, NULL
from fyke.expressions.texts import FITS, NO_NUMERAL, order_large, read_numeral
from fyke.expressions.values import (
    BYTES_PER_CELL,
    EDGE,
    EDGE_PARTS,
    FALSE,
    LIST_END,
    NODE,
    TEXT_AND_NUMBER,
    TRUE,
    TWO_TO_63,
    UNKNOWN,
    Value,
    Values,
    fail,
    float_of,
    is_id,
    is_made,
    is_number,
    is_text,
    refuse,
    spend,
    text_of,
)
from fyke.native import interner, kernel, noinline
from fyke.store.model import Store

UNORDERED = 2  # The result of ordering values that have no order, beside -1, 0 and 1.


@kernel
def _order_mixed(whole: int, fraction: float) -> int:
    """Order an integer and a float without rounding the integer."""
    if fraction >= TWO_TO_63 or fraction < -TWO_TO_63:
        return -1 if fraction > 0 else 1
    cut = int(fraction)
    if whole != cut:
        return -1 if whole < cut else 1
    return int(cut > fraction) - int(cut < fraction)


@noinline
def _order_id(values: Values, store: Store, name: Value, number: Value) -> int:
    """Order an id, or a node by its id, and a number."""
    spells, whole = read_numeral(values, store, name)
    if spells == NO_NUMERAL:
        return UNORDERED
    if spells != FITS:
        return order_large(values, store, name, whole, number)
    if number.kind == FLOAT:
        return _order_mixed(whole, float_of(number))
    return int(whole > number.value) - int(whole < number.value)


@kernel
def order_scalars(values: Values, store: Store, left: Value, right: Value) -> int:
    if left.kind == right.kind and (left.kind == INTEGER or left.kind == BOOLEAN):
        return int(left.value > right.value) - int(left.value < right.value)
    if left.kind == FLOAT and right.kind == FLOAT:
        return int(float_of(left) > float_of(right)) - int(float_of(left) < float_of(right))
    if left.kind == INTEGER and right.kind == FLOAT:
        return _order_mixed(left.value, float_of(right))
    if left.kind == FLOAT and right.kind == INTEGER:
        return -_order_mixed(right.value, float_of(left))
    if not ((is_text(left) or left.kind == NODE) and (is_text(right) or right.kind == NODE)):
        if is_number(right) and (is_id(left) or left.kind == NODE):
            return _order_id(values, store, left, right)
        if is_number(left) and (is_id(right) or right.kind == NODE):
            order = _order_id(values, store, right, left)
            return order if order == UNORDERED else -order
        return UNORDERED
    data, start, length = text_of(values, store, left)
    other, other_start, other_length = text_of(values, store, right)
    spend(values, 1 + min(length, other_length) // BYTES_PER_CELL)
    order = interner.order_bytes(data, start, length, other, other_start, other_length)
    return int(order > 0) - int(order < 0)


@kernel
def _same_cell(values: Values, store: Store, left: Value, right: Value) -> bool:
    if left.kind == right.kind and left.kind != FLOAT and not is_made(left):
        return left.value == right.value
    return order_scalars(values, store, left, right) == 0


@kernel
def _same_edge(values: Values, store: Store, left: int, right: int) -> bool:
    for part in range(1, 1 + EDGE_PARTS):
        if not _same_cell(values, store, values.cells[left + part], values.cells[right + part]):
            return False
    return True


@kernel
def equal(values: Values, store: Store, left: int, right: int) -> int:
    cells, truth, stop = values.cells, TRUE, left + values.cells[left].width
    while left < stop:
        one, other = cells[left], cells[right]
        spend(values, 1)
        if one.kind == NULL or other.kind == NULL:
            truth = UNKNOWN
        elif not _same_cell(values, store, one, other):
            return FALSE
        elif one.kind == LIST or one.kind == MAP:  # So far only their lengths agree.
            left, right = left + 1, right + 1
            continue
        elif one.kind == EDGE and not _same_edge(values, store, left, right):
            return FALSE
        left, right = left + one.width, right + other.width
    return truth


@kernel
def _order_alike(values: Values, store: Store, left: Value, right: Value) -> int:
    """Order two scalars. A node equals its id, but has no order against a text or a number."""
    if (left.kind == NODE) != (right.kind == NODE):
        return UNORDERED
    order = order_scalars(values, store, left, right)
    if order == UNORDERED and (
        is_number(right) if is_text(left) else is_number(left) and is_text(right)
    ):
        fail(values, TEXT_AND_NUMBER)
    return order


@kernel
def order(values: Values, store: Store, left: int, right: int) -> int:
    """Order two values. Lists go by their first differing items, then by length."""
    cells, stop = values.cells, left + values.cells[left].width
    if cells[left].kind != LIST:
        return _order_alike(values, store, cells[left], cells[right])
    while left < stop:
        one, other = cells[left], cells[right]
        if one.kind == other.kind and (one.kind == LIST or one.kind == LIST_END):
            spend(values, 1)
            left, right = left + 1, right + 1
        elif one.kind == LIST_END or other.kind == LIST_END:
            return -1 if one.kind == LIST_END else 1
        elif equal(values, store, left, right) == TRUE:
            left, right = left + one.width, right + other.width
        else:
            return _order_alike(values, store, one, other)
    return 0


@kernel
def contains(values: Values, store: Store, item: int, items: int) -> int:
    if values.cells[items].kind != LIST:
        return refuse(values, items)
    truth, at = FALSE, items + 1
    while values.cells[at].kind != LIST_END:
        same = equal(values, store, item, at)
        if same == TRUE:
            return TRUE
        truth, at = max(truth, same), at + values.cells[at].width
    return truth


@kernel
def sorted_contains(values: Values, store: Store, item: int, items: int) -> int:
    """As `contains`, for a sorted list that is not empty and holds one kind of value."""
    cells = values.cells
    if cells[item].kind == NULL:
        return UNKNOWN
    low, high = items + 1, items + 1 + cells[items].value
    while low < high:
        middle = (low + high) >> 1
        found = order_scalars(values, store, cells[item], cells[middle])
        if found == 0 or found == UNORDERED:
            return int(found == 0)
        low, high = (low, middle) if found < 0 else (middle + 1, high)
    return FALSE
