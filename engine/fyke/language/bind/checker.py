"""Bind an expression: resolve its variables, check its types, and expand its shorthands."""

import difflib
import functools
import operator
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fyke.language.bind import types
from fyke.language.bind.types import AGGREGATES, ANY, BOOLEAN, FUNCTIONS, LIST, Signature, Type
from fyke.language.effort import spend
from fyke.language.origins import Origin, as_time, is_duration, origin_of, with_times_read
from fyke.language.parse.literals import checked, duration, regex
from fyke.language.syntax import (
    ADDS_DURATION,
    MAY_SHIFT_TIME,
    TO_THE_END,
    Constant,
    Expression,
    Operation,
    Operator,
    Place,
    Slot,
    Subquery,
    SubqueryKind,
    for_any,
    operation,
    parts,
)

Scope = Mapping[str, str]  # From a name in the text to its variable.
Typed = tuple[Expression, Type]

_LONGEST_NEAREST = 64  # Characters. Comparing two names takes the square of their length, or more.
_LOGIC = Operator.AND, Operator.OR, Operator.XOR, Operator.NOT
_CALLS = Operator.CALL, Operator.CALL_DISTINCT
_KEEP_APART = Operator.IN, Operator.MAP
_CLOCK = "every row would be due again at each move of the clock; give the query a window"
_DATES = "a time is a number of milliseconds since 1970; for recent edges, give the query a window"
_REFUSED_FUNCTIONS = {
    **dict.fromkeys(["now", "timestamp"], _CLOCK),
    **dict.fromkeys(["datetime", "date", "localdatetime"], _DATES),
    "exists": "write x.key IS NOT NULL, or EXISTS { ... }",
    "rand": "a result must depend on the graph alone",
}


def is_aggregate(part: Expression) -> bool:
    return isinstance(part, Operation) and part.operator in _CALLS and part.name in AGGREGATES


def refuse_aggregates(expression: Expression, where: str) -> None:
    for part in filter(is_aggregate, parts(expression)):
        raise part.place.error(f"an aggregate cannot stand {where}; name it in a WITH first")


def nearest(name: str, known: Sequence[str]) -> str:
    """A "did you mean" to append to a message, or nothing if no known name is close."""
    by_case = {
        candidate.lower(): candidate for candidate in known if len(candidate) <= _LONGEST_NEAREST
    }
    found = difflib.get_close_matches(name[: 3 * _LONGEST_NEAREST].lower(), by_case, n=1)
    if not found:
        return ""
    name = by_case[found[0]]
    return f"; did you mean {name if name.replace('.', '').isidentifier() else f'`{name}`'}?"


