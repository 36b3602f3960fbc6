"""The matches of one MATCH, by trying every edge of the graph for every hop, left to right."""

from typing import NamedTuple

from tests.naive.language.trees import Walk
from tests.naive.language.values import equal
from tests.naive.simulation import path_pairs


class Partial(NamedTuple):
    row: dict
    nodes: dict  # The id that each place has bound: a variable, a nameless node or a path's inside.
    edges: tuple = ()
    trail: tuple = ()  # The current path's nodes and edges in turn.


def matches(run, paths, row):
    found = [Partial(row, {})]
    for path in paths:
        found = [whole for partial in found for whole in _path_matches(run, path, partial)]
    return [partial.row for partial in found]


def _path_matches(run, path, partial):
    first, *rest = path.parts
    starts = run.graph.nodes.values()
    found = [end for node in starts for end in _at(run, first, node, partial._replace(trail=()))]
    for link, pattern in zip(rest[::2], rest[1::2], strict=True):
        follow = _walks if isinstance(link, Walk) else _hops
        found = [
            end
            for before in found
            for node, after in follow(run, link, before)
            for end in _at(run, pattern, node, after)
        ]
    if path.name:
        return [each._replace(row=each.row | {path.name: list(each.trail)}) for each in found]
    return found


def _has_props(run, pattern, element, row):
    return all(
        equal(run.value(("property", ("constant", element), key), row), run.value(wanted, row))
        for key, wanted in pattern.props.items()
    )


def _visit(run, place, node, partial):
    """The partial match with one more node, unless the semantics forbids it."""
    run.spend()
    nodes = partial.nodes | {place or len(partial.nodes): node.id}
    if run.semantics != "isomorphism" or len(set(nodes.values())) == len(nodes):
        yield partial._replace(nodes=nodes, trail=(*partial.trail, node))


def _at(run, pattern, node, partial):
    if (
        partial.row.get(pattern.name, node) is node
        and all(node.labels & set(either) for either in pattern.labels)
        and _has_props(run, pattern, node, partial.row)
    ):
        yield from _visit(run, pattern.name, node, _named(partial, pattern.name, node))


def _named(partial, name, value):
    return partial._replace(row=partial.row | {name: value}) if name else partial


def _walks(run, walk, partial):
    if walk.path not in run.pairs:
        run.pairs[walk.path] = path_pairs(walk.path, run.graph)
    for src, dst in sorted(run.pairs[walk.path]):
        if src == partial.trail[-1].id:
            yield run.graph.nodes[dst], partial


def _steps(run, hop, partial):
    """Each node that one edge leads to, and the partial match with that edge."""
    here = partial.trail[-1].id
    for edge in run.graph.edges.values():
        along = edge.src == here and hop.direction != "left"
        against = edge.dst == here and hop.direction != "right"
        if (
            (along or against)
            and (not hop.types or edge.type in hop.types)
            and (run.semantics == "homomorphism" or all(edge is not own for own in partial.edges))
            and _has_props(run, hop, edge, partial.row)
        ):
            longer = partial._replace(edges=(*partial.edges, edge), trail=(*partial.trail, edge))
            yield run.graph.nodes[edge.dst if along else edge.src], longer


def _hops(run, hop, partial):
    if hop.lengths is None:
        for node, longer in _steps(run, hop, partial):
            if partial.row.get(hop.name, edge := longer.edges[-1]) is edge:
                yield node, _named(longer, hop.name, edge)
        return
    least, most = hop.lengths
    if least == 0:
        yield partial.trail[-1], _named(partial._replace(trail=partial.trail[:-1]), hop.name, [])
    found = [partial]
    for length in range(1, most + 1):
        ends = [step for each in found for step in _steps(run, hop, each)]
        if length >= least:
            for node, longer in ends:
                yield node, _named(longer, hop.name, list(longer.edges[-length:]))
        found = [inside for node, longer in ends for inside in _visit(run, None, node, longer)]
