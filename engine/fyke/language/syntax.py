"""The syntax tree of expressions, and the functions that walk and rewrite it.

Every part of an expression records where its text is, for error messages and for column names.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Self, TypeAlias

from fyke.errors import QueryError
from fyke.language.effort import spend

Scalar: TypeAlias = str | int | float | bool | None
Value: TypeAlias = Scalar | tuple[Scalar, ...]

_MOST_QUOTED = 120  # Characters.


@dataclass(frozen=True)
class Place:
    """A stretch of a query's text."""

    source: str = field(repr=False)
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.source[self.start : self.stop]

    @property
    def brief(self) -> str:
        """The text on one line, cut short for a message."""
        text = " ".join(self.text.split())
        return text if len(text) <= _MOST_QUOTED else f"{text[:_MOST_QUOTED]}..."

    def through(self, last: "Place") -> "Place":
        return Place(self.source, self.start, last.stop)

    def error(self, cause: str) -> QueryError:
        lines = (self.source[: self.start] + "^").splitlines()
        text = (self.source + " ").splitlines()[len(lines) - 1]
        return QueryError(cause, line=len(lines), column=len(lines[-1]), text=text)

    def refusal(self, construct: str, advice: str = "") -> QueryError:
        return self.error(f"{construct} is not supported" + (advice and f"; {advice}"))


NOWHERE = Place("", 0, 0)  # The place of a part that the planner has made up.


@dataclass(frozen=True)
class Name:
    place: Place
    text: str


class Operator(Enum):
    AND = "AND"
    OR = "OR"
    NOT = "NOT"
    EQUAL = "="
    UNEQUAL = "<>"
    LESS = "<"
    AT_MOST = "<="
    GREATER = ">"
    AT_LEAST = ">="
    IN = "IN"
    IS_NULL = "IS NULL"
    XOR = "XOR"
    ADD = "+"
    SUBTRACT = "-"
    MULTIPLY = "*"
    DIVIDE = "/"
    REMAINDER = "%"
    POWER = "^"
    NEGATE = "a minus sign"
    STARTS_WITH = "STARTS WITH"
    ENDS_WITH = "ENDS WITH"
    CONTAINS = "CONTAINS"
    MATCHES = "=~"
    LIST = "a list"
    MAP = "a map"  # Its operands are keys and values in turn, with the keys sorted.
    INDEX = "an index"
    LOOK_UP = "a computed key"  # An `INDEX` that may read any property of a node or an edge.
    SLICE = "a slice"
    CASE = "CASE"  # Its operands are conditions and results in turn, then the default.
    COALESCE = "coalesce()"
    EACH = "a list comprehension"  # Its operands are the variable, list, condition and result.
    REDUCE = "reduce()"  # Its operands are the variable, list, accumulator, start and step.
    AS_NUMBER = "a sum"  # It passes a number through, and fails on any other value.
    AS_TIME = "a time"  # It turns text in ISO 8601 into milliseconds, and keeps the rest.
    # Grouping equates two spellings of a key: 1.0 with 1, and the text '7' with the id 7. This
    # passes a value through if it holds the first kind of spelling, and otherwise gives null.
    ODD_SPELLING = "a key"
    # Whether a look-up join has asked for a pair of nodes. Either may be null, for any node.
    DEMANDED = "a demand"
    # The operators below also use `Operation.name`.
    PROPERTY = "a property"
    HAS_LABEL = "a label test"
    CALL = "a function"
    CALL_DISTINCT = "DISTINCT"
    CALL_IN_LINE = "a collect beside others"  # A group's lists are all sorted in one order.


# The comparison that says the same once the two sides are swapped.
MIRRORED = {
    Operator.EQUAL: Operator.EQUAL,
    Operator.LESS: Operator.GREATER,
    Operator.AT_MOST: Operator.AT_LEAST,
    Operator.GREATER: Operator.LESS,
    Operator.AT_LEAST: Operator.AT_MOST,
}
# Names for a `+`. The first adds a duration, and so takes no text. The second joins a time's text
# to a number, but adds the two as times if the sum is compared with a `ts`.
ADDS_DURATION, MAY_SHIFT_TIME = "duration", "shift"
RESPELLS = "key"  # Names a `CASE` that picks how to show a grouping key, its last operand.
TO_THE_END = (1 << 63) - 1  # The upper bound of a slice that has none.


