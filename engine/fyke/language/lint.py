"""Point out the tests and names in a query that are probably mistakes.

Values of different kinds are unequal, and a string test on anything but text is null. Neither is a
failure, so nothing counts them while the query runs. Instead, each test is compared with the kinds
of value that its property has ever held.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from fyke import limits
from fyke.language.bind.checker import nearest
from fyke.language.bind.types import BOOLEAN, LIST, NUMBER, STRING, Type
from fyke.language.plan.physical import GroupStage, MapStage, QueryPlan, SourceStage
from fyke.language.syntax import (
    MIRRORED,
    RESPELLS,
    Aspect,
    Captured,
    Constant,
    Expression,
    Operation,
    Operator,
    Place,
    Read,
    Scalar,
    Slot,
    parts,
)
from fyke.spans import EVERY_TYPE

_Side: TypeAlias = tuple[Operation, Expression, Expression]  # A test, an operand, and the other.

_EQUALITIES = Operator.EQUAL, Operator.UNEQUAL
_STRING_TESTS = Operator.STARTS_WITH, Operator.ENDS_WITH, Operator.CONTAINS, Operator.MATCHES
_KINDS = {str: STRING, int: NUMBER, float: NUMBER, bool: BOOLEAN}
_WORDS = {STRING: "text", NUMBER: "numbers", BOOLEAN: "booleans", LIST: "lists"}
_CASTS = {STRING: "string", NUMBER: "int (or float)", BOOLEAN: "bool"}
_SPELLINGS = {
    STRING: "put the value in quotes",
    NUMBER: "write the value as a number, without quotes",
    BOOLEAN: "write true or false, without quotes",
}

LABEL, TYPE, PROPERTY = "label", "edge type", "property"


class Expectation(NamedTuple):
    """A test of a property that only one kind of value can pass."""

    key: str
    kind: Type
    test: Place
    subject: Place  # Where the property is read.
    is_string_test: bool = False

    def mismatch(self, held: Type) -> str | None:
        """A message with advice, if the property has held only kinds that cannot pass the test."""
        if self.key == "ts" or not held or held & self.kind:
            return None
        kinds = [kind for kind in _WORDS if kind & held]
        advice = f"load the column with --cast {self.key}={_CASTS[self.kind]}"
        if kinds == [LIST]:
            advice = f"to look for an item, write ... IN {self.subject.brief}"
        elif self.is_string_test:
            advice = f"test toString({self.subject.brief}), or {advice}"
        else:
            advice = f"{_SPELLINGS[kinds[0]]}, or {advice}"
        words = " and ".join(_WORDS[kind] for kind in kinds)
        return (
            f"{_quoted(self.test)} looks for {_WORDS[self.kind]}, but the property {self.key} has "
            f"only held {words}, so the two never match; {advice}"
        )


class Expectations:
    """The kinds of value that one query's tests expect, and the tests that can never hold."""

    def __init__(self, plan: QueryPlan) -> None:
        operations = [part for part in parts(*plan.expressions()) if isinstance(part, Operation)]
        self._aliases = _aliases(plan)
        maps = (part for part in operations if part.operator is Operator.MAP)
        self._map_keys = {key for literal in maps for key in _constants(*literal.operands[::2])}
        sides = [
            (test, self._resolved(one), self._resolved(other))
            for test in operations
            if test.operator in (*MIRRORED, *_EQUALITIES, *_STRING_TESTS, Operator.IN)
            for one, other in (test.operands, test.operands[::-1])
        ]
        first: dict[tuple[str, Type], Expectation] = {}
        for expectation in self._of_properties(sides):
            first.setdefault((expectation.key, expectation.kind), expectation)
        self.of_properties = list(first.values())
        # Warnings about tests that never hold, and about those that need a `ts` to be text.
        self.futile = _warnings(sides, _fault)
        of_times = [side for side in sides if self._key_of(side[1]) == "ts"]
        self.futile_on_times = _warnings(of_times, _fault_on_time)

    def _of_properties(self, sides: list[_Side]) -> Iterator[Expectation]:
        sought: dict[str, dict[Type, dict[str, _Side]]] = defaultdict(lambda: defaultdict(dict))
        for side in sides:
            test, one, other = side
            if (key := self._key_of(one)) is None:
                continue
            values = _compared(test.operator, other)
            if key == "id":  # An element's own id may pass where the property would not.
                values = [value for value in values if isinstance(value, str) and value.isdecimal()]
            if test.operator in _STRING_TESTS and (values or key != "id"):
                yield Expectation(key, STRING, test.place, one.place, is_string_test=True)
            elif test.operator in (*_EQUALITIES, Operator.IN):
                for value in values:
                    sought[key][_KINDS[type(value)]].setdefault(str(value).lower(), side)
        # A query that has a value in both spellings, as in `IN [7, '7']`, is ready for either.
        for key, by_kind in sought.items():
            for kind, tests in by_kind.items():
                others = [values for other, values in by_kind.items() if other != kind]
                lone = (
                    tests[text] for text in tests if not any(text in values for values in others)
                )
                if found := next(lone, None):
                    yield Expectation(key, kind, found[0].place, found[1].place)

    def _resolved(self, value: Expression) -> Expression:
        seen = set()
        while isinstance(value := _unspelled(value), Slot) and value.name not in seen:
            seen.add(value.name)
            value = self._aliases.get(value.name, value)
        return value

    def _key_of(self, value: Expression) -> str | None:
        """The name of the property that the value reads, if it certainly reads one."""
        match value:
            case Read(aspect=Aspect.PROPERTY, key=key):
                return key
            case Operation(operator=Operator.PROPERTY, name=key) if key not in self._map_keys:
                return key
            case Operation(operator=Operator.AS_TIME, operands=(inner,)):
                return "ts" if self._key_of(self._resolved(inner)) == "ts" else None
        return None


