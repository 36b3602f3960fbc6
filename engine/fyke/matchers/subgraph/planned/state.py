"""What is bound at a level of a plan, and what that allows the planner to do next."""

from functools import reduce
from operator import or_
from typing import NamedTuple, TypeVar

from fyke.matchers.subgraph.planned.shape import Shape, mask, members

T = TypeVar("T")
Name = tuple[int, ...]  # A slot's name: the taken slots that it intersects, sorted.


class Goal(NamedTuple):
    """What a search must bind, and which variables it must keep from the changed element."""

    read_vertices: int
    read_edges: int
    barred_vertices: int = 0
    barred_edges: int = 0


class State(NamedTuple):
    goal: Goal
    vertices: int  # Those that are bound.
    edges: int  # Those that are bound, or that are counted in the weight of a bound vertex.
    guards: int  # Those that have been tested.
    domains: tuple[Name, ...]  # By vertex, the slot of its options so far.
    taken: tuple[int, ...]  # By pattern edge, the slot that was taken for it.
    counted: int = 0  # The vertices that the last level will count.
    uncounted: int = 0  # Those that must be bound after all.
    counts_all: bool = False  # Whether to count vertices however many blocks that takes.


def open_vertices(shape: Shape, state: State) -> list[int]:
    """Return the vertices that have both a bound and an unbound neighbour, the best first."""
    bound = state.vertices
    unbound = members(mask(shape.vertices) & ~bound)
    found = (v for v in unbound if shape.neighbours[v] & bound and shape.neighbours[v] & ~bound)
    return sorted(found, key=lambda vertex: shape.rank(vertex, bound))


def closable_edges(shape: Shape, state: State) -> int:
    """Return the unbound edges whose ends are both bound."""
    ends = shape.ends
    return mask(at for at in range(len(ends)) if not ends[at] & ~state.vertices) & ~state.edges


def guards_within(shape: Shape, state: State, vertices: int, edges: int) -> int:
    """Return the untested guards that read only these variables."""
    guards = enumerate(shape.guards)
    return mask(at for at, (v, e) in guards if not (v & ~vertices or e & ~edges)) & ~state.guards


def is_bound_singly(shape: Shape, state: State, edge: int) -> bool:
    """Whether an edge must be chosen by a level, where others count in their node's weight."""
    guarded = reduce(or_, (edges for _, edges in shape.guards), 0)
    return bool((state.goal.read_edges | guarded | shape.contested) >> edge & 1)


def is_unread(shape: Shape, state: State, vertex: int) -> bool:
    """Whether neither the rows nor an untested guard need a vertex, nor any of its edges."""
    goal = state.goal
    untested = (v for at, (v, _) in enumerate(shape.guards) if ~state.guards >> at & 1)
    vertices = reduce(or_, untested, goal.read_vertices | state.uncounted)
    edges = reduce(or_, (edges for _, edges in shape.guards), goal.read_edges | shape.loops)
    return not (vertices >> vertex & 1 or edges & shape.edges_at[vertex])


def is_counted_by_edge(shape: Shape, state: State, vertex: int) -> bool:
    """Whether a vertex is a leaf whose edge competes with others, where nodes may repeat."""
    edges = shape.edges_at[vertex]
    is_contested = edges.bit_count() == 1 and bool(edges & shape.contested)
    return is_contested and is_unread(shape, state, vertex)


def countable(shape: Shape, state: State) -> int:
    """Return the vertices whose neighbours are all bound, and that nothing needs bound."""
    countable = 0
    for vertex in members(mask(shape.vertices) & ~state.vertices):
        is_lone = state.domains[vertex] and not shape.neighbours[vertex] & ~state.vertices
        by_edge = is_counted_by_edge(shape, state, vertex)
        is_free = by_edge or not shape.edges_at[vertex] & shape.contested
        countable |= bool(is_lone and is_free and is_unread(shape, state, vertex)) << vertex
    return countable


def with_items(items: tuple[T, ...], places: int, value: T) -> tuple[T, ...]:
    return tuple(value if places >> at & 1 else item for at, item in enumerate(items))