class Aspect(Enum):
    """What an expression reads of a node or an edge. A value that is a word names a function."""

    ITSELF = ""
    PROPERTY = "."
    # Lists that a matcher gives for a variable: of nodes, of numbers, or of lists of nodes.
    MEMBERS = "[]"
    NUMBERS = "[0]"
    PATHS = "[[]]"
    TIME = ".ts"  # The edge's own time, even where a property has that name.
    NUMBER = "#"  # The element's number in the store.
    ID = "id"
    LABELS = "labels"
    TYPE = "type"
    PROPERTIES = "properties"


@dataclass(frozen=True)
class Constant:
    place: Place = field(compare=False)
    value: Value = field(compare=False)
    spelled: str = field(init=False)  # Constants are compared by this, since `True == 1`.
    is_duration: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "spelled", repr(self.value))
        spend(2 + len(self.spelled) // 20)


@dataclass(frozen=True)
class Pick:
    """One of several constants. The matcher gives its index, as the number for `variable`."""

    place: Place = field(compare=False)
    variable: str
    values: tuple[Scalar, ...]


@dataclass(frozen=True)
class Captured:
    """The labels and properties that a node or an edge takes into a row, for later stages."""

    keys: frozenset[str] = frozenset()
    all_keys: bool = False
    labels: bool = False

    @classmethod
    def for_reads(cls, some: Iterable["Read"]) -> Self:
        wanted = cls()
        for read in some:
            keys = frozenset([read.key] if read.aspect is Aspect.PROPERTY else [])
            wanted |= cls(keys, read.aspect is Aspect.PROPERTIES, read.aspect is Aspect.LABELS)
            wanted |= read.captured or cls()
        return wanted

    @property
    def time(self) -> bool:
        return "ts" in self.keys

    def __or__(self, other: "Captured") -> Self:
        all_keys, labels = self.all_keys or other.all_keys, self.labels or other.labels
        return type(self)(self.keys | other.keys, all_keys, labels)


@dataclass(frozen=True)
class Read:
    """A read from the store, of one node or edge of a match."""

    place: Place = field(compare=False)
    variable: str
    aspect: Aspect
    key: str = ""
    captured: Captured | None = None  # What to take along, if the element itself is read.


@dataclass(frozen=True)
class Slot:
    """A variable. Once a query is bound, no two of its variables have one name."""

    place: Place = field(compare=False)
    name: str


@dataclass(frozen=True)
class Operation:
    place: Place = field(compare=False)
    operator: Operator
    operands: tuple["Expression", ...]
    name: str = ""
    depth: int = field(init=False, compare=False)
    size: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        spend(5 + len(self.operands))
        inner = [operand for operand in self.operands if isinstance(operand, Operation)]
        object.__setattr__(self, "depth", 1 + max((operand.depth for operand in inner), default=0))
        object.__setattr__(self, "size", 1 + sum(map(size_of, self.operands)))


class SubqueryKind(Enum):
    """What kind of value a subquery gives."""

    EXISTS = "EXISTS"
    COUNT = "COUNT"
    PATTERN = "a pattern"  # A bare pattern used as a condition, which means `EXISTS`.
    LIST = "a pattern comprehension"


@dataclass(frozen=True)
class Clause:
    """The base of the classes in `clauses.py`. It is here because a subquery holds clauses."""

    place: Place


@dataclass(frozen=True, eq=False)
class Subquery:
    place: Place
    kind: SubqueryKind
    clauses: tuple[Clause, ...]
    item: "Expression | None" = None  # The value of each item of a pattern comprehension.
    free: tuple[str, ...] = ()  # The variables that it takes from the enclosing query.


Expression: TypeAlias = Constant | Pick | Read | Slot | Operation | Subquery


def operation(place: Place, operator: Operator, *operands: Expression, name: str = "") -> Operation:
    return Operation(place, operator, operands, name)


def for_any(place: Place, item: Slot, items: Expression, test: Expression) -> Operation:
    """`any(item IN items WHERE test)`"""
    truths = operation(place, Operator.EACH, item, items, Constant(place, True), test)
    return operation(place, Operator.CALL, truths, name="any")


def is_demand(condition: Expression) -> bool:
    return isinstance(condition, Operation) and condition.operator is Operator.DEMANDED


def size_of(expression: Expression) -> int:
    return expression.size if isinstance(expression, Operation) else 1


def parts(*expressions: Expression) -> Iterator[Expression]:
    """Yield the expressions and all their parts, in text order, without entering subqueries."""
    pending = [*reversed(expressions)]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Operation):
            spend(len(part.operands))
            pending += reversed(part.operands)


