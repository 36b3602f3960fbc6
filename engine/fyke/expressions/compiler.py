"""Compile expressions into a program. Nothing here makes machine code: a program is data."""

import struct
from collections.abc import Sequence

import numpy as np

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, LIST, NULL, TEXT
from fyke.expressions import hosted
from fyke.expressions import instructions as codes
from fyke.expressions.instructions import Code, Instruction, Program, Site, TextRange
from fyke.expressions.shortcuts import comparison_of
from fyke.expressions.values import ID, LIST_END
from fyke.language import syntax
from fyke.language.effort import spend
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.language.syntax import Aspect, Constant, Expression, Operation, Operator, Read, Slot
from fyke.native.interner import PADDING
from fyke.store import Vocabulary

_NODE_READS = {
    Aspect.ITSELF: codes.READ_NODE,
    Aspect.ID: codes.NODE_ID,
    Aspect.PROPERTY: codes.NODE_PROPERTY,
    Aspect.PROPERTIES: codes.NODE_PROPERTIES,
    Aspect.LABELS: codes.NODE_LABELS,
    Aspect.NUMBER: codes.NUMBER,
}
_EDGE_READS = {
    Aspect.ITSELF: codes.READ_EDGE,
    Aspect.ID: codes.EDGE_ID,
    Aspect.PROPERTY: codes.EDGE_PROPERTY,
    Aspect.PROPERTIES: codes.EDGE_PROPERTIES,
    Aspect.TIME: codes.EDGE_TIME,
    Aspect.TYPE: codes.EDGE_TYPE,
    Aspect.NUMBER: codes.NUMBER,
}
_LISTS = {Aspect.MEMBERS: ID, Aspect.NUMBERS: INTEGER, Aspect.PATHS: LIST}
# Other operators have the instruction of their own name.
_OPERATORS = {
    Operator.UNEQUAL: [codes.EQUAL, codes.NOT],
    Operator.GREATER: [codes.AT_MOST, codes.NOT],
    Operator.AT_LEAST: [codes.LESS, codes.NOT],
    Operator.LOOK_UP: [codes.INDEX],
}
_FUNCTIONS = {
    **{"any": codes.ANY, "single": codes.SINGLE, "size": codes.SIZE, "reverse": codes.REVERSE},
    **{"nodes": codes.EVENS, "relationships": codes.ODDS, "range": codes.RANGE},
    **{"id": codes.ID_OF, "labels": codes.LABELS_OF, "type": codes.TYPE_OF},
    **{"startnode": codes.SOURCE_OF, "endnode": codes.TARGET_OF},
    **{"properties": codes.PROPERTIES_OF, "keys": codes.KEYS_OF},
    **{"abs": codes.ABS, "sign": codes.SIGN, "ceil": codes.CEIL, "floor": codes.FLOOR},
    **{"round": codes.ROUND, "sqrt": codes.SQRT, "exp": codes.EXP},
    **{"log": codes.LOG, "log10": codes.LOG10},
    **{"tointeger": codes.TO_INTEGER, "tofloat": codes.TO_FLOAT},
}
_HOSTED = {name: number for number, name in enumerate(hosted.FUNCTIONS)}


