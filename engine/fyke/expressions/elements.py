"""Read maps, and what nodes and edges carry.

Invariant: nothing here reads an element from the store, so it serves the stages past the matchers.
Cost: linear in the keys or the labels.
"""

from fyke.events.msgpack import LIST, MAP, NULL
from fyke.expressions import instructions as codes
from fyke.expressions.comparing import contains, order_scalars
from fyke.expressions.json_text import word
from fyke.expressions.values import (
    EDGE,
    EDGE_PARTS,
    ID,
    MAP_END,
    NODE,
    UNKNOWN,
    Values,
    close,
    copy,
    is_text,
    make,
    refuse,
    text_of,
)
from fyke.native import kernel
from fyke.native.machine import load_word
from fyke.store.model import Store

_SOURCE, _TYPE, _TARGET, _ID, _TIME = range(1, EDGE_PARTS + 2)
_ID_KEY, _TIME_KEY = word("id"), word("ts")


@kernel
def _map_of(values: Values, at: int) -> int:
    """A map itself, the properties that an element carries, or zero."""
    cells = values.cells
    if cells[at].kind == NODE and cells[at].width > 1:
        return at + 1 + cells[at + 1].width
    if cells[at].kind == EDGE and cells[at].width > _TIME:
        return at + _TIME + 1
    return at if cells[at].kind == MAP else 0


@kernel
def _id_of(values: Values, at: int) -> int:
    if values.cells[at].kind == NODE:
        return make(values, ID, values.cells[at].value)
    return UNKNOWN if values.cells[at + _ID].kind == NULL else at + _ID


@kernel
def choose_id(values: Values, store: Store, named: int, own: int) -> int:
    """An element's `.id`: the property of that name, unless it is null or repeats the own id."""
    cell = values.cells[named]
    repeats = is_text(cell) and order_scalars(values, store, cell, values.cells[own]) == 0
    return own if repeats or cell.kind == NULL else named


@kernel
def look_up(values: Values, store: Store, owner: int, key: int) -> int:
    cells, at = values.cells, _map_of(values, owner) + 1
    if at == 1:
        return refuse(values, owner)
    while cells[at].kind != MAP_END and order_scalars(values, store, cells[at], cells[key]) != 0:
        at += 1 + cells[at + 1].width
    found = UNKNOWN if cells[at].kind == MAP_END else at + 1
    data, start, length = text_of(values, store, cells[key])
    name = load_word(data, start) & 0xFFFF if length == 2 and cells[owner].kind != MAP else 0
    if name == _ID_KEY:
        return choose_id(values, store, found, _id_of(values, owner))
    is_own_time = found == UNKNOWN and name == _TIME_KEY and cells[owner].kind == EDGE
    return owner + _TIME if is_own_time else found


@kernel
def _keys_of(values: Values, pairs: int) -> int:
    head, at = make(values, LIST, 0), pairs + 1
    while values.cells[at].kind != MAP_END:
        copy(values, at)
        at += 1 + values.cells[at + 1].width
    return close(values, head, values.cells[pairs].value)


@kernel
def apply_to_element(values: Values, code: int, at: int) -> int:
    kind, pairs = values.cells[at].kind, _map_of(values, at)
    if code == codes.ID_OF and (kind == NODE or kind == EDGE):
        return _id_of(values, at)
    if code == codes.LABELS_OF and kind == NODE and pairs != 0:
        return at + 1
    if codes.TYPE_OF <= code <= codes.TARGET_OF and kind == EDGE:
        return at + (
            _TYPE if code == codes.TYPE_OF else _SOURCE if code == codes.SOURCE_OF else _TARGET
        )
    if code >= codes.PROPERTIES_OF and pairs != 0:
        return pairs if code == codes.PROPERTIES_OF else _keys_of(values, pairs)
    return refuse(values, at)


@kernel
def has_label(values: Values, store: Store, at: int, label: int) -> int:
    cells = values.cells
    if cells[at].kind == EDGE:
        return int(order_scalars(values, store, cells[at + _TYPE], cells[label]) == 0)
    if cells[at].kind == NODE and cells[at].width > 1:
        return contains(values, store, label, at + 1)
    return refuse(values, at)