def reads(*expressions: Expression) -> list[Read]:
    return [part for part in parts(*expressions) if isinstance(part, Read)]


_QUICK = {
    *(Operator.AND, Operator.OR, Operator.XOR, Operator.NOT, Operator.IS_NULL, Operator.UNEQUAL),
    *(Operator.SUBTRACT, Operator.MULTIPLY, Operator.DIVIDE, Operator.REMAINDER, Operator.NEGATE),
    *(Operator.IN, Operator.STARTS_WITH, Operator.ENDS_WITH, Operator.COALESCE, *MIRRORED),
    Operator.AS_TIME,
}


def is_quick(expression: Expression) -> bool:
    """Whether the expression is short, and at worst scans each value that it reads once."""
    operators = {part.operator for part in parts(expression) if isinstance(part, Operation)}
    return size_of(expression) <= 64 and operators <= _QUICK


def slots_of(*expressions: Expression) -> dict[str, Place]:
    """The free variables of the expressions, each with the place of its first use."""
    used: dict[str, Place] = {}
    of_loops: set[Expression] = set()
    for part in parts(*expressions):
        if isinstance(part, Slot | Subquery):
            for name in (part.name,) if isinstance(part, Slot) else part.free:
                used.setdefault(name, part.place)
        elif isinstance(part, Operation) and part.operator is Operator.EACH:
            of_loops.add(part.operands[0])
        elif isinstance(part, Operation) and part.operator is Operator.REDUCE:
            of_loops |= {part.operands[0], part.operands[2]}
    return {name: place for name, place in used.items() if Slot(place, name) not in of_loops}


def rewritten(
    expression: Expression, rule: Callable[[Expression], Expression | None]
) -> Expression:
    """Replace the outermost parts for which the rule gives something."""
    if (replacement := rule(expression)) is not None:
        return replacement
    if not isinstance(expression, Operation):
        return expression
    return replace(
        expression, operands=tuple(rewritten(operand, rule) for operand in expression.operands)
    )


def substituted(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """Replace variables by values. A value with no place takes its variable's, for messages."""

    def rule(part: Expression) -> Expression | None:
        value = values.get(part.name) if isinstance(part, Slot) else None
        if value is not None and value.place is NOWHERE and part.place is not NOWHERE:
            return replace(value, place=part.place)
        return value

    return rewritten(expression, rule)


def equality(subject: Expression, key: Name, value: Expression) -> Operation:
    """The condition that an inline property stands for."""
    read = operation(key.place, Operator.PROPERTY, subject, name=key.text)
    return operation(key.place.through(value.place), Operator.EQUAL, read, value)


_TAKE_ANYTHING = {
    *(Operator.EQUAL, Operator.UNEQUAL, Operator.IS_NULL, Operator.COALESCE, Operator.AS_TIME),
    *(Operator.STARTS_WITH, Operator.ENDS_WITH, Operator.CONTAINS, Operator.LIST, Operator.MAP),
    Operator.DEMANDED,
}
_LOGIC = Operator.AND, Operator.OR, Operator.XOR, Operator.NOT
_GIVE_TRUTHS = {*_LOGIC, *MIRRORED, Operator.UNEQUAL, Operator.IS_NULL, Operator.IN}


def may_fail(*expressions: Expression) -> bool:
    """Whether evaluating may fail, other than by a limit on a value's size. A no is certain."""
    return not all(_is_safe(part) for part in parts(*expressions) if isinstance(part, Operation))


def _is_safe(part: Operation) -> bool:
    match part.operator, part.operands:
        case Operator.IN, (_, Constant(value=tuple()) | Read(aspect=Aspect.LABELS)):
            return True
        case sign, (Read(aspect=Aspect.ITSELF), _) if sign in MIRRORED:
            return True
        case sign, operands if sign in _LOGIC:
            return all(
                isinstance(operand, Operation) and operand.operator in _GIVE_TRUTHS
                for operand in operands
            )
    return part.operator in _TAKE_ANYTHING
