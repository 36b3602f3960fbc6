"""Find the seeds of a pattern that its symmetries carry onto each other.

A symmetry permutes the vertices and edges, and keeps every test and every arrow. It turns the
matches in which a changed edge fits one seed into those in which it fits another. Such seeds form
an orbit, and only the first of each, its leader, is searched from.
A condition such as `a < b` spoils a symmetry, and is usually written to keep one image of each
match. So it is left out of the search, which then has the symmetry, and is tested on each image.
Cost: a backtracking search for each pair of seeds, within a budget. A symmetry that is missed costs
time later, and no match.
Source: RapidFlow's dual matching.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from fyke.language.plan.inequalities import orders_nodes
from fyke.language.plan.matcher_plan import Plan, Variable
from fyke.language.plan.optimizations import Optimization
from fyke.language.syntax import Expression, reads

_MOST_TRIES = 20_000  # Some tens of milliseconds.
# A search finds each match once for each symmetry that leaves its seed in place. With more of
# those, it is quicker to test the order on the way.
_MOST_IN_PLACE = 2


class Seed(NamedTuple):
    """A pattern edge, with its ends in the order in which a changed edge's ends bind them."""

    edge: int
    source: int
    target: int


def seeds_of(plan: Plan) -> dict[int, Seed]:
    """List the seeds that are no loops, each under twice its edge, plus one if it is backward."""
    seeds = {}
    for number, edge in enumerate(plan.edges):
        if edge.src != edge.dst:
            seeds[2 * number] = Seed(number, edge.src, edge.dst)
        if edge.src != edge.dst and not edge.directed:
            seeds[2 * number + 1] = Seed(number, edge.dst, edge.src)
    return seeds


def symmetry_breakers(plan: Plan) -> list[Expression]:
    """Return the guards that put nodes in order, if it pays to search without them."""
    nodes = {node.name for node in plan.nodes}
    orderings = [guard for guard in plan.guards if orders_nodes(guard, nodes)]
    is_allowed = Optimization.SYMMETRY in plan.optimizations and not plan.demanded
    if not (orderings and is_allowed) or plan.may_repeat_edges:
        return []
    others = reads(*(guard for guard in plan.guards if guard not in orderings))
    seeds, fixed = [*seeds_of(plan).values()], {read.variable for read in others}
    images, finder = orbits(plan, seeds, fixed), _Finder(plan, fixed)
    leaders = [seed for seed, of_seed in zip(seeds, images, strict=True) if of_seed]
    pays = len(leaders) < len(seeds) and all(
        len([*islice(finder.carry_vertices(seed, seed), _MOST_IN_PLACE + 1)]) <= _MOST_IN_PLACE
        for seed in leaders
    )
    return orderings if pays else []


def orbits(plan: Plan, seeds: Sequence[Seed], fixed: Collection[str]) -> list[list[list[int]]]:
    """For each leader, list the symmetries that map it onto its orbit. Other seeds get none.

    A symmetry gives the image of each place in `plan.match`, and moves no `fixed` variable. A
    leader's first symmetry is the identity.
    """
    finder, identity = _Finder(plan, fixed), list(range(len(plan.match)))
    found: list[list[list[int]]] = []
    for seed in seeds:
        for leader, images in zip(seeds, found, strict=False):
            if images and (image := finder.carry(leader, seed)):
                images.append(image)
                found.append([])
                break
        else:
            found.append([identity])
    return found


def _colours(variables: Sequence[Variable], fixed: Collection[str]) -> list[int]:
    """Number the variables, so that a symmetry may exchange those with equal numbers."""
    seen: dict[Hashable, int] = {}
    kinds = (variable.name if variable.name in fixed else variable.test for variable in variables)
    return [seen.setdefault(kind, len(seen)) for kind in kinds]


class _Finder:
    def __init__(self, plan: Plan, fixed: Collection[str]) -> None:
        self._edges, self._tries = plan.edges, 0
        self._edge_colours = _colours(plan.edges, fixed)
        # The kinds of edge that join each ordered pair of vertices.
        self._between: list[dict[int, Counter[Hashable]]] = [
            defaultdict(Counter) for _ in plan.nodes
        ]
        for number, edge in enumerate(plan.edges):
            for near, far in ((edge.src, edge.dst), (edge.dst, edge.src)):
                self._between[near][far][self._look(number, near)] += 1
        self._colours = [
            (colour, sum(around.values(), Counter()))
            for colour, around in zip(_colours(plan.nodes, fixed), self._between, strict=True)
        ]

    def _look(self, number: int, near: int) -> Hashable:
        """Describe an edge as seen from its end `near`."""
        edge = self._edges[number]
        return self._edge_colours[number], edge.directed, edge.directed and edge.src == near

    def carry_vertices(self, seed: Seed, other: Seed) -> Iterator[list[int]]:
        """Yield the vertices' images under each symmetry that carries one seed onto another."""
        if self._look(seed.edge, seed.source) != self._look(other.edge, other.source):
            return
        images: dict[int, int] = {}
        for vertex, image in ((seed.source, other.source), (seed.target, other.target)):
            if not self._suits(images, vertex, image):
                return
            images[vertex] = image
        yield from self._completions(images)

    def carry(self, seed: Seed, other: Seed) -> list[int] | None:
        if (vertices := next(self.carry_vertices(seed, other), None)) is None:
            return None
        edges = self._edge_images(vertices, seed.edge, other.edge)
        return vertices + [len(vertices) + edge for edge in edges]

    def _suits(self, images: dict[int, int], vertex: int, image: int) -> bool:
        self._tries += 1
        if image in images.values() or self._colours[vertex] != self._colours[image]:
            return False
        of_vertex, of_image = self._between[vertex], self._between[image]
        pairs = [*images.items(), (vertex, image)]
        return all(of_vertex.get(far) == of_image.get(far_image) for far, far_image in pairs)

    def _completions(self, images: dict[int, int]) -> Iterator[list[int]]:
        vertices = range(len(self._colours))
        if not (rest := [vertex for vertex in vertices if vertex not in images]):
            yield [images[vertex] for vertex in vertices]
            return
        vertex = max(rest, key=lambda free: len(self._between[free].keys() & images.keys()))
        for image in vertices:
            if self._tries < _MOST_TRIES and self._suits(images, vertex, image):
                images[vertex] = image
                yield from self._completions(images)
                del images[vertex]

    def _edge_images(self, vertices: list[int], first: int, its_image: int) -> list[int]:
        """Map `first` to its image, and each other edge to any like edge with the right ends."""
        images = {first: its_image}
        for number, edge in enumerate(self._edges):
            src, dst = vertices[edge.src], vertices[edge.dst]
            if number not in images:
                images[number] = next(
                    place
                    for place, other in enumerate(self._edges)
                    if {other.src, other.dst} == {src, dst}
                    and self._look(place, src) == self._look(number, edge.src)
                    and place not in images.values()
                )
        return [images[number] for number in range(len(self._edges))]
