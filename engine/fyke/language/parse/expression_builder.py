"""Turn Lark's tree of an expression into the syntax tree. Each method is for one rule."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from lark import Token, v_args
from lark.visitors import Transformer_NonRecursive

from fyke import limits
from fyke.language.clauses import Inline, Match
from fyke.language.folding import NEGATED
from fyke.language.parse import literals
from fyke.language.syntax import (
    TO_THE_END,
    Constant,
    Expression,
    Name,
    Operation,
    Operator,
    Place,
    Slot,
    Subquery,
    SubqueryKind,
)

_SPELLINGS = {"!=": "<>", "STARTS": "STARTS WITH", "ENDS": "ENDS WITH"}
_QUANTIFIERS = "all", "any", "none", "single"


def _checked(place: Place, operator: Operator, *operands: Expression, name: str = "") -> Operation:
    built = Operation(place, operator, operands, name)
    if built.depth > limits.MAX_EXPRESSION_DEPTH:
        raise place.error(f"the expression is more than {limits.MAX_EXPRESSION_DEPTH} levels deep")
    if built.size > limits.MAX_EXPRESSION_SIZE:
        raise place.error(f"the expression has more than {limits.MAX_EXPRESSION_SIZE:,} parts")
    return built


def _joined(operator: Operator, *operands: Expression) -> Expression:
    if len(operands) == 1:
        return operands[0]
    return _checked(operands[0].place.through(operands[-1].place), operator, *operands)


def _operator(sign: Token) -> Operator:
    return Operator(_SPELLINGS.get(sign.upper(), sign.upper()))


def _loop_head(items: Sequence[Expression]) -> tuple[Slot, Expression] | None:
    """The variable and the list of `x IN list`."""
    match items:
        case [Operation(operator=Operator.IN, operands=(Slot() as variable, source))]:
            return variable, source
    return None


def _named_pattern(item: Expression) -> Match | None:
    """The pattern of `(a)-->(b)` or `p = (a)-->(b)`, which the grammar has read as a comparison."""
    name = None
    match item:
        case Operation(operator=Operator.EQUAL, operands=(Slot(place, text), item)):
            name = Name(place, text)
    match item:
        case Subquery(kind=SubqueryKind.PATTERN, clauses=(Match(paths=(path,)) as pattern,)):
            return dataclasses.replace(pattern, paths=(dataclasses.replace(path, variable=name),))
    return None


def _quantifier(
    place: Place, name: str, head: tuple[Slot, Expression], test: Expression
) -> Expression:
    """Rewrite all(), any(), none() or single() as a test of a list of truth values."""
    test = _checked(test.place, Operator.NOT, test, name=NEGATED)
    test = test if name == "all" else _checked(test.place, Operator.NOT, test, name=NEGATED)
    truths = _checked(place, Operator.EACH, *head, Constant(place, True), test)
    found = _checked(place, Operator.CALL, truths, name="single" if name == "single" else "any")
    return _checked(place, Operator.NOT, found) if name in ("all", "none") else found


@v_args(inline=True)
class ExpressionBuilder(Transformer_NonRecursive[Token, Any]):
    def __init__(self, source: str, params: Mapping[str, Any]) -> None:
        super().__init__(visit_tokens=False)
        self._source, self._params = source, params

    def _place(self, first: Token, last: Token | None = None) -> Place:
        return Place(self._source, first.start_pos or 0, (last or first).end_pos or 0)

    def _parts(self, *parts: Any) -> tuple[Any, ...]:
        return parts

    items = pair = pairs = branches = _parts

    def name(self, token: Token) -> Name:
        return Name(self._place(token), literals.unquote_name(str(token)))

    def any_of(self, *operands: Expression) -> Expression:
        return _joined(Operator.OR, *operands)

    def one_of(self, *operands: Expression) -> Expression:
        return _joined(Operator.XOR, *operands)

    def all_of(self, *operands: Expression) -> Expression:
        return _joined(Operator.AND, *operands)

    def negate(self, word: Token, operand: Expression) -> Expression:
        return _checked(self._place(word).through(operand.place), Operator.NOT, operand)

    def compare(self, *chain: Any) -> Expression:
        links = [self.binary(*chain[at : at + 3]) for at in range(0, len(chain) - 1, 2)]
        return _joined(Operator.AND, *(links or chain))

    def binary(self, left: Expression, sign: Token, right: Expression) -> Expression:
        return _joined(_operator(sign), left, right)

    def is_null(self, operand: Expression, negation: Token | None, null: Token) -> Expression:
        place = operand.place.through(self._place(null))
        test = _checked(place, Operator.IS_NULL, operand)
        return _checked(place, Operator.NOT, test) if negation else test

    def sign(self, sign: Token, operand: Expression) -> Expression:
        place = self._place(sign).through(operand.place)
        return _checked(place, Operator.NEGATE if sign == "-" else Operator.AS_NUMBER, operand)

    def label_test(self, subject: Expression, *labels: Name) -> Expression:
        place = subject.place.through(labels[-1].place)
        tests = [_checked(place, Operator.HAS_LABEL, subject, name=label.text) for label in labels]
        return _joined(Operator.AND, *tests)

    def property(self, owner: Expression, key: Name) -> Expression:
        return _checked(owner.place.through(key.place), Operator.PROPERTY, owner, name=key.text)

    def index(self, owner: Expression, index: Expression, closing: Token) -> Expression:
        place = owner.place.through(self._place(closing))
        if isinstance(index, Constant) and isinstance(index.value, str):
            return _checked(place, Operator.PROPERTY, owner, name=index.value)
        return _checked(place, Operator.INDEX, owner, index)

    def slice(
        self,
        items: Expression,
        low: Expression | None,
        _: Token,
        high: Expression | None,
        end: Token,
    ) -> Expression:
        place = items.place.through(self._place(end))
        low, high = low or Constant(place, 0), high or Constant(place, TO_THE_END)
        return _checked(place, Operator.SLICE, items, low, high)

    def variable(self, name: Name) -> Slot:
        return Slot(name.place, name.text)

    def function(
        self,
        function: Name,
        _: Token,
        distinct: Token | None,
        items: Sequence[Expression],
        where: Expression | None,
        step: Expression | None,
        closing: Token,
    ) -> Expression:
        place, name = function.place.through(self._place(closing)), function.text.lower()
        if name in _QUANTIFIERS:
            if not (head := _loop_head(items)) or where is None or step or distinct:
                raise place.error(f"write {name}(x IN list WHERE condition)")
            return _quantifier(place, name, head, where)
        if name == "reduce":
            head = None if where or distinct else _loop_head(items[1:])
            match items[:1]:
                case [Operation(operator=Operator.EQUAL, operands=(Slot() as total, start))] if (
                    head and step
                ):
                    return _checked(place, Operator.REDUCE, *head, total, start, step)
            raise place.error("write reduce(total = start, x IN list | step)")
        if extra := where or step:
            raise extra.place.error(f"{function.text}() takes only a list of arguments")
        return _checked(
            place, Operator.CALL_DISTINCT if distinct else Operator.CALL, *items, name=name
        )

    def function_of_all(self, function: Name, _: Token, star: Token, closing: Token) -> Expression:
        if function.text.lower() != "count":
            raise self._place(star).error("only count takes a *")
        place = function.place.through(self._place(closing))
        return _checked(place, Operator.CALL, Constant(place, True), name="count")

    def group(self, opening: Token, inner: Expression, closing: Token) -> Expression:
        return dataclasses.replace(inner, place=self._place(opening, closing))

    def list(
        self,
        opening: Token,
        items: Sequence[Expression],
        where: Expression | None,
        result: Expression | None,
        closing: Token,
    ) -> Expression:
        place = self._place(opening, closing)
        if head := _loop_head(items):
            return _checked(
                place, Operator.EACH, *head, where or Constant(place, True), result or head[0]
            )
        if result and len(items) == 1 and (pattern := _named_pattern(items[0])):
            return Subquery(
                place, SubqueryKind.LIST, (dataclasses.replace(pattern, where=where),), result
            )
        if where or result:
            raise place.error("write [x IN list WHERE condition | value], or [(a)-->(b) | value]")
        constants = [item.value for item in items if isinstance(item, Constant)]
        scalars = [value for value in constants if not isinstance(value, tuple)]
        return (
            Constant(place, (*scalars,))
            if len(scalars) == len(items)
            else _checked(place, Operator.LIST, *items)
        )

    def map(self, opening: Token, pairs: Inline, closing: Token) -> Expression:
        by_key = {key.text: (Constant(key.place, key.text), value) for key, value in pairs}
        operands = [part for key in sorted(by_key) for part in by_key[key]]
        return _checked(self._place(opening, closing), Operator.MAP, *operands)

    def case(
        self,
        word: Token,
        subject: Expression | None,
        branches: Sequence[Expression],
        otherwise: Expression | None,
        end: Token,
    ) -> Expression:
        place, operands = self._place(word, end), [*branches]
        if subject is not None:
            operands[::2] = [
                _checked(value.place, Operator.EQUAL, subject, value) for value in branches[::2]
            ]
        return _checked(place, Operator.CASE, *operands, otherwise or Constant(place, None))

    def number(self, digits: Token) -> Constant:
        place = self._place(digits)
        return Constant(place, literals.read_number(digits, place, negative=False))

    def negative_number(self, sign: Token, digits: Token) -> Constant:
        place = self._place(sign, digits)
        return Constant(place, literals.read_number(digits, place, negative=True))

    def string(self, token: Token) -> Constant:
        return Constant(self._place(token), literals.read_string(self._place(token)))

    def keyword(self, token: Token) -> Constant:
        return Constant(self._place(token), {"TRUE": True, "FALSE": False}.get(token.type))

    def parameter(self, token: Token) -> Expression:
        place, name = self._place(token), literals.unquote_name(token[1:])
        if name not in self._params:
            raise place.error(f"the parameter {token} has no value in 'params'")
        return literals.expression_of(self._params[name], place)
