"""The physical plan: stages that pass signed rows from a query's matchers to its result.

A row is a key followed by values. A `Shape` says how a stage computes those, and a join or a group
uses the key that its input has made. Stages are equal only if they are the same object.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from fyke.definition import Definition
from fyke.language.plan.inequalities import Interval
from fyke.language.plan.logical import JoinMode
from fyke.language.plan.matcher_plan import Plan
from fyke.language.syntax import Expression, Operation


class Form(IntEnum):
    """How a key's value is encoded. Two keys are equal if their bytes are."""

    WHOLE = 0  # Unchanged, with what its nodes and edges have captured.
    LOOSE = 1  # As `WHOLE`, with whole floats as integers, and numerals as ids.
    BARE = 2  # Unchanged, but without anything captured.
    COMPARED = 3  # So that two values have the same bytes if `=` can be true of them.


class Key(NamedTuple):
    value: Expression
    form: Form
    name: str = ""  # The variable by which a later stage reads the key.


@dataclass
class Shape:
    keys: list[Key] = field(default_factory=list)
    values: dict[str, Expression] = field(default_factory=dict)
    conditions: list[Expression] = field(default_factory=list)

    @property
    def expressions(self) -> list[Expression]:
        return [*(key.value for key in self.keys), *self.values.values(), *self.conditions]

    def without(self, conditions: Iterable[Expression]) -> "Shape":
        taken = set(conditions)
        return Shape(
            self.keys, self.values, [test for test in self.conditions if test not in taken]
        )

    def mapped(self, change: Callable[[Expression], Expression]) -> "Shape":
        keys = [key._replace(value=change(key.value)) for key in self.keys]
        values = {name: change(value) for name, value in self.values.items()}
        return Shape(keys, values, [*map(change, self.conditions)])


@dataclass(eq=False)
class UnitStage:
    """Gives one empty row at the start."""


class Demand(NamedTuple):
    """The rows whose keys say for which nodes a join's right side is wanted."""

    rows: "Stage"
    places: dict[str, int]  # For each of some variables, which part of those rows' key it equals.
    is_exact: bool = False  # Whether no join follows, so that no other nodes may have matches.


@dataclass(eq=False)
class SourceStage:
    plan: Plan
    shape: Shape  # How a match becomes a row.
    demand: Demand | None = None  # Its variables are those of `plan.demanded`, in that order.


@dataclass(eq=False)
class MapStage:
    input: "Stage"
    row: list[str]  # The names of the input's values.
    shape: Shape
    unnest: tuple[str, Expression] | None = None  # A variable, and the list of its values.


@dataclass(eq=False)
class JoinStage:
    """Its output has the left row's values, and then the right row's or the mark.

    With an interval, one side's values begin with its two bounds, and the other's with its point.
    Those are not part of the output.
    """

    left: "Stage"
    right: "Stage"
    mode: JoinMode
    right_width: int
    interval: Interval | None = None
    has_left_bounds: bool = True
    most_counted: int | None = None  # Nothing tells a larger count from this one.


@dataclass(eq=False)
class GroupStage:
    """The input has a value for each aggregate. The output has the keys and the results."""

    input: "Stage"
    keys: tuple[str, ...]
    has_keys: bool  # Without, there is one group even if there is no row.
    aggregates: list[Operation]
    fewest_rows: int = 1  # A later condition turns away a group that has fewer.


@dataclass(eq=False)
class UnionStage:
    inputs: list["Stage"]


Stage: TypeAlias = UnitStage | SourceStage | MapStage | JoinStage | GroupStage | UnionStage


def inputs_of(stage: Stage) -> list[Stage]:
    match stage:
        case MapStage(input=rows) | GroupStage(input=rows) | SourceStage(demand=Demand(rows)):
            return [rows]
        case JoinStage(left=left, right=right):
            return [left, right]
        case UnionStage(inputs=inputs):
            return inputs
    return []


def feeders_of(stage: Stage) -> list[Stage]:
    """The inputs that decide a stage's part of the result. An inexact demand only saves work."""
    is_hint = isinstance(stage, SourceStage) and stage.demand and not stage.demand.is_exact
    return [] if is_hint else inputs_of(stage)


def width_of(stage: Stage) -> int:
    """How many values a stage's rows have after their keys."""
    match stage:
        case SourceStage(shape=shape) | MapStage(shape=shape):
            return len(shape.values)
        case JoinStage(left=left, mode=mode, interval=interval):
            indexed = (2 if stage.has_left_bounds else 1) if interval else 0
            added = 1 if mode in (JoinMode.MARK, JoinMode.COUNT) else stage.right_width
            return width_of(left) - indexed + added
        case GroupStage(keys=keys, aggregates=aggregates):
            return len(keys) + len(aggregates)
        case UnionStage(inputs=inputs):
            return width_of(inputs[0])
    return 0


def in_order(last: Stage, *, right_first: bool = False) -> list[Stage]:
    """`last` and every stage that it needs, once each, with each stage after its inputs."""
    done: dict[Stage, None] = {}

    def visit(stage: Stage) -> None:
        if stage not in done:
            for earlier in inputs_of(stage)[:: -1 if right_first else 1]:
                visit(earlier)
            done[stage] = None

    visit(last)
    return list(done)


@dataclass(frozen=True)
class QueryPlan:
    definition: Definition
    columns: list[str]
    stages: list[Stage]  # The last stage has a value for each column.
    key: list[str]  # The columns that identify an alert. With none, all rows are one alert.

    @property
    def sources(self) -> list[SourceStage]:
        return [stage for stage in self.stages if isinstance(stage, SourceStage)]

    @property
    def direct(self) -> Plan | None:
        """The only matcher's plan, if each match is a row and no other stage is needed."""
        match self.stages:
            case [SourceStage(plan=plan, shape=Shape(conditions=[]))]:
                return plan
        return None

    @property
    def edge_types(self) -> frozenset[str] | None:
        """The edge types that the query can match, or None for all."""
        tests = [test for source in self.sources for test, is_edge in source.plan.tests if is_edge]
        if not all(test.labels for test in tests):
            return None
        return frozenset(name for test in tests for name in test.labels[0])

    def expressions(self) -> Iterator[Expression]:
        for stage in self.stages:
            if isinstance(stage, SourceStage | MapStage):
                yield from stage.shape.expressions
            if isinstance(stage, MapStage) and stage.unnest:
                yield stage.unnest[1]
            if isinstance(stage, SourceStage):
                yield from (
                    condition for test, _ in stage.plan.tests for condition in test.conditions
                )
                yield from stage.plan.guards
