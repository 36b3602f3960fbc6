"""Turn a bound `MATCH` into a relation.

A variable-length path is written out at each of its lengths, and the result is the union of those
patterns. So the subgraph matcher finds every match, and tests conditions along the way.
Where walks give the same pairs of ends as those paths, the union also offers one search for walks.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from fyke import limits
from fyke.errors import QueryError
from fyke.language.automata import compile_path
from fyke.language.bind import types
from fyke.language.bind.types import Type
from fyke.language.clauses import Element, Match, PathPattern
from fyke.language.effort import spend
from fyke.language.origins import Origins, with_times_read
from fyke.language.paths import EITHER_WAY, FORWARD, Hop, Path, Repeat, Test, text_of
from fyke.language.plan.fusing import may_be_one_edge
from fyke.language.plan.logical import Map, Relation, Source, Union, Unit, columns_of, joined
from fyke.language.plan.matcher_plan import Kind, PatternEdge
from fyke.language.syntax import (
    NOWHERE,
    Expression,
    Operation,
    Operator,
    Slot,
    equality,
    for_any,
    operation,
    slots_of,
)

Declare = Callable[[str, Type], str]


def _label_tests(element: Element) -> Iterator[Expression]:
    subject = Slot(element.place, element.slot)
    for names in element.labels:
        tests = [operation(element.place, Operator.HAS_LABEL, subject, name=name) for name in names]
        yield tests[0] if len(tests) == 1 else operation(element.place, Operator.OR, *tests)


def conditions_of(match: Match, declare: Declare, origins: Origins) -> Iterator[Expression]:
    """Yield every condition that a pattern puts on its variables, except its edges' types."""
    for path in match.paths:
        for at, element in enumerate(path.elements):
            place, subject = element.place, Slot(element.place, element.slot)
            yield from _label_tests(element) if at % 2 == 0 else ()
            for key, value in element.inline:
                if element.hops is None:
                    yield with_times_read(equality(subject, key, value), origins)
                    continue
                hop = Slot(place, declare("", types.EDGE))
                agrees = with_times_read(equality(hop, key, value), origins)
                differs = operation(place, Operator.NOT, agrees)
                yield operation(place, Operator.NOT, for_any(place, hop, subject, differs))
    yield from filter(None, [match.where])


def edge_of(element: Element, name: str, left: int, right: int) -> PatternEdge:
    directed = element.points_left != element.points_right
    src, dst = (right, left) if directed and element.points_left else (left, right)
    return PatternEdge(
        name, [*element.labels], [], src, dst, directed, expression=element.expression
    )


def check_states(element: Element, path: Path, *, capped: bool) -> None:
    try:
        compile_path(path, capped=capped, most_states=limits.MAX_PATH_STATES)
    except QueryError as error:
        raise element.place.error(error.cause) from None


def check_size(element: Element, nodes: int, edges: int) -> None:
    if nodes > limits.MAX_PATTERN_NODES:
        raise element.place.refusal(f"a pattern of more than {limits.MAX_PATTERN_NODES} nodes")
    if edges > limits.MAX_PATTERN_EDGES:
        raise element.place.refusal(f"a pattern of more than {limits.MAX_PATTERN_EDGES} edges")