class Compiler:
    """Appends expressions to one program. They can read the columns that `row` names."""

    def __init__(self, program: Program, vocabulary: Vocabulary, row: Sequence[str] = ()) -> None:
        self._program, self._vocabulary = program, vocabulary
        self._slots = {name: number for number, name in enumerate(row)}
        self._places: dict[str, tuple[int, Variable]] = {}
        program.slots.resize(len(row))
        program.stack.resize(codes.STACK_FLOOR)
        program.values.text.resize(PADDING)
        program.host, program.kept_text = id(hosted.answer), PADDING
        for truth in (False, True, None):
            self._add_constant(truth)

    def compile(self, expressions: Sequence[Expression], match: Sequence[Variable] = ()) -> Code:
        """Compile one expression, or the conjunction of several, over the variables in `match`."""
        first = len(self._program.instructions)
        self._places = {variable.name: (place, variable) for place, variable in enumerate(match)}
        evaluated = [each for each in expressions if not syntax.is_demand(each)]
        if len(evaluated) == 1:
            self._add(evaluated[0])
        elif evaluated:
            self._add_junction(codes.CONDITIONS, evaluated)
        comparisons, earlier = self._program.comparisons, len(self._program.comparisons)
        for condition in expressions:
            if (
                comparison := comparison_of(condition, self._places, self._slots, self._vocabulary)
            ) is not None:
                comparisons.push(comparison)
        is_all = len(comparisons) - earlier == len(expressions)
        return Code(first, len(self._program.instructions), earlier, len(comparisons), is_all)

    def _add_junction(self, kind: int, operands: Sequence[Expression]) -> None:
        self._emit(codes.BEGIN_LOGIC, kind)
        exits = []
        for count, operand in enumerate(operands, 1):
            self._add_test(operand)
            code = codes.NEXT_TRUTH if count < len(operands) else codes.LAST_TRUTH
            exits.append(self._emit(code, kind))
        self._patch_jumps(*exits)

    def _add_test(self, condition: Expression) -> None:
        """Emit a condition whose value the next instruction reads as a truth value."""
        self._add(condition)
        self._mark(condition, None, condition)

    def _add(self, expression: Expression) -> None:
        match expression:
            case Constant(value=value):
                self._emit(codes.CONSTANT, argument=self._add_constant(value))
            case Slot(name=name):
                self._emit(codes.LOAD, self._slots[name])
            case syntax.Pick(variable=variable, values=values):
                self._emit(codes.PICK, self._places[variable][0], self._add_constant(values))
            case Read(variable=variable, aspect=aspect) if aspect in _LISTS:
                self._emit(codes.MEMBERS, self._places[variable][0], _LISTS[aspect])
            case Read():
                self._add_read(expression, *self._places[expression.variable])
            case Operation():
                self._add_operation(expression)

    def _add_operation(self, operation: Operation) -> None:
        operator, operands, name = operation.operator, operation.operands, operation.name
        match operator, operands:
            case Operator.IN, (item, Constant(value=tuple(items))) if ordered := _in_order(items):
                self._add(item)
                self._emit(codes.CONSTANT, argument=self._add_constant(ordered))
                self._emit(codes.IN_SORTED)
            case Operator.AND, _:
                self._add_junction(codes.ALL_TRUE, operands)
            case Operator.OR, _:
                self._add_junction(codes.ANY_TRUE, operands)
            case Operator.XOR, (first, *others):
                self._add(first)
                for operand in others:
                    self._add(operand)
                    self._mark(operation, first if len(others) == 1 else None, operand)
                    self._emit(codes.XOR)
            case Operator.COALESCE, _:
                self._add_coalesce(operands)
            case Operator.CASE, _:
                self._add_case(operands)
            case Operator.EACH, (Slot(name=item), _, _, _):
                self._add_comprehension(operation, item)
            case Operator.REDUCE, (Slot(name=item), _, Slot(name=total), _, _):
                self._add_reduce(operation, item, total)
            case _:
                for operand in operands:
                    self._add(operand)
                # A name goes on top of the stack, after the one operand.
                is_named = operator in (Operator.PROPERTY, Operator.HAS_LABEL)
                self._mark(operation, *[None, None, *operands, *[None] * is_named][-2:])
                self._apply(operator, name, len(operands))

    def _apply(self, operator: Operator, name: str, count: int) -> None:
        """Emit what follows an operation's operands."""
        if operator in (Operator.LIST, Operator.MAP):
            self._emit(codes.MAKE_LIST if operator is Operator.LIST else codes.MAKE_MAP, count)
        elif operator in (Operator.PROPERTY, Operator.HAS_LABEL):
            self._emit(codes.CONSTANT, argument=self._add_constant(name))
            self._emit(codes.INDEX if operator is Operator.PROPERTY else codes.HAS_LABEL)
        elif operator is Operator.CALL and name in _FUNCTIONS:
            # Some of these call Python when their argument is text.
            self._emit(_FUNCTIONS[name], argument=_HOSTED.get(name, -1) + 1)
        elif operator is Operator.ADD:
            self._emit(codes.ADD, argument=name == syntax.ADDS_DURATION)
        elif operator in (Operator.CALL, Operator.MATCHES):
            self._emit(codes.HOST, count, _HOSTED[name or operator.value])
        else:
            for code in _OPERATORS.get(operator) or [getattr(codes, operator.name)]:
                self._emit(code)

    def _add_coalesce(self, operands: Sequence[Expression]) -> None:
        exits = []
        for operand in operands[:-1]:
            self._add(operand)
            exits.append(self._emit(codes.JUMP_IF_SOME))
        self._add(operands[-1])
        self._patch_jumps(*exits)

    def _add_case(self, operands: Sequence[Expression]) -> None:
        exits = []
        for condition, result in zip(operands[:-1:2], operands[1::2], strict=True):
            self._add_test(condition)
            otherwise = self._emit(codes.JUMP_UNLESS)
            self._add(result)
            exits.append(self._emit(codes.JUMP))
            self._patch_jumps(otherwise)
        self._add(operands[-1])
        self._patch_jumps(*exits)

    def _begin_loop(self, loop: Operation) -> int:
        """Emit the list that a loop walks, and return the jump to take if it is no list."""
        self._add(loop.operands[1])
        self._mark(loop, None, loop.operands[1])
        return self._emit(codes.BEGIN_LOOP)

    def _add_comprehension(self, loop: Operation, item: str) -> None:
        condition, result = loop.operands[2:]
        no_list = self._begin_loop(loop)
        again = self._emit(codes.KEEP_RESULT)
        take = self._emit(codes.NEXT_ITEM, self._slot(item))
        self._add_test(condition)
        self._emit(codes.JUMP_UNLESS, argument=again)
        self._add(result)
        self._emit(codes.JUMP, argument=again)
        self._patch_jumps(take)
        self._mark(loop, None, None)
        self._emit(codes.END_LOOP)
        self._patch_jumps(no_list)

    def _add_reduce(self, loop: Operation, item: str, total: str) -> None:
        start, step = loop.operands[3:]
        no_list = self._begin_loop(loop)
        self._add(start)
        keep = self._emit(codes.KEEP_TOTAL, self._slot(total))
        again = self._emit(codes.NEXT_ITEM, self._slot(item))
        self._add(step)
        self._emit(codes.JUMP, argument=keep)
        self._patch_jumps(again)
        self._mark(loop, None, None)
        self._emit(codes.LEAVE_LOOP)
        self._emit(codes.LOAD, self._slot(total))
        self._patch_jumps(no_list)

    def _slot(self, name: str) -> int:
        if name not in self._slots:
            self._slots[name] = len(self._program.slots)
            self._program.slots.add()
        return self._slots[name]

    def _add_read(self, read: Read, place: int, variable: Variable) -> None:
        reads = _EDGE_READS if isinstance(variable, PatternEdge) else _NODE_READS
        code = reads[read.aspect]
        if read.aspect is Aspect.PROPERTY:
            self._emit(code, place, self._vocabulary.symbol(read.key))
        else:
            self._emit(code, place, self._add_captured(read.captured) if read.captured else 0)
        if read.aspect is Aspect.PROPERTY and read.key == "id":
            self._emit(reads[Aspect.ID], place)
            self._emit(codes.CHOOSE_ID)
        elif code == codes.EDGE_PROPERTY and read.key == "ts":
            found = self._emit(codes.JUMP_IF_SOME)
            self._emit(codes.EDGE_TIME, place)
            self._patch_jumps(found)

    def _add_captured(self, captured: syntax.Captured) -> int:
        flags = codes.CAPTURES_LABELS * captured.labels + codes.CAPTURES_TIME * captured.time
        flags += codes.CAPTURES_ALL * captured.all_keys
        return self._add_constant((flags, *map(self._vocabulary.symbol, sorted(captured.keys))))

    def _emit(self, code: int, variable: int = 0, argument: int = 0) -> int:
        spend(5)
        self._program.instructions.push(Instruction(code, variable, argument))
        return len(self._program.instructions) - 1

    def _mark(self, whole: Expression, before: Expression | None, last: Expression | None) -> None:
        """Record the query text of the next instruction and its operands, for a failure."""
        written = TextRange(whole.place.start, whole.place.stop)
        site = Site(len(self._program.instructions), written, _shown(before), _shown(last))
        self._program.sites.push(site)

    def _patch_jumps(self, *jumps: int) -> None:
        """Have these instructions jump to the next one."""
        for jump in jumps:
            self._program.instructions[jump].argument = len(self._program.instructions)

    def _add_constant(self, value: syntax.Value) -> int:
        program, cells = self._program, self._program.values.cells
        if isinstance(value, tuple):
            spend(len(value))
            made = [(LIST, len(value)), *map(self._cell_of, value), (LIST_END, 0)]
        else:
            made = [self._cell_of(value)]
        place = len(cells)
        cells.resize(place + len(made))
        added = cells.array()[place:]
        added["kind"], added["value"] = np.array(made, np.int64).T
        added["width"], added["width"][0] = 1, len(made)
        program.constants = program.kept_cells = len(cells)
        return place

    def _cell_of(self, value: syntax.Scalar) -> tuple[int, int]:
        """The kind and the value of the cell that holds a constant."""
        match value:
            case None:
                return NULL, 0
            case bool() | int():
                return BOOLEAN if type(value) is bool else INTEGER, value
            case float():
                return FLOAT, struct.unpack("q", struct.pack("d", value))[0]
            case str():
                spend(3 + len(value) // 1000)
                return TEXT, self._vocabulary.string(value)


def _shown(operand: Expression | None) -> TextRange:
    """An operand's place in the query, unless it is constant and so says nothing about a row."""
    if operand is None or not any(isinstance(part, Read | Slot) for part in syntax.parts(operand)):
        return TextRange()
    return TextRange(operand.place.start, operand.place.stop)


def _in_order(items: tuple[object, ...]) -> syntax.Value:
    """Sort a list of only texts or only numbers for binary search. Any other list gives None."""
    if all(isinstance(item, str) for item in items):
        return tuple(sorted(map(str, items)))
    numbers = [item for item in items if isinstance(item, int | float) and type(item) is not bool]
    return tuple(sorted(numbers)) if len(numbers) == len(items) else None