def _warnings(sides: list[_Side], fault_of: Callable[[_Side], str | None]) -> list[str]:
    found = (f"{_quoted(side[0].place)} {fault}" for side in sides if (fault := fault_of(side)))
    return list(dict.fromkeys(found))


def _fault(side: _Side) -> str | None:
    test, one, other = side
    kinds = {_KINDS[type(value)] for value in _constants(other)}
    if test.operator in _STRING_TESTS and NUMBER in kinds:
        return "is a string test on a number; put it in quotes"
    is_element = isinstance(one, Read) and one.aspect is Aspect.ITSELF
    is_ordering = test.operator in MIRRORED and test.operator is not Operator.EQUAL
    if is_element and is_ordering and kinds & {NUMBER, STRING}:
        return "orders a node or an edge itself, which gives null; compare its id or a property"
    return None


def _fault_on_time(side: _Side) -> str | None:
    test, _, other = side
    if test.operator in _STRING_TESTS:
        return (
            "is a string test, and a ts is a number; for a day, write "
            "e.ts >= '2025-03-03' AND e.ts < '2025-03-04'"
        )
    if any(isinstance(value, str) for value in _compared(test.operator, other)):
        return "compares a ts with text that is no time; write it in ISO 8601, as '2025-03-03'"
    return None


def _aliases(plan: QueryPlan) -> dict[str, Expression]:
    """The value of each variable that is assigned exactly one."""
    aggregated = {stage.input for stage in plan.stages if isinstance(stage, GroupStage)}
    given: dict[str, set[Expression]] = defaultdict(set)
    for stage in plan.stages:
        if isinstance(stage, SourceStage | MapStage):
            keys = [(key.name, key.value) for key in stage.shape.keys]
            for name, value in [
                *keys,
                *(() if stage in aggregated else stage.shape.values.items()),
            ]:
                if _unspelled(value) != Slot(value.place, name):
                    given[name].add(value)
    return {name: values.pop() for name, values in given.items() if len(values) == 1}


def _unspelled(value: Expression) -> Expression:
    match value:
        case Operation(operator=Operator.CASE, name=name, operands=(*_, key)) if name == RESPELLS:
            return key
    return value


def _constants(*values: Expression) -> list[Scalar]:
    found = (value.value for value in values if isinstance(value, Constant))
    return [value for value in found if not isinstance(value, tuple | None)]


def _compared(sign: Operator, other: Expression) -> list[Scalar]:
    """The constants that the operand `other` offers for comparison with the opposite operand."""
    match other:
        case Constant(value=tuple(items)) if sign is Operator.IN:
            return [item for item in items if item is not None]
        case Operation(operator=Operator.LIST, operands=operands) if sign is Operator.IN:
            return _constants(*operands)
    return [] if sign is Operator.IN else _constants(other)


def _quoted(test: Place) -> str:
    return test.brief or "a condition"


def names_in(plan: QueryPlan) -> Iterator[tuple[str, str]]:
    """Yield the kind and the name of each label, edge type and property that the plan uses."""
    for source in plan.sources:
        for test, is_edge in source.plan.tests:
            yield from (
                (TYPE if is_edge else LABEL, name) for names in test.labels for name in names
            )
    for part in parts(*plan.expressions()):
        if isinstance(part, Read):
            keys = sorted(Captured.for_reads([part]).keys)
            yield from ((PROPERTY, key) for key in keys if key not in ("id", "ts"))
    window = plan.definition.window
    yield from (
        (TYPE, name) for name in (window if isinstance(window, dict) else ()) if name != EVERY_TYPE
    )


def unknown_names(names: Iterable[tuple[str, str]], held: Callable[[str], list[str]]) -> list[str]:
    """Warn of the names that the graph has never held. `held` lists those of a kind that it has."""
    known = {kind: held(kind) for kind in (LABEL, TYPE, PROPERTY)}
    sets = {kind: set(spellings) for kind, spellings in known.items()}
    unknown = [(kind, name) for kind, name in names if name not in sets[kind]]
    return [
        f"the graph has never held the {kind} {name}{nearest(name, known[kind])}"
        for kind, name in unknown[: limits.MAX_WARNINGS]
    ]
