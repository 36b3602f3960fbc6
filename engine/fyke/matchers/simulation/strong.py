"""Keep a strong simulation's distinct perfect subgraphs, report changes, and copy them to Python.

Invariant: each centre holds one reference to its interned subgraph, so equal subgraphs are one row.
Cost: that of `balls` for each ball that is examined, and a sort of each reported row's members.
Paper: Topology, section 4.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fyke.matchers.simulation.balls import Finder, find_subgraph
from fyke.matchers.simulation.report import Report, open_row
from fyke.matchers.simulation.state import Item, Simulation
from fyke.native import Byte, Int32, Struct, Vec, heap, interner, kernel, struct
from fyke.native.interner import PADDING, Interner
from fyke.native.machine import load_word, store_word
from fyke.store.model import Store

Ints = NDArray[np.int64]
Subgraph = tuple[int, list[Ints]]  # A centre, and the matches of each node of the pattern.


@struct
class Centre(Struct):
    subgraph: Int32
    has_task: bool
    part_has_tasks: bool  # Whether every centre in its part of the match graph has a task.
    near: int  # `Finder.near` and `Finder.far`, from when the ball was last examined.
    far: int


@struct
class Subgraphs(Struct):
    finder: Finder
    centres: Vec[Centre]  # By node.
    cut_short: int  # How many balls leave out a node that the match graph leads to.
    part: Vec[Int32]
    distinct: Interner  # Subgraphs, each as a sorted word for each member: its node, then roles.
    retired: Vec[Int32]  # References to release once all of the step's new ones are taken.
    draft: Vec[Byte]
    members: Vec[int]
    near_src: Vec[Item]
    near_dst: Vec[Item]


@kernel
def make_room(graphs: Subgraphs, nodes: int) -> None:
    graphs.centres.resize(nodes)
    graphs.finder.places.resize(nodes)
    graphs.finder.ever_far.resize(nodes)
    graphs.finder.relied_on.resize(nodes)


@kernel
def _sort_by_id(members: Vec[int], ids: Interner) -> None:
    """Sort by Shell's method, since most subgraphs are small and it needs no extra memory."""
    gap = len(members)
    while gap > 1:
        gap = max(1, gap * 4 // 9)
        for at in range(gap, len(members)):
            member, hole = members[at], at
            while hole >= gap and interner.precedes(ids, member >> 32, members[hole - gap] >> 32):
                members[hole] = members[hole - gap]
                hole -= gap
            members[hole] = member


@kernel
def add_subgraph_row(
    graphs: Subgraphs, report: Report, store: Store, number: int, diff: int
) -> None:
    """Report a subgraph as the offset of each column's list, then each list after its length."""
    members, buffer = graphs.members, report.buffer
    start, length = interner.span_of(graphs.distinct, number)
    members.clear()
    for at in range(start, start + length, 8):
        members.push(load_word(graphs.distinct.data, at))
    _sort_by_id(members, store.node_ids)
    open_row(report, diff, 0)
    row = len(buffer)
    buffer.resize(row + len(report.columns))
    for column in range(len(report.columns)):
        head = len(buffer)
        buffer[row + column] = head - row
        buffer.push(0)
        for at in range(len(members)):
            if members[at] >> report.columns[column] & 1:
                buffer.push(members[at] >> 32)
        buffer[head] = len(buffer) - head - 1
    buffer[row - 1] = len(buffer) - row


@kernel
def report_ball(
    sim: Simulation, graphs: Subgraphs, report: Report, store: Store, node: int
) -> None:
    finder, draft, centre = graphs.finder, graphs.draft, graphs.centres[node]
    sim.view.stamp = report.after
    find_subgraph(finder, sim, store, node)
    graphs.cut_short += (finder.far != 0) - (centre.far != 0)
    if centre.subgraph != 0:
        graphs.retired.push(centre.subgraph)
    centre.subgraph, centre.near, centre.far = 0, finder.near, finder.far
    centre.has_task = centre.part_has_tasks = False
    if len(finder.subgraph) == 0:
        return
    draft.clear()
    while len(finder.subgraph) > 0:
        member, roles = heap.pop(finder.subgraph)
        draft.stretch(len(draft) + 8)
        store_word(draft, len(draft) - 8, member << 32 | roles)
    draft.resize(len(draft) + PADDING)
    centre.subgraph = interner.intern(graphs.distinct, draft, 0, len(draft) - PADDING)
    if graphs.distinct.strings[centre.subgraph].references == 1:
        add_subgraph_row(graphs, report, store, centre.subgraph, 1)


@kernel
def retire_one(graphs: Subgraphs, report: Report, store: Store) -> None:
    number = graphs.retired.pop()
    if interner.release(graphs.distinct, number):
        add_subgraph_row(graphs, report, store, number, -1)


class Ids(NamedTuple):
    """Node ids, as spans of UTF-8."""

    text: bytes
    starts: Ints
    lengths: Ints


class CentredSubgraphs(NamedTuple):
    """Subgraphs with their centres, for a caller that holds only some balls whole.

    Subgraphs are identified by numbers, which mean nothing outside one instance.
    """

    centres: Ids  # The centres whose balls have a subgraph.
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


def subgraphs_with(graphs: Subgraphs, roles: Sequence[int], node: int) -> Iterator[Subgraph]:
    """Yield each subgraph that contains a node, or every subgraph if the node is zero."""
    numbers, centres = np.unique(graphs.centres.array()["subgraph"], return_index=True)
    words, spans = graphs.distinct.data.array().view("<i8"), graphs.distinct.strings.array()
    centres, spans = centres[numbers != 0], spans[numbers[numbers != 0]]
    starts, stops = spans["word"], spans["word"] + spans["length"] // words.itemsize
    hits = np.flatnonzero((words >> 32 == node) | (node == 0))
    for at in np.flatnonzero(hits.searchsorted(starts) < hits.searchsorted(stops)):
        subgraph = words[starts[at] : stops[at]]
        members = [subgraph[subgraph >> role & 1 != 0] >> 32 for role in roles]
        yield int(centres[at]), members