@dataclass
class _Variant:
    """A pattern with one length for each of its paths. Nodes are numbered as they are met."""

    nodes: list[str] = field(default_factory=list)
    edges: list[PatternEdge] = field(default_factory=list)
    same: dict[str, str] = field(default_factory=dict)  # Ends that a path of no edges joins.
    lists: dict[str, list[str]] = field(default_factory=dict)

    def merged(self, name: str) -> str:
        spend(1 + len(self.same) // 20)
        while name in self.same:
            name = self.same[name]
        return name

    def number(self, name: str) -> int:
        if (name := self.merged(name)) not in self.nodes:
            self.nodes.append(name)
        return self.nodes.index(name)

    def value(self, name: str) -> Expression:
        if name in self.lists:
            return operation(NOWHERE, Operator.LIST, *map(self.value, self.lists[name]))
        return Slot(NOWHERE, self.merged(name))


def relation_of(
    match: Match,
    conditions: Sequence[Expression],
    semantics: str,
    declare: Declare,
    walked: Collection[str] = (),
) -> Relation:
    """The pattern's matches. The conditions only help to decide where to cut it for a join.

    `walked` names the path expressions that were written as ranges.
    """
    ranges = {}
    for element in (element for path in match.paths for element in path.elements):
        if hops := element.hops:
            if hops.most is None:
                raise hops.place.refusal(
                    "a path with no upper bound",
                    "give one, as in *1..5, "
                    f"or ask only whether there is a path, with {_as_walk(element, hops.least)}",
                )
            ranges[element.slot] = range(hops.least, hops.most + 1)
            if math.prod(map(len, ranges.values())) > limits.MAX_PATTERNS:
                raise hops.place.refusal(f"more than {limits.MAX_PATTERNS} combinations of lengths")
    names = [
        element.slot for path in match.paths for element in path.elements if not element.expression
    ]
    names += [path.variable.text for path in match.paths if path.variable]
    relations = []
    for lengths in itertools.product(*ranges.values()):
        variant = _write_out(match, dict(zip(ranges, lengths, strict=True)), declare)
        sources = [
            replace(source, is_range=any(edge.name in walked for edge in source.edges))
            for source in _sources(variant, conditions)
        ]
        columns = {name: variant.value(name) for name in names}
        relations.append(Map(_join_all(sources), columns, (*_distinctness(sources, semantics),)))
    if len(relations) == 1:
        return relations[0]
    return Union(tuple(relations), _as_walks(match, conditions, semantics, declare))


def _as_walks(
    match: Match, conditions: Sequence[Expression], semantics: str, declare: Declare
) -> Relation | None:
    """The pattern with a path expression for each range that can take one, if any can."""
    links = [link for path in match.paths for link in _links(path)]
    walked = {link[1].slot for link in links if _may_walk(link, links, match, semantics)}
    if not walked or any(path.variable for path in match.paths):
        return None
    paths = [
        replace(
            path,
            elements=tuple(
                _walking(each) if each.slot in walked else each for each in path.elements
            ),
        )
        for path in match.paths
    ]
    return relation_of(replace(match, paths=tuple(paths)), conditions, semantics, declare, walked)


def _links(path: PathPattern) -> list[Sequence[Element]]:
    return [path.elements[at - 1 : at + 2] for at in range(1, len(path.elements), 2)]


def _may_walk(
    link: Sequence[Element], links: list[Sequence[Element]], match: Match, semantics: str
) -> bool:
    """Whether a range joins the same nodes as its walks do, and is on no cycle of the pattern.

    A shortest walk repeats no node but perhaps its first, and so no edge unless it turns back.
    """
    left, edge, right = link
    if edge.hops is None or edge.hops.least == edge.hops.most:
        return False
    others, reached = [other for other in links if other is not link], {left.slot}
    for _ in others:
        pairs = [{one.slot, other.slot} for one, _, other in others]
        reached = reached.union(*(pair for pair in pairs if pair & reached))
    if right.slot in reached:
        return False
    if semantics == "isomorphism":
        return edge.hops.least == 1 and not others and len(match.paths) == 1
    own = edge_of(edge, "", 0, 1)
    rivals = [edge_of(other, "", 0, 1) for _, other, _ in others if not other.expression]
    is_apart = not any(may_be_one_edge(own, rival) for rival in rivals)
    return semantics == "homomorphism" or (is_apart and edge.hops.least <= own.directed)


def _walking(edge: Element) -> Element:
    assert edge.hops is not None
    hop = Hop(Test(edge.labels), FORWARD if edge.points_left != edge.points_right else EITHER_WAY)
    walk = Repeat(hop, edge.hops.least, edge.hops.most)
    return replace(edge, labels=(), hops=None, expression=walk)


def _as_walk(edge: Element, least: int) -> str:
    """The path expression that an edge with no upper bound comes nearest to."""
    directed = edge.points_left != edge.points_right
    walk = text_of(Repeat(Hop(Test(edge.labels), FORWARD if directed else EITHER_WAY), least, None))
    return f"<-/ {walk} /-" if directed and edge.points_left else f"-/ {walk} /->"


def _write_out(match: Match, lengths: dict[str, int], declare: Declare) -> _Variant:
    variant = _Variant()
    for left, edge, right in (link for path in match.paths for link in _links(path)):
        if lengths.get(edge.slot) == 0 and variant.merged(left.slot) != variant.merged(right.slot):
            variant.same[variant.merged(right.slot)] = variant.merged(left.slot)
    for path in match.paths:
        steps = [path.elements[0].slot]
        check_size(path.elements[0], 1 + variant.number(steps[0]), 0)
        for edge, right in zip(path.elements[1::2], path.elements[2::2], strict=True):
            length, first = lengths.get(edge.slot, 1), len(steps)
            if edge.expression:
                check_states(edge, edge.expression, capped=False)
            for hop in range(1, length + 1):
                name = declare("", types.EDGE) if edge.hops else edge.slot
                node = right.slot if hop == length else declare("", types.NODE)
                ends = variant.number(steps[-1]), variant.number(node)
                variant.edges.append(edge_of(edge, name, *ends))
                check_size(right if hop == length else edge, len(variant.nodes), 0)
                check_size(edge, 0, len(variant.edges))
                steps += name, node
            if edge.hops:
                variant.lists[edge.slot] = steps[first::2]
        if path.variable:
            variant.lists[path.variable.text] = steps
    return variant


def _sources(variant: _Variant, conditions: Sequence[Expression]) -> list[Source]:
    """Split a pattern into sources: one for each path expression, and one for the rest.

    The rest is split into its connected parts if a path expression or an equality joins them.
    """
    nodes = variant.nodes
    plain = [edge for edge in variant.edges if edge.expression is None]
    walks = [edge for edge in variant.edges if edge.expression is not None]
    part_of = {node: frozenset([node]) for node in range(len(nodes))}
    for edge in plain:
        merged = part_of[edge.src] | part_of[edge.dst]
        part_of |= dict.fromkeys(merged, merged)
    of_slot = {name: part_of[node] for node, name in enumerate(nodes)}
    of_slot |= {edge.name: part_of[edge.src] for edge in plain}
    has_key = any(
        isinstance(condition, Operation)
        and condition.operator is Operator.EQUAL
        and len({of_slot[name] for name in slots_of(condition) if name in of_slot}) > 1
        for condition in conditions
    )
    only_walked = {end for edge in walks for end in (edge.src, edge.dst)}
    only_walked -= {end for edge in plain for end in (edge.src, edge.dst)}
    parts = [part for part in dict.fromkeys(part_of.values()) if not part <= only_walked]
    parts = parts if walks or has_key else [frozenset(part_of)]

    def source(kind: Kind, numbers: list[int], edges: list[PatternEdge]) -> Source:
        renumbered = [replace(e, src=numbers.index(e.src), dst=numbers.index(e.dst)) for e in edges]
        return Source(kind, [nodes[number] for number in numbers], renumbered)

    sources = [
        source(Kind.SUBGRAPH, sorted(part), [edge for edge in plain if edge.src in part])
        for part in parts
    ]
    return sources + [source(Kind.PATH, sorted({edge.src, edge.dst}), [edge]) for edge in walks]


def _join_all(sources: list[Source]) -> Relation:
    """Join the sources, always next taking one that shares a node with those joined, if any."""
    relation: Relation = Unit()
    left = [*sources]
    while left:
        known = set(columns_of(relation))
        left.remove(source := max(left, key=lambda other: not known.isdisjoint(other.nodes)))
        relation = joined(relation, source)
    return relation


def _distinctness(sources: list[Source], semantics: str) -> Iterator[Expression]:
    """Yield the inequalities that the semantics needs between variables of different sources."""
    if semantics == "homomorphism":
        return
    is_of_nodes = semantics == "isomorphism"
    groups = [
        source.nodes if is_of_nodes else columns_of(source)[len(source.nodes) :]
        for source in sources
    ]
    names = dict.fromkeys(name for group in groups for name in group)
    for pair in itertools.combinations(names, 2) if len(sources) > 1 else ():
        if not any(set(pair) <= set(group) for group in groups):
            yield operation(NOWHERE, Operator.UNEQUAL, *(Slot(NOWHERE, name) for name in pair))
