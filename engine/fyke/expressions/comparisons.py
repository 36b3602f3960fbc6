"""Recognise the conditions that `shortcuts` can answer."""

from collections.abc import Mapping

from fyke.expressions import instructions as codes
from fyke.expressions.instructions import Comparison, Operand
from fyke.expressions.shortcuts import EXACT
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.language.syntax import Aspect, Constant, Expression, Operation, Operator, Read
from fyke.store import Vocabulary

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


def comparison_of(condition: Expression, places: Places, names: Vocabulary) -> Comparison | None:
    if not isinstance(condition, Operation) or condition.operator not in _OUTCOMES:
        return None
    left, right = (_operand(each, places, names) for each in condition.operands)
    if condition.operator in (Operator.EQUAL, Operator.UNEQUAL) and left is right is None:
        left, right = (_node(each, places) for each in condition.operands)
    if left is None or right is None:
        return None
    return Comparison(left, right, _OUTCOMES[condition.operator])


def _node(expression: Expression, places: Places) -> Operand | None:
    if isinstance(expression, Read) and expression.aspect is Aspect.ITSELF:
        place, variable = places[expression.variable]
        if not isinstance(variable, PatternEdge):
            return Operand(code=codes.READ_NODE, place=place, factor=1)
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
