"""The syntax tree of clauses and patterns. The binder returns them with variables resolved."""

from dataclasses import dataclass, field
from typing import TypeAlias

from fyke.language.paths import Path
from fyke.language.procedures import Procedure
from fyke.language.syntax import Clause, Expression, Name, Operation, Place, Slot

Inline: TypeAlias = tuple[tuple[Name, Expression], ...]


@dataclass(frozen=True)
class Hops:
    place: Place
    least: int
    most: int | None


@dataclass(frozen=True)
class Element:
    """A node or an edge of a pattern."""

    place: Place
    variable: Name | None
    # The element needs one name from each tuple: `:A|B:C` is (("A", "B"), ("C",)).
    labels: tuple[tuple[str, ...], ...] = ()
    inline: Inline = ()
    points_left: bool = False
    points_right: bool = False
    hops: Hops | None = None
    expression: Path | None = None

    @property
    def slot(self) -> str:
        """The element's variable. Binding gives every element one."""
        assert self.variable is not None
        return self.variable.text


@dataclass(frozen=True)
class PathPattern:
    variable: Name | None
    elements: tuple[Element, ...]  # Nodes and edges alternate.


@dataclass(frozen=True)
class Match(Clause):
    paths: tuple[PathPattern, ...]
    where: Expression | None
    optional: bool = False
    free: tuple[str, ...] = ()  # The variables that it takes from earlier clauses.


@dataclass(frozen=True)
class Column:
    expression: Expression
    alias: Name | None

    @property
    def name(self) -> str:
        if self.alias:
            return self.alias.text
        value = self.expression
        return value.name if isinstance(value, Slot) else value.place.text


@dataclass(frozen=True)
class Projection(Clause):
    """A `WITH` or a `RETURN` as it is written."""

    columns: tuple[Column, ...]
    has_star: bool
    distinct: bool = False
    where: Expression | None = None


@dataclass(frozen=True)
class Project(Clause):
    """A bound `WITH` or `RETURN`. Each dictionary maps a variable to the value it is given."""

    values: dict[str, Expression]  # If there are aggregates, these are the grouping keys.
    aggregates: dict[str, Operation] = field(default_factory=dict)
    results: dict[str, Expression] = field(default_factory=dict)  # From keys and aggregates.
    distinct: bool = False
    where: Expression | None = None


@dataclass(frozen=True)
class Unwind(Clause):
    items: Expression
    variable: Name


@dataclass(frozen=True)
class Call(Clause):
    name: Name
    options: Inline
    yields: tuple[tuple[Name, Name], ...] = ()  # Each column with its variable. Empty means all.
    where: Expression | None = None
    procedure: Procedure | None = None


@dataclass(frozen=True)
class Part:
    """One of the queries of a union."""

    clauses: tuple[Clause, ...]
    returns: Projection | None


@dataclass(frozen=True)
class Query:
    parts: tuple[Part, ...]
    unions: tuple[tuple[Place, bool], ...]  # Each `UNION`, and whether it has `ALL`.
