"""The plan of one matcher: a pattern or a procedure, and the columns to read from its matches."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Self

from fyke.definition import Definition, Semantics
from fyke.language.paths import (
    EITHER_WAY,
    FORWARD,
    SUBJECT,
    Hop,
    Path,
    Repeat,
    Test,
    about_subject,
    tests_of,
)
from fyke.language.plan.optimizations import NONE, Optimization
from fyke.language.procedures import Procedure
from fyke.language.syntax import Expression


class Kind(Enum):
    """The form of a plan. `fyke.matchers` has a matcher for each form and for each procedure."""

    SUBGRAPH = "subgraph"
    SIMULATION = "simulation"
    PATH = "a path expression"
    PROCEDURE = "a procedure"


@dataclass
class Variable:
    """A node or an edge of the pattern, with the labels and conditions that concern it alone."""

    name: str
    # The element needs one name from each tuple. An edge has at most one tuple, of types.
    labels: list[tuple[str, ...]] = field(default_factory=list)
    conditions: list[Expression] = field(default_factory=list)

    @classmethod
    def of(cls, test: Test) -> Self:
        return cls(SUBJECT, list(test.labels), list(test.conditions))

    @property
    def test(self) -> Test:
        return Test(tuple(self.labels), tuple(map(about_subject, self.conditions)))


@dataclass
class PatternEdge(Variable):
    src: int = 0
    dst: int = 0
    directed: bool = True
    hops: tuple[int, int | None] = (1, 1)  # The least and the most.
    expression: Path | None = None
    group: int = 0  # Edges must be distinct only within a group, as within one MATCH.

    @property
    def walk(self) -> Path:
        """The edge as a path expression, from its source to its target."""
        hop = Hop(self.test, FORWARD if self.directed else EITHER_WAY)
        return self.expression or (hop if self.hops == (1, 1) else Repeat(hop, *self.hops))


@dataclass(frozen=True)
class Plan:
    definition: Definition
    kind: Kind
    nodes: list[Variable]
    edges: list[PatternEdge]
    columns: dict[str, Expression]
    # The variables that columns read. A matcher gives one number for each, in this order.
    match: list[Variable]
    # Under a simulation, the node that each returned name stands for.
    returned: dict[str, int] = field(default_factory=dict)
    procedure: Procedure | None = None
    guards: list[Expression] = field(default_factory=list)  # Conditions on several variables.
    optimizations: Optimization = NONE
    # Whether isomorphism is left to the guards, as it holds only within each clause of a fusion.
    shares_nodes: bool = False
    demanded: tuple[int, ...] = ()  # The nodes, at most two, by which a join looks matches up.
    unread_end: int | None = None  # A path's end at which the matches need not be told apart.
    is_range: bool = False  # Whether a path was written as a range of lengths.

    @property
    def tests(self) -> list[tuple[Test, bool]]:
        """Each test of a single node or edge, and whether it tests an edge."""
        of_paths = [pair for edge in self.edges for pair in tests_of(edge.walk)]
        return [(node.test, False) for node in self.nodes] + of_paths

    @property
    def semantics(self) -> Semantics:
        return "distinct_edges" if self.shares_nodes else self.definition.semantics

    @property
    def has_bare_node(self) -> bool:
        """Whether some node of the pattern has no edge to another."""
        linked = {
            end for edge in self.edges if edge.src != edge.dst for end in (edge.src, edge.dst)
        }
        return len(linked) < len(self.nodes)

    @property
    def may_repeat_edges(self) -> bool:
        """Whether one match can bind the same edge twice."""
        return self.semantics == "homomorphism" or len({edge.group for edge in self.edges}) > 1


def distances_from(start: int, edges: list[PatternEdge]) -> dict[int, int]:
    """The hops from `start` to each node connected to it, ignoring arrows, nearest first."""
    hops, queue = {start: 0}, [start]
    for node in queue:
        for edge in edges:
            for near, far in ((edge.src, edge.dst), (edge.dst, edge.src)):
                if near == node and far not in hops:
                    hops[far] = hops[node] + 1
                    queue.append(far)
    return hops


def diameter(plan: Plan) -> int:
    """The most hops between two nodes of a connected pattern, ignoring arrows."""
    return max(max(distances_from(node, plan.edges).values()) for node in range(len(plan.nodes)))
