"""Recognise the commonest conditions, which compare numbers or nodes, and answer them directly.

Invariant: a shortcut gives what the evaluator would, or gives up. It takes only numbers that a
float holds exactly, and so gives up on nulls, texts and large integers.
"""

import math
from collections.abc import Mapping

from fyke.events import NO_TIME
from fyke.events.msgpack import FLOAT, INTEGER
from fyke.expressions import instructions as codes
from fyke.expressions.instructions import Comparison, Operand, Program
from fyke.expressions.values import UNKNOWN
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.language.syntax import (
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Read,
    Slot,
    is_demand,
)
from fyke.native import Int32, Vec, inlined, interner, intmap, kernel
from fyke.native.machine import float_from_bits
from fyke.store import Vocabulary, properties
from fyke.store.model import Store, edge_props, edge_time, may_be_key, node_at

EXACT = 1 << 53

_GIVEN_UP, _INFINITY = math.nan, math.inf

Places = Mapping[str, tuple[int, Variable]]

_LESS, _EQUAL, _GREATER = 1, 2, 4
_OUTCOMES = {
    Operator.LESS: _LESS,
    Operator.AT_MOST: _LESS | _EQUAL,
    Operator.EQUAL: _EQUAL,
    Operator.UNEQUAL: _LESS | _GREATER,
    Operator.AT_LEAST: _EQUAL | _GREATER,
    Operator.GREATER: _GREATER,
}


@inlined
def _number(
    program: Program, operand: Operand, store: Store, matches: Vec[Int32], match: int, stamp: int
) -> float:
    if operand.code == codes.CONSTANT:
        return operand.factor
    if operand.code == codes.LOAD:
        cell = program.values.cells[program.slots[operand.place]]
        if cell.kind == FLOAT:
            return float_from_bits(cell.value)
        return (
            float(cell.value) if cell.kind == INTEGER and -EXACT < cell.value < EXACT else _GIVEN_UP
        )
    element = whole = matches[match + operand.place]
    if operand.code == codes.EDGE_TIME and not may_be_key(store, operand.key):
        whole = edge_time(store, element)  # No edge has a property that hides its time.
    elif operand.code != codes.READ_NODE:
        is_node = operand.code == codes.NODE_PROPERTY
        props = node_at(store, element, stamp).props if is_node else edge_props(store, element)
        found = properties.find(store, props, operand.key)
        if found == 0:
            whole = edge_time(store, element) if operand.code == codes.EDGE_TIME else NO_TIME
        elif store.cells[found].kind == FLOAT:
            return operand.factor * float_from_bits(store.cells[found].value)
        else:
            whole = store.cells[found].value if store.cells[found].kind == INTEGER else NO_TIME
    return operand.factor * whole if -EXACT < whole < EXACT else _GIVEN_UP


@inlined
def _node_or_zero(operand: Operand, matches: Vec[Int32], match: int) -> int:
    return matches[match + operand.place] if operand.place >= 0 else 0


@kernel
def compare(
    program: Program, test: Comparison, store: Store, matches: Vec[Int32], match: int, stamp: int
) -> int:
    """The truth of a comparison, or `UNKNOWN` if the evaluator must tell."""
    if test.left.code == codes.DEMANDED or test.left.code == codes.NODE_ID:
        one, other = (
            _node_or_zero(test.left, matches, match),
            _node_or_zero(test.right, matches, match),
        )
        if test.left.code == codes.DEMANDED:
            return int(intmap.get(program.demanded, one << 32 | other) != 0)
        start, length = interner.span_of(store.node_ids, other)
        order = interner.order(store.node_ids, one, store.node_ids.data, start, length)
        return test.outcomes >> (int(order > 0) + int(order >= 0)) & 1
    left = _number(program, test.left, store, matches, match, stamp)
    right = _number(program, test.right, store, matches, match, stamp)
    if abs(left) < _INFINITY and abs(right) < _INFINITY:
        return test.outcomes >> (int(left > right) + int(left >= right)) & 1
    return UNKNOWN


def comparison_of(
    condition: Expression, places: Places, slots: Mapping[str, int], names: Vocabulary
) -> Comparison | None:
    if is_demand(condition):
        assert isinstance(condition, Operation)
        ends = (
            places[end.variable][0] if isinstance(end, Read) else -1 for end in condition.operands
        )
        return Comparison(*(Operand(code=codes.DEMANDED, place=place) for place in ends))
    if not isinstance(condition, Operation) or condition.operator not in _OUTCOMES:
        return None
    left, right = (
        Operand(code=codes.LOAD, place=slots[side.name])
        if isinstance(side, Slot)
        else _operand(side, places, names)
        for side in condition.operands
    )
    aspects = {side.aspect if isinstance(side, Read) else None for side in condition.operands}
    if aspects in ({Aspect.ITSELF}, {Aspect.ID}):
        # Nodes are equal if their numbers are, but are ordered by their ids.
        is_equality = condition.operator in (Operator.EQUAL, Operator.UNEQUAL)
        code = codes.READ_NODE if is_equality else codes.NODE_ID
        left, right = (_node(side, places, code) for side in condition.operands)
    if left is None or right is None:
        return None
    return Comparison(left, right, _OUTCOMES[condition.operator])


def _node(expression: Expression, places: Places, code: int) -> Operand | None:
    if isinstance(expression, Read):
        place, variable = places[expression.variable]
        if not isinstance(variable, PatternEdge):
            return Operand(code=code, place=place, factor=1)
    return None


def _operand(expression: Expression, places: Places, names: Vocabulary) -> Operand | None:
    match expression:
        case Operation(operator=Operator.AS_TIME, operands=(inner,)):  # It alters only text.
            return _operand(inner, places, names)
        case Constant(value=int() | float() as value) if type(value) is not bool:
            return Operand(code=codes.CONSTANT, factor=value) if abs(value) < EXACT else None
        case Read(variable=name, aspect=Aspect.PROPERTY, key=key):
            place, variable = places[name]
            of_edge = codes.EDGE_TIME if key == "ts" else codes.EDGE_PROPERTY
            code = of_edge if isinstance(variable, PatternEdge) else codes.NODE_PROPERTY
            return Operand(code=code, place=place, key=names.symbol(key), factor=1)
        case Operation(
            operator=Operator.MULTIPLY,
            operands=(Constant(value=float(factor)), Read() as read)
            | (Read() as read, Constant(value=float(factor))),
        ):
            if (operand := _operand(read, places, names)) is not None:
                operand.factor = factor
            return operand
    return None
