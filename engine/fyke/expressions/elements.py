"""Make values from the nodes and edges of a match, and look inside such values and inside maps.

An element that goes into a row captures the labels and properties that later stages read, since
those stages cannot read the graph as it was. Only the kernels that make values read the store's
elements, as of a stamp. The others use what was captured, so they work after the matchers too.
Cost: linear in the value, and a sort for very many properties or labels.
"""

from fyke.events import NO_TIME
from fyke.events.msgpack import INTEGER, LIST, MAP, NULL
from fyke.expressions import instructions as codes
from fyke.expressions.comparing import contains, order_scalars
from fyke.expressions.instructions import CAPTURES_ALL, CAPTURES_LABELS, CAPTURES_TIME, Instruction
from fyke.expressions.json_text import word
from fyke.expressions.values import (
    EDGE,
    EDGE_ID,
    EDGE_PARTS,
    ID,
    MAP_END,
    NODE,
    SYMBOL,
    UNKNOWN,
    Values,
    close,
    copy,
    is_text,
    make,
    refuse,
    text_of,
)
from fyke.native import Int32, Vec, kernel
from fyke.native.machine import load_word
from fyke.store import cells, labels, properties
from fyke.store.model import Store, edge_id, edge_props, edge_time, node_at

_SOURCE, _TYPE, _TARGET, _ID, _TIME = range(1, EDGE_PARTS + 2)
_ID_KEY, _TIME_KEY = word("id"), word("ts")


@kernel
def _property(values: Values, store: Store, cell: int) -> int:
    kind, value = store.cells[cell].kind, store.cells[cell].value
    head = make(values, kind, value)
    if kind != LIST:
        return head
    count = cells.size(store, value)
    for item in range(value, value + count):
        make(values, store.cells[item].kind, store.cells[item].value)
    return close(values, head, count)


@kernel
def _properties(values: Values, store: Store, props: int, wanted: int) -> int:
    """Make a map of all properties, or of those that the list `wanted` names after its flags."""
    head, order = make(values, MAP, 0), values.order
    properties.list_by_name(store, props if wanted == 0 else 0, order)
    for at in range(wanted + 2, wanted + 1 + values.cells[wanted].value):
        found = properties.find(store, props, values.cells[at].value)
        if found != 0:
            order.push(found)
    for index in range(len(order)):
        values.cells[make(values, SYMBOL, store.cells[order[index]].key)].is_key = True
        _property(values, store, order[index])
    return close(values, head, len(order))


@kernel
def _labels(values: Values, store: Store, label_set: int) -> int:
    head, order = make(values, LIST, 0), values.order
    labels.list_by_name(store, label_set, order)
    for index in range(len(order)):
        make(values, SYMBOL, order[index])
    return close(values, head, len(order))


@kernel
def _time(values: Values, time: int) -> int:
    return make(values, NULL, 0) if time == NO_TIME else make(values, INTEGER, time)


@kernel
def _element(values: Values, store: Store, step: Instruction, element: int, stamp: int) -> int:
    """Make a node or an edge. The instruction's constant, if any, lists what it captures."""
    captures = values.cells[step.argument + 1].value if step.argument != 0 else 0
    if step.code == codes.READ_NODE:
        head = make(values, NODE, element)
        if step.argument == 0:
            return head
        state = node_at(store, element, stamp)
        _labels(values, store, state.labels if captures & CAPTURES_LABELS else 0)
        props = state.props
    else:
        head, props = make(values, EDGE, 0), edge_props(store, element)
        make(values, ID, store.edges[element].src)
        make(values, SYMBOL, store.edges[element].type)
        make(values, ID, store.edges[element].dst)
        name = edge_id(store, element)
        make(values, EDGE_ID if name != 0 else NULL, name if name != 0 else element)
        if step.argument != 0:
            _time(values, edge_time(store, element) if captures & CAPTURES_TIME else NO_TIME)
    if step.argument != 0:
        _properties(values, store, props, 0 if captures & CAPTURES_ALL else step.argument)
    values.cells[head].width = len(values.cells) - head
    return head


@kernel
def read_content(values: Values, store: Store, edge: int) -> int:
    """Make an edge's time and then the map of its properties. Return where the first is."""
    first = _time(values, edge_time(store, edge))
    _properties(values, store, edge_props(store, edge), 0)
    return first


@kernel
def read(values: Values, store: Store, step: Instruction, element: int, stamp: int) -> int:
    code = step.code
    if code == codes.READ_NODE or code == codes.READ_EDGE:
        return _element(values, store, step, element, stamp)
    if code == codes.NODE_ID or code == codes.NUMBER:
        return make(values, ID if code == codes.NODE_ID else INTEGER, element)
    if code == codes.PICK:
        return step.argument + 1 + element
    if code == codes.EDGE_TYPE:
        return make(values, SYMBOL, store.edges[element].type)
    if code == codes.EDGE_ID:
        name = edge_id(store, element)
        return make(values, EDGE_ID, name) if name != 0 else UNKNOWN
    if code == codes.EDGE_TIME:
        return _time(values, edge_time(store, element))
    if code == codes.NODE_LABELS:
        return _labels(values, store, node_at(store, element, stamp).labels)
    is_node = code < codes.READ_EDGE
    props = node_at(store, element, stamp).props if is_node else edge_props(store, element)
    if code == codes.NODE_PROPERTIES or code == codes.EDGE_PROPERTIES:
        return _properties(values, store, props, 0)
    found = properties.find(store, props, step.argument)
    return _property(values, store, found) if found != 0 else UNKNOWN


@kernel
def read_list(values: Values, numbers: Vec[Int32], at: int, kind: int) -> int:
    """Make a list from a count and that many numbers, at `at`. Nested lists hold node ids."""
    head, count, at = make(values, LIST, 0), numbers[at], at + 1
    for _ in range(count):
        item, inner = make(values, kind, numbers[at]), numbers[at] if kind == LIST else 0
        for index in range(at + 1, at + 1 + inner):
            make(values, ID, numbers[index])
        if kind == LIST:
            close(values, item, inner)
        at += 1 + inner
    return close(values, head, count)


@kernel
def _map_of(values: Values, at: int) -> int:
    """The cell of a map, or of the properties that an element has captured, or zero."""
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
def choose_id(values: Values, store: Store, named: int, element_id: int) -> int:
    """An element's `.id`: the property of that name, unless it is null or repeats the real id."""
    cell = values.cells[named]
    repeats = is_text(cell) and order_scalars(values, store, cell, values.cells[element_id]) == 0
    return element_id if repeats or cell.kind == NULL else named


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
    is_edge_time = found == UNKNOWN and name == _TIME_KEY and cells[owner].kind == EDGE
    return owner + _TIME if is_edge_time else found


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
        end = _SOURCE if code == codes.SOURCE_OF else _TARGET
        return at + (_TYPE if code == codes.TYPE_OF else end)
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
