"""The syntax tree. Every part knows where its text is, for messages and for naming columns."""

from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, TypeAlias

from fyke.errors import QueryError

if TYPE_CHECKING:
    from fyke.language.paths import Path

Scalar: TypeAlias = str | int | float | bool | None
Value: TypeAlias = Scalar | tuple[Scalar, ...]


@dataclass(frozen=True)
class Place:
    """A stretch of a query's text."""

    source: str = field(repr=False)
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.source[self.start : self.stop]

    def through(self, last: "Place") -> "Place":
        return Place(self.source, self.start, last.stop)

    def error(self, cause: str) -> QueryError:
        lines = (self.source[: self.start] + "^").splitlines()
        return QueryError(cause, line=len(lines), column=len(lines[-1]))

    def refusal(self, construct: str) -> QueryError:
        return self.error(f"{construct} is not supported")


NOWHERE = Place("", 0, 0)  # For what a plan has and its text does not.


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


class Aspect(Enum):
    """What an expression reads of a node or an edge. The values are the functions' names."""

    ITSELF = ""
    PROPERTY = "."
    # A list that a matcher gives for it: of nodes, of numbers, or of lists of nodes.
    MEMBERS = "[]"
    NUMBERS = "[0]"
    PATHS = "[[]]"
    TIME = ".ts"  # An edge's own, even where a property has that name.
    ID = "id"
    LABELS = "labels"
    TYPE = "type"
    PROPERTIES = "properties"


@dataclass(frozen=True)
class Constant:
    place: Place = field(compare=False)
    value: Value = field(compare=False)
    spelled: str = field(init=False)  # Python would take `true` for 1.

    def __post_init__(self) -> None:
        object.__setattr__(self, "spelled", repr(self.value))


@dataclass(frozen=True)
class Pick:
    """The constant at the place that a matcher gives for this variable."""

    place: Place = field(compare=False)
    variable: str
    values: tuple[Scalar, ...]


@dataclass(frozen=True)
class Read:
    place: Place = field(compare=False)
    variable: str
    aspect: Aspect
    key: str = ""


@dataclass(frozen=True)
class Operation:
    place: Place = field(compare=False)
    operator: Operator
    operands: tuple["Expression", ...]
    depth: int = 1


Expression: TypeAlias = Constant | Pick | Read | Operation


def reads(expression: Expression) -> list[Read]:
    """Everything that an expression reads, in the order of its text."""
    if isinstance(expression, Operation):
        return [read for operand in expression.operands for read in reads(operand)]
    return [expression] if isinstance(expression, Read) else []


def equality(variable: str, key: Name, value: Expression) -> Expression:
    """The condition that an inline property stands for."""
    read = Read(key.place, variable, Aspect.PROPERTY, key.text)
    return Operation(key.place.through(value.place), Operator.EQUAL, (read, value))


@dataclass(frozen=True)
class Element:
    """A node or an edge as it is written."""

    place: Place
    variable: Name | None
    # It must have one name of each tuple: `:A|B:C` is (("A", "B"), ("C",)).
    labels: tuple[tuple[str, ...], ...] = ()
    inline: tuple[tuple[Name, Expression], ...] = ()
    points_left: bool = False
    points_right: bool = False
    hops: "Hops | None" = None
    expression: "PathExpression | None" = None


@dataclass(frozen=True)
class Hops:
    place: Place
    least: int
    most: int | None


@dataclass(frozen=True)
class PathExpression:
    place: Place
    path: "Path"


@dataclass(frozen=True)
class Item:
    expression: Expression
    alias: Name | None


@dataclass(frozen=True)
class Call:
    name: Name
    options: tuple[tuple[Name, Expression], ...]


@dataclass(frozen=True)
class Query:
    paths: tuple[tuple[Element, ...], ...]  # In each, nodes and edges take turns.
    where: Expression | None
    returns_all: bool
    items: list[Item]
