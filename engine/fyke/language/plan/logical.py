"""The logical plan: a query as relational algebra, which says what is asked but not where.

A relation's columns are variables. Relations are equal only if they are the same object.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeAlias

from fyke.language.plan.inequalities import Interval
from fyke.language.plan.matcher_plan import Kind, PatternEdge
from fyke.language.procedures import Procedure
from fyke.language.syntax import NOWHERE, Expression, Operation, Slot


@dataclass(frozen=True, eq=False)
class Unit:
    """One row with no columns."""


@dataclass(frozen=True, eq=False)
class Source:
    """The matches of a pattern with no variable length, or of a procedure."""

    kind: Kind
    nodes: list[str]
    edges: list[PatternEdge] = field(default_factory=list)
    procedure: Procedure | None = None
    shares_nodes: bool = False  # These two are as in `Plan`.
    is_range: bool = False
    is_set: bool = False  # Whether it matters only that a row occurs, and not how often.


@dataclass(frozen=True, eq=False)
class Map:
    """The rows that pass the conditions, with new columns computed from the old."""

    input: "Relation"
    columns: dict[str, Expression]
    conditions: tuple[Expression, ...] = ()


@dataclass(frozen=True, eq=False)
class Unnest:
    input: "Relation"
    items: Expression
    variable: str


class JoinMode(Enum):
    INNER = auto()
    OUTER = auto()  # A left row with no partner stays, with nulls.
    MARK = auto()  # Each left row stays once, with whether it has a partner.
    COUNT = auto()  # Each left row stays once, with its number of partners. It needs an interval.


@dataclass(frozen=True, eq=False)
class Join:
    """A join on the columns that both sides have, in which a null matches a null."""

    left: "Relation"
    right: "Relation"
    mode: JoinMode = JoinMode.INNER
    mark: str = ""  # The column that a mark join or a count join adds.
    interval: Interval | None = None  # The left row's bounds, and a partner's point within them.


@dataclass(frozen=True, eq=False)
class Group:
    input: "Relation"
    keys: tuple[str, ...]
    aggregates: dict[str, Operation] = field(default_factory=dict)
    loose: tuple[str, ...] = ()  # The keys in which 1.0 becomes 1, and the text '7' the id 7.


@dataclass(frozen=True, eq=False)
class Union:
    inputs: tuple["Relation", ...]  # They have the same columns.
    # For a pattern with ranges: the same rows, each once and without the ranges' edges.
    walks: "Relation | None" = None


@dataclass(frozen=True, eq=False)
class Shared:
    """A relation that several others read, and that is to be computed once."""

    input: "Relation"


Relation: TypeAlias = Unit | Source | Map | Unnest | Join | Group | Union | Shared


def columns_of(relation: Relation) -> list[str]:
    match relation:
        case Unit():
            return []
        case Source(nodes=nodes, edges=edges, kind=kind):
            return [*nodes, *(edge.name for edge in edges if kind is Kind.SUBGRAPH)]
        case Map(columns=columns):
            return list(columns)
        case Unnest(input=rows, variable=variable):
            return [*columns_of(rows), variable]
        case Join(left=left, mode=JoinMode.MARK | JoinMode.COUNT, mark=mark):
            return [*columns_of(left), mark]
        case Join(left=left, right=right):
            return list(dict.fromkeys([*columns_of(left), *columns_of(right)]))
        case Group(keys=keys, aggregates=aggregates):
            return [*keys, *aggregates]
        case Union(inputs=inputs):
            return columns_of(inputs[0])
        case Shared(input=rows):
            return columns_of(rows)


def common_columns(left: Relation, right: Relation) -> list[str]:
    of_right = columns_of(right)
    return [name for name in columns_of(left) if name in of_right]


def renamed(columns: dict[str, Expression]) -> dict[str, str]:
    """For each column that only passes a variable on, that variable."""
    return {name: value.name for name, value in columns.items() if isinstance(value, Slot)}


def as_they_are(names: list[str] | tuple[str, ...]) -> dict[str, Expression]:
    return {name: Slot(NOWHERE, name) for name in names}


def joined(left: Relation, right: Relation) -> Relation:
    return right if isinstance(left, Unit) else Join(left, right)


def filtered(relation: Relation, conditions: list[Expression]) -> Relation:
    return (
        Map(relation, as_they_are(columns_of(relation)), tuple(conditions))
        if conditions
        else relation
    )