class Checker:
    """Checks one query's expressions, and records the type and origins of each variable."""

    def __init__(self, bind_subquery: Callable[[Subquery, Scope], Subquery]) -> None:
        self.types: dict[str, Type] = {}
        self.origins: dict[str, Origin] = {}
        self._bind_subquery = bind_subquery
        self._of_loops: set[str] = set()
        self._durations: set[str] = set()

    def declare(self, name: str, kind: Type, source: Expression | None = None) -> str:
        """Declare a variable for `source` or its items. Its name gets a suffix if it is taken."""
        slot = name if name and name not in self.types else f"{name}#{len(self.types)}"
        while slot in self.types:
            slot += "#"
        self.types[slot] = kind
        self.origins[slot] = Origin.OTHER if source is None else origin_of(source, self.origins)
        if source is not None and is_duration(source, self._durations):
            self._durations.add(slot)
        return slot

    def condition(self, expression: Expression, scope: Scope) -> Expression:
        refuse_aggregates(expression, "in a condition")
        return self._expect(expression, scope, BOOLEAN, "a condition", is_condition=True)[0]

    def _expect(
        self,
        given: Expression,
        scope: Scope,
        wanted: Type,
        user: str,
        *,
        is_condition: bool = False,
    ) -> Typed:
        bound, kind = self.check(given, scope, is_condition=is_condition)
        _require(given, kind, wanted, user)
        return bound, kind

    def check(self, expression: Expression, scope: Scope, *, is_condition: bool = False) -> Typed:
        match expression:
            case Constant(value=value):
                return expression, types.type_of_constant(value)
            case Slot(place, name):
                if name not in scope:
                    raise place.error(
                        f"the variable {name} is not defined{nearest(name, [*scope])}"
                    )
                return Slot(place, scope[name]), self.types[scope[name]]
            case Subquery():
                return self._subquery(expression, scope, is_condition)
            case Operation(operator=Operator.EACH | Operator.REDUCE):
                return self._loop(expression, scope)
            case Operation(operator=Operator.CALL | Operator.CALL_DISTINCT):
                return self._call(expression, scope)
        assert isinstance(expression, Operation)
        return self._operation(expression, scope)

    def _subquery(self, subquery: Subquery, scope: Scope, is_condition: bool) -> Typed:
        if subquery.kind is SubqueryKind.PATTERN and not is_condition:
            raise subquery.place.error(
                "a pattern is no value; write EXISTS { ... } or COUNT { ... }"
            )
        bound = self._bind_subquery(subquery, scope)
        if self._of_loops.intersection(bound.free):
            raise subquery.place.refusal(
                "a pattern on the variable of a list", "UNWIND the list first"
            )
        return bound, {SubqueryKind.COUNT: types.INTEGER, SubqueryKind.LIST: LIST}.get(
            subquery.kind, BOOLEAN
        )

    def _operands(
        self, given: Operation, signature: Signature, scope: Scope, user: str
    ) -> list[Typed]:
        most, count = len(signature.takes), len(given.operands)
        if not most - signature.optional <= count <= most:
            counts = f"{most - 1} or {most}" if signature.optional else most
            raise given.place.error(
                f"{user} takes {counts} argument{'s' * (most > 1)}, not {count}"
            )
        pairs = zip(given.operands, signature.takes, strict=False)
        return [self._expect(operand, scope, wanted, user) for operand, wanted in pairs]

    def _operation(self, given: Operation, scope: Scope) -> Typed:
        sign, count = given.operator, len(given.operands)
        if sign in (Operator.ADD, Operator.SUBTRACT):
            typed, kind = self._terms(given, scope), types.NUMBER
        elif signature := types.OPERATORS.get(sign):
            typed, kind = self._operands(given, signature, scope, sign.value), signature.gives
        else:
            of_case = range(0, count - 1, 2) if sign is Operator.CASE else ()
            tests = range(count) if sign in _LOGIC else of_case
            typed = [
                self._expect(operand, scope, BOOLEAN, sign.value, is_condition=True)
                if at in tests
                else self.check(operand, scope)
                for at, operand in enumerate(given.operands)
            ]
            results = [kind for at, (_, kind) in enumerate(typed) if at not in tests]
            kind = BOOLEAN if sign in _LOGIC else functools.reduce(operator.or_, results, Type(0))
        kinds = [found for _, found in typed]
        if types.PATH in kinds and LIST in kinds and sign not in _KEEP_APART:
            # At run time a path is a list, so the two could compare as Cypher's do not.
            raise given.place.refusal("a path beside a list", "write nodes(p) or relationships(p)")
        bound = replace(given, operands=tuple(operand for operand, _ in typed))
        match sign, bound.operands:
            case Operator.LIST | Operator.MAP, _:
                kind = Type[sign.name]
            case Operator.ADD, _:
                kind = _type_of_sum(given.place, *kinds)
                bound = replace(bound, name=self._name_of_sum(typed))
                kind &= ~types.STRING if bound.name == ADDS_DURATION else ANY
            case Operator.PROPERTY, _ if not kinds[0] & types.MAP:
                kind = types.PROPERTY
            case Operator.INDEX, _ if kinds[0] & types.ELEMENT and kinds[1] & types.STRING:
                bound = replace(bound, operator=Operator.LOOK_UP)
            case Operator.MATCHES, (_, Constant(place, str(pattern))):
                lead = "the regular expression is invalid: "
                spend(_read_constant(regex, pattern, place, lead).programsize)
        return with_times_read(bound, self.origins), kind

    def _terms(self, given: Operation, scope: Scope) -> list[Typed]:
        """Check the operands of `+` or `-`. Text beside a duration must be a time."""
        typed = [self.check(operand, scope) for operand in given.operands]
        for at, (term, kind) in enumerate(typed):
            if types.STRING in kind and is_duration(typed[1 - at][0], self._durations):
                if Origin.TIME_TEXT in origin_of(term, self.origins):
                    typed[at] = as_time(term), kind & ~types.STRING | types.INTEGER
                elif kind is types.STRING:
                    raise term.place.error(
                        f"{term.place.text:.40} is text beside a duration, and no time in ISO "
                        "8601; to join them, write toString(duration(...))"
                    )
            if given.operator is Operator.SUBTRACT:
                _require(given.operands[at], typed[at][1], types.NUMBER, "-")
        return typed

    def _name_of_sum(self, typed: list[Typed]) -> str:
        if any(is_duration(term, self._durations) for term, _ in typed):
            return ADDS_DURATION
        for (term, kind), (_, other) in (typed, typed[::-1]):
            is_joined = isinstance(term, Operation) and term.operator is Operator.ADD
            is_text = types.STRING in kind and not is_joined
            if (
                is_text
                and other & types.NUMBER
                and Origin.TIME_TEXT in origin_of(term, self.origins)
            ):
                return MAY_SHIFT_TIME
        return ""

    def _loop(self, given: Operation, scope: Scope) -> Typed:
        place, (item, items, *rest) = given.place, given.operands
        assert isinstance(item, Slot)
        items, _ = self._expect(items, scope, LIST, "IN")
        inner = ChainMap({item.name: self._declare_of_loop(item.name, items)}, dict(scope))
        refuse_aggregates(rest[-1], f"in {given.operator.value}")
        if given.operator is Operator.EACH:
            rest = [self.condition(rest[0], inner), self.check(rest[1], inner)[0]]
        else:
            total, start, step = rest
            assert isinstance(total, Slot)
            start, _ = self.check(start, scope)
            inner[total.name] = self._declare_of_loop(
                total.name, operation(place, Operator.LIST, start, items)
            )
            rest = [self.check(total, inner)[0], start, self.check(step, inner)[0]]
        bound = operation(place, given.operator, self.check(item, inner)[0], items, *rest)
        return bound, LIST if given.operator is Operator.EACH else ANY

    def _declare_of_loop(self, name: str, source: Expression | None = None) -> str:
        self._of_loops.add(slot := self.declare(name, ANY, source))
        return slot

    def _call(self, given: Operation, scope: Scope) -> Typed:
        place, name = given.place, given.name
        user = place.text.partition("(")[0].strip() + "()"
        if given.operator is Operator.CALL_DISTINCT and name not in AGGREGATES:
            raise place.error(f"{user} is no aggregate, so it takes no DISTINCT")
        if name == "coalesce":
            if not given.operands:
                raise place.error(f"{user} takes 1 or more arguments, not 0")
            return self._operation(replace(given, operator=Operator.COALESCE, name=""), scope)
        if (signature := FUNCTIONS.get(name) or AGGREGATES.get(name)) is None:
            advice = (
                _REFUSED_FUNCTIONS.get(name)
                or nearest(name, [*FUNCTIONS, *AGGREGATES, "coalesce"])[2:]
            )
            raise place.refusal(f"the function {user}", advice)
        for operand in given.operands if name in AGGREGATES else ():
            refuse_aggregates(operand, "inside another")
        typed = self._operands(given, signature, scope, user)
        bound = self._spelled_out(replace(given, operands=tuple(operand for operand, _ in typed)))
        return bound, typed[0][1] if name in ("min", "max") else signature.gives

    def _spelled_out(self, call: Operation) -> Expression:
        """Rewrite a function call in terms of the operations that kernels implement."""
        place, (first, *others) = call.place, call.operands
        size = operation(place, Operator.CALL, first, name="size")
        match call.name, first:
            case "head" | "last", _:
                return operation(
                    place, Operator.INDEX, first, Constant(place, -(call.name == "last"))
                )
            case "tail", _:
                return operation(
                    place, Operator.SLICE, first, Constant(place, 1), Constant(place, TO_THE_END)
                )
            case "isempty", _:
                return operation(place, Operator.EQUAL, size, Constant(place, 0))
            case "length", _:
                return operation(place, Operator.DIVIDE, size, Constant(place, 2))
            case "range", _ if len(others) == 1:
                return replace(call, operands=(first, *others, Constant(place, 1)))
            case "sum" | "avg", _:
                return replace(call, operands=(operation(place, Operator.AS_NUMBER, first),))
            case "duration", Constant(value=str(text)):
                span = _read_constant(duration, text, first.place)
                return Constant(place, checked(span, place), is_duration=True)
            case "increasing", _:
                return self._increasing(place, first)
        return call

    def _increasing(self, place: Place, given: Expression) -> Expression:
        """`[items IN [given] | all(at IN range(1, size(items) - 1) WHERE ...)][0]`"""

        def made(sign: Operator, *operands: Expression | int, name: str = "") -> Expression:
            bound = (Constant(place, part) if isinstance(part, int) else part for part in operands)
            return operation(place, sign, *bound, name=name)

        items, at = (Slot(place, self._declare_of_loop("")) for _ in range(2))
        last = made(Operator.SUBTRACT, made(Operator.CALL, items, name="size"), 1)
        earlier = made(Operator.INDEX, items, made(Operator.SUBTRACT, at, 1))
        falls = made(Operator.NOT, made(Operator.LESS, earlier, made(Operator.INDEX, items, at)))
        places = made(Operator.CALL, 1, last, 1, name="range")
        rises = made(Operator.NOT, for_any(place, at, places, falls))
        return made(
            Operator.INDEX, made(Operator.EACH, items, made(Operator.LIST, given), True, rises), 0
        )


def _require(given: Expression, kind: Type, wanted: Type, user: str) -> None:
    if not kind & wanted:
        raise given.place.error(f"{user} needs {wanted}, and {given.place.text:.40} is {kind}")


def _read_constant(read: Callable[[str], Any], text: str, place: Place, lead: str = "") -> Any:
    try:
        return read(text)
    except ValueError as error:
        raise place.error(f"{lead}{error}") from None


def _type_of_sum(place: Place, left: Type, right: Type) -> Type:
    kind = (left | right) & LIST
    if left & (types.STRING | types.NUMBER) and right & (types.STRING | types.NUMBER):
        kind |= (left | right) & types.STRING
    kind |= types.NUMBER if left & types.NUMBER and right & types.NUMBER else Type(0)
    if not kind:
        advice = "; use toString()" if (left | right) & types.STRING else ""
        raise place.error(f"+ cannot join {left} and {right}{advice}")
    return kind
