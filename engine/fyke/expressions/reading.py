"""Make values of a match's elements, as of a stamp.

Cost: linear in the value that is made, and a sort for very many properties or labels.
"""

from fyke.events import NO_TIME
from fyke.events.msgpack import INTEGER, LIST, MAP, NULL
from fyke.expressions import instructions as codes
from fyke.expressions.instructions import CARRIES_ALL, CARRIES_LABELS, CARRIES_TIME, Instruction
from fyke.expressions.values import EDGE, EDGE_ID, ID, NODE, SYMBOL, UNKNOWN, Values, close, make
from fyke.native import Int32, Vec, kernel
from fyke.store import cells, labels, properties
from fyke.store.model import Store, edge_id, edge_props, edge_time, node_at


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
    """A map of the properties that a constant list names in order after its first item, or all."""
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
    """The instruction's constant, if it has one, lists what the element carries."""
    carries = values.cells[step.argument + 1].value if step.argument != 0 else 0
    if step.code == codes.READ_NODE:
        head = make(values, NODE, element)
        if step.argument == 0:
            return head
        state = node_at(store, element, stamp)
        _labels(values, store, state.labels if carries & CARRIES_LABELS else 0)
        props = state.props
    else:
        head, props = make(values, EDGE, 0), edge_props(store, element)
        make(values, ID, store.edges[element].src)
        make(values, SYMBOL, store.edges[element].type)
        make(values, ID, store.edges[element].dst)
        name = edge_id(store, element)
        make(values, EDGE_ID if name != 0 else NULL, name if name != 0 else element)
        if step.argument != 0:
            _time(values, edge_time(store, element) if carries & CARRIES_TIME else NO_TIME)
    if step.argument != 0:
        _properties(values, store, props, 0 if carries & CARRIES_ALL else step.argument)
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
    """Make a list of items of this kind from their count and them. Lists in it are of ids."""
    head, count, at = make(values, LIST, 0), numbers[at], at + 1
    for _ in range(count):
        item, inner = make(values, kind, numbers[at]), numbers[at] if kind == LIST else 0
        for index in range(at + 1, at + 1 + inner):
            make(values, ID, numbers[index])
        if kind == LIST:
            close(values, item, inner)
        at += 1 + inner
    return close(values, head, count)
