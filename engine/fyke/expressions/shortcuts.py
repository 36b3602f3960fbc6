"""Answer the commonest conditions without the evaluator: comparisons of numbers, and of nodes.

Invariant: a shortcut gives what the evaluator would, or gives up. It takes only numbers that a
float holds exactly, and so gives up on nulls, texts and large integers.
"""

import math

from fyke.events import NO_TIME
from fyke.events.msgpack import FLOAT, INTEGER
from fyke.expressions import instructions as codes
from fyke.expressions.instructions import Comparison, Operand
from fyke.expressions.values import UNKNOWN
from fyke.native import Int32, Vec, inlined, kernel
from fyke.native.machine import float_from_bits
from fyke.store import properties
from fyke.store.model import Store, edge_props, edge_time, node_at

EXACT = 1 << 53

_GIVEN_UP, _INFINITY = math.nan, math.inf


@inlined
def _number(operand: Operand, store: Store, matches: Vec[Int32], match: int, stamp: int) -> float:
    if operand.code == codes.CONSTANT:
        return operand.factor
    element = whole = matches[match + operand.place]
    if operand.code != codes.READ_NODE:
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


@kernel
def compare(test: Comparison, store: Store, matches: Vec[Int32], match: int, stamp: int) -> int:
    """The truth of a comparison, or `UNKNOWN` if the evaluator must tell."""
    left = _number(test.left, store, matches, match, stamp)
    right = _number(test.right, store, matches, match, stamp)
    if abs(left) < _INFINITY and abs(right) < _INFINITY:
        return test.outcomes >> (int(left > right) + int(left >= right)) & 1
    return UNKNOWN
