"""Evaluate compiled expressions over a match, reading the graph as of a stamp.

Layout: a program is instructions in postfix order, and every value is a place in its `cells`. The
first three cells are false, true and null, so a truth value is its own place. Constants come next,
and what is read from the graph is copied after them.
Cost: linear in the instructions and in the properties read.
"""

from fyke.events import NO_TIME
from fyke.events.msgpack import BOOLEAN, INTEGER, LIST, NULL, TEXT
from fyke.expressions import values
from fyke.expressions.values import EDGE, FALSE, NODE, PROPERTIES, SYMBOL, TRUE, UNKNOWN, UNORDERED
from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.store import labels, properties
from fyke.store.model import Cell, Store, edge_id, edge_props, edge_time, node_at

# Instructions that read the match, that take one value, and that take two.
CONSTANT, READ_NODE, NODE_PROPERTY, NODE_PROPERTIES, NODE_LABELS = range(5)
READ_EDGE, EDGE_PROPERTY, EDGE_PROPERTIES, EDGE_ID, EDGE_TIME, EDGE_TYPE = range(5, 11)
PICK, MEMBERS, NOT, IS_NULL = range(11, 15)
AND, OR, OR_ELSE, EQUAL, LESS, AT_MOST, IN, IN_SORTED = range(15, 23)


@struct
class Instruction(Struct):
    code: Int32
    variable: Int32  # Its place in a match.
    argument: Int32  # A constant's cell, or a property's name.


@struct
class Code(Struct):
    """One expression: a range of a program's instructions."""

    first: Int32
    stop: Int32


@struct
class Program(Struct):
    instructions: Vec[Instruction]
    cells: Vec[Cell]
    constants: int
    stack: Vec[Int32]


@kernel
def _make(cells: Vec[Cell], kind: int, value: int) -> int:
    cell = cells.add()
    cell.kind, cell.value = kind, value
    return len(cells) - 1


@kernel
def _read(cells: Vec[Cell], store: Store, step: Instruction, element: int, stamp: int) -> int:
    code = step.code
    if code == READ_NODE or code == READ_EDGE:
        return _make(cells, NODE if code == READ_NODE else EDGE, element)
    if code == EDGE_TYPE:
        return _make(cells, SYMBOL, store.edges[element].type)
    if code == EDGE_ID:
        name = edge_id(store, element)
        return _make(cells, TEXT, name) if name != 0 else UNKNOWN
    if code == EDGE_TIME:
        time = edge_time(store, element)
        return _make(cells, INTEGER, time) if time != NO_TIME else UNKNOWN
    if code == NODE_LABELS:
        label_set = node_at(store, element, stamp).labels
        head = _make(cells, LIST, labels.count(store, label_set))
        for index in range(cells[head].value):
            _make(cells, SYMBOL, labels.label(store, label_set, index))
        return head
    props = node_at(store, element, stamp).props if code < READ_EDGE else edge_props(store, element)
    if code == NODE_PROPERTIES or code == EDGE_PROPERTIES:
        return _make(cells, PROPERTIES, props)
    found, copy = properties.find(store, props, step.argument), len(cells)
    if found == 0:
        return UNKNOWN
    cells.extend(store.cells, found, properties.width(store, found))
    return copy


@kernel
def _unpack(cells: Vec[Cell], numbers: Vec[Int32], at: int, kind: int) -> None:
    """Make a list of items of this kind from their count and them. Lists in it are of nodes."""
    count, at = numbers[at], at + 1
    _make(cells, LIST, count)
    for _ in range(count):
        _make(cells, kind, numbers[at])
        inner = numbers[at] if kind == LIST else 0
        for item in range(at + 1, at + 1 + inner):
            _make(cells, NODE, numbers[item])
        at += 1 + inner


@kernel
def truth_of(cell: Cell) -> int:
    return cell.value if cell.kind == BOOLEAN else UNKNOWN


@kernel
def _combine(cells: Vec[Cell], store: Store, code: int, left: int, right: int) -> int:
    if code == AND or code == OR:
        decisive = FALSE if code == AND else TRUE
        one, other = truth_of(cells[left]), truth_of(cells[right])
        return decisive if one == decisive or other == decisive else max(one, other)
    if code == OR_ELSE:
        return right if cells[left].kind == NULL else left
    if code == EQUAL:
        return values.equal(store, cells, left, right)
    if code == IN:
        return values.contains(store, cells, left, right)
    if code == IN_SORTED:
        return values.sorted_contains(store, cells, left, right)
    order = values.order(store, cells, left, right)
    return UNKNOWN if order == UNORDERED else int(order < 0 or (order == 0 and code == AT_MOST))


@kernel
def evaluate(
    program: Program, code: Code, store: Store, matches: Vec[Int32], match: int, stamp: int
) -> int:
    """The value's cell, good until the next call. The match starts at `matches[match]`."""
    cells, stack = program.cells, program.stack
    cells.resize(program.constants)
    for at in range(code.first, code.stop):
        step = program.instructions[at]
        if step.code == CONSTANT:
            value = step.argument
        elif step.code == PICK:
            value = step.argument + 1 + matches[match + step.variable]
        elif step.code == MEMBERS:  # The variable holds how far on their number, and they, lie.
            value = len(cells)
            _unpack(cells, matches, match + matches[match + step.variable], step.argument)
        elif step.code < NOT:
            value = _read(cells, store, step, matches[match + step.variable], stamp)
        elif step.code == NOT:
            truth = truth_of(cells[stack.pop()])
            value = truth if truth == UNKNOWN else TRUE - truth
        elif step.code == IS_NULL:
            value = int(cells[stack.pop()].kind == NULL)
        else:
            right = stack.pop()
            value = _combine(cells, store, step.code, stack.pop(), right)
        stack.push(value)
    return stack.pop()
