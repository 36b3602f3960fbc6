"""Compile expressions into a program. Nothing here makes machine code: a program is data."""

import struct
from collections.abc import Mapping, Sequence

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, NULL, TEXT
from fyke.expressions import evaluation as codes
from fyke.expressions.evaluation import Code, Program
from fyke.expressions.values import NODE
from fyke.language.plan import PatternEdge, Variable
from fyke.language.syntax import (
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Pick,
    Read,
    Value,
)
from fyke.store import Vocabulary

_NODE_READS = {
    Aspect.ITSELF: codes.READ_NODE,
    Aspect.ID: codes.READ_NODE,
    Aspect.PROPERTY: codes.NODE_PROPERTY,
    Aspect.PROPERTIES: codes.NODE_PROPERTIES,
    Aspect.LABELS: codes.NODE_LABELS,
}
_LISTS = {Aspect.MEMBERS: NODE, Aspect.NUMBERS: INTEGER, Aspect.PATHS: LIST}
_EDGE_READS = {
    Aspect.ITSELF: codes.READ_EDGE,
    Aspect.ID: codes.EDGE_ID,
    Aspect.PROPERTY: codes.EDGE_PROPERTY,
    Aspect.PROPERTIES: codes.EDGE_PROPERTIES,
    Aspect.TIME: codes.EDGE_TIME,
    Aspect.TYPE: codes.EDGE_TYPE,
}
# What `x.id` and `e.ts` read where no property has that name.
_FALLBACKS = {
    (codes.NODE_PROPERTY, "id"): codes.READ_NODE,
    (codes.EDGE_PROPERTY, "id"): codes.EDGE_ID,
    (codes.EDGE_PROPERTY, "ts"): codes.EDGE_TIME,
}
_OPERATORS = {
    Operator.NOT: [codes.NOT],
    Operator.IS_NULL: [codes.IS_NULL],
    Operator.AND: [codes.AND],
    Operator.OR: [codes.OR],
    Operator.EQUAL: [codes.EQUAL],
    Operator.UNEQUAL: [codes.EQUAL, codes.NOT],
    Operator.LESS: [codes.LESS],
    Operator.AT_MOST: [codes.AT_MOST],
    Operator.GREATER: [codes.AT_MOST, codes.NOT],
    Operator.AT_LEAST: [codes.LESS, codes.NOT],
    Operator.IN: [codes.IN],
}


class Compiler:
    """Appends expressions to one program."""

    def __init__(self, program: Program, vocabulary: Vocabulary) -> None:
        self._program, self._vocabulary = program, vocabulary
        for truth in (False, True, None):
            self._add_constant(truth)

    def compile(self, expressions: Sequence[Expression], match: Sequence[Variable]) -> Code:
        """Code for one expression, or the conjunction of several, over a match of these."""
        first = len(self._program.instructions)
        places = {variable.name: (place, variable) for place, variable in enumerate(match)}
        for index, expression in enumerate(expressions):
            self._add(expression, places)
            if index > 0:
                self._emit(codes.AND)
        return Code(first, len(self._program.instructions))

    def _add(self, expression: Expression, places: Mapping[str, tuple[int, Variable]]) -> None:
        match expression:
            case Constant(value=value):
                self._emit(codes.CONSTANT, argument=self._add_constant(value))
            case Pick(variable=variable, values=values):
                self._emit(codes.PICK, places[variable][0], self._add_constant(values))
            case Read(variable=variable, aspect=aspect) if aspect in _LISTS:
                self._emit(codes.MEMBERS, places[variable][0], _LISTS[aspect])
            case Read():
                self._add_read(expression, *places[expression.variable])
            case Operation(operator=Operator.IN, operands=(item, Constant(value=tuple(items)))) if (
                ordered := _in_order(items)
            ):
                self._add(item, places)
                self._emit(codes.CONSTANT, argument=self._add_constant(ordered))
                self._emit(codes.IN_SORTED)
            case Operation(operator=operator, operands=operands):
                for index, operand in enumerate(operands):
                    self._add(operand, places)
                    if index > 0 or len(operands) == 1:
                        for code in _OPERATORS[operator]:
                            self._emit(code)

    def _add_read(self, read: Read, place: int, variable: Variable) -> None:
        code = (_EDGE_READS if isinstance(variable, PatternEdge) else _NODE_READS)[read.aspect]
        key = self._vocabulary.symbol(read.key) if read.aspect is Aspect.PROPERTY else 0
        self._emit(code, place, key)
        if fallback := _FALLBACKS.get((code, read.key)):
            self._emit(fallback, place)
            self._emit(codes.OR_ELSE)

    def _emit(self, code: int, variable: int = 0, argument: int = 0) -> None:
        self._program.instructions.push(codes.Instruction(code, variable, argument))

    def _add_constant(self, value: Value) -> int:
        place, cell = self._program.constants, self._program.cells.add()
        self._program.constants += 1
        match value:
            case None:
                cell.kind = NULL
            case bool() | int():
                cell.kind, cell.value = BOOLEAN if isinstance(value, bool) else INTEGER, value
            case float():
                cell.kind, cell.value = FLOAT, struct.unpack("q", struct.pack("d", value))[0]
            case str():
                cell.kind, cell.value = TEXT, self._vocabulary.string(value)
            case tuple():
                cell.kind, cell.value = LIST, len(value)
                for item in value:
                    self._add_constant(item)
        return place


def _in_order(items: tuple[object, ...]) -> Value:
    """A list of only texts or only numbers, sorted, so that a long watch list is searched fast."""
    if all(isinstance(item, str) for item in items):
        return tuple(sorted(map(str, items)))
    numbers = [item for item in items if isinstance(item, int | float) and type(item) is not bool]
    return tuple(sorted(numbers)) if len(numbers) == len(items) else None
