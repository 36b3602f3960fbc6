"""Copy the perfect subgraphs out to Python, with their centres.

A witness starts from a centre. And a caller that holds only part of a graph may count only the
subgraphs of the centres whose balls it holds whole.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fyke.matchers.simulation.strong import Subgraphs
from fyke.store.model import Store

Ints = NDArray[np.int64]


class Ids(NamedTuple):
    """Node ids, as spans of UTF-8."""

    text: bytes
    starts: Ints
    lengths: Ints


class CentredSubgraphs(NamedTuple):
    """Subgraphs go by numbers, which mean nothing outside one of these."""

    centres: Ids  # Those whose balls have a subgraph.
    subgraph_of_centre: Ints
    members: Ids  # A node is here once for each subgraph that it is in.
    subgraph_of_member: Ints
    roles_of_member: Ints  # A bit for each role.
    role_of_variable: Sequence[int]  # For each node of the pattern, in order.


def copy_subgraphs(graphs: Subgraphs, store: Store, roles: Sequence[int]) -> CentredSubgraphs:
    text, names = store.node_ids.data.to_bytes(), store.node_ids.strings.array()

    def ids(nodes: Ints) -> Ids:
        spans = names[nodes]
        return Ids(text, 8 * spans["word"].astype(np.int64), spans["length"].astype(np.int64))

    of_node = graphs.centres.array()["subgraph"].astype(np.int64)
    centres = np.flatnonzero(of_node)
    numbers = np.unique(of_node[centres])
    spans = graphs.distinct.strings.array()[numbers]
    sizes = spans["length"].astype(np.int64) // 8
    places = np.repeat(spans["word"] - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
    words = graphs.distinct.data.array().view("<i8")[places]
    members = ids(words >> 32), np.repeat(numbers, sizes), words & 0xFFFF_FFFF
    return CentredSubgraphs(ids(centres), of_node[centres], *members, roles)


def subgraphs_with(
    graphs: Subgraphs, node: int, roles: Sequence[int]
) -> Iterator[tuple[int, list[Ints]]]:
    """A centre, and the nodes of these roles, for each subgraph with a node, or for all if zero."""
    numbers, centres = np.unique(graphs.centres.array()["subgraph"], return_index=True)
    words, spans = graphs.distinct.data.array().view("<i8"), graphs.distinct.strings.array()
    centres, spans = centres[numbers != 0], spans[numbers[numbers != 0]]
    starts, stops = spans["word"], spans["word"] + spans["length"] // words.itemsize
    hits = np.flatnonzero((words >> 32 == node) | (node == 0))
    for at in np.flatnonzero(hits.searchsorted(starts) < hits.searchsorted(stops)):
        own = words[starts[at] : stops[at]]
        members = [own[own >> role & 1 != 0] >> 32 for role in roles]
        yield int(centres[at]), members
