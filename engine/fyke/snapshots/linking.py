"""Make every node's list and signature at once, for a store that has edges and no lists yet.

Each list gets its final room, is filled in the order of the edges, and is then sorted. That moves
an entry a few times, where inserting it in its place would search and shift a list for each.
Cost: two scattered writes for an edge, and a stable sort of each list.
"""

from functools import partial

from fyke.native import Vec, entry, kernel
from fyke.runtime.workers import WorkerPool
from fyke.store import adjacency
from fyke.store.adjacency import IN, OUT, Entry, key_of
from fyke.store.model import Store, note_positions
from fyke.store.signatures import UNSURE, with_edge

_NODES_PER_TASK = 20_000
_AHEAD = 16  # Edges.
_SHORT = 24  # Entries. Up to this many are sorted faster by counting than by merging.


@kernel
def _count_degrees(store: Store) -> None:
    runs, last = store.adjacency.first, len(store.edges) - 1
    for edge in range(1, last + 1):
        later, version = store.edges[min(edge + _AHEAD, last)], store.edges[edge]
        runs.prefetch(later.src)
        runs.prefetch(later.dst)
        runs[version.src].size += 1
        runs[version.dst].size += 1


@kernel
def _append(store: Store, node: int, group: int, neighbour: int, edge: int) -> None:
    run = store.adjacency.first[node]
    added = store.adjacency.entries[run.start + run.size]
    added.group, added.node, added.edge = group, neighbour, edge
    run.size += 1


@kernel
def _scatter(store: Store) -> None:
    lists, last = store.adjacency, len(store.edges) - 1
    for edge in range(1, last + 1):
        far, near = store.edges[min(edge + 2 * _AHEAD, last)], store.edges[min(edge + _AHEAD, last)]
        for side in range(2):
            lists.first.prefetch(far.dst if side else far.src)
            run = lists.first[near.dst if side else near.src]
            lists.entries.prefetch(run.start + run.size)
        version = store.edges[edge]
        _append(store, version.src, 2 * version.type + OUT, version.dst, edge)
        _append(store, version.dst, 2 * version.type + IN, version.src, edge)


@kernel
def _sort_short(entries: Vec[Entry], start: int, stop: int, spare: Vec[Entry]) -> None:
    """Each entry's place is the number that sort before it, which takes no branch to count."""
    spare.copy(0, entries, start, stop - start)
    for at in range(stop - start):
        key, place = key_of(spare[at]), start
        for other in range(stop - start):
            place += key_of(spare[other]) < key + (other < at)
        entries[place] = spare[at]


@kernel
def _merge(entries: Vec[Entry], start: int, middle: int, stop: int, spare: Vec[Entry]) -> None:
    spare.copy(0, entries, start, stop - start)
    left, right, at = 0, middle - start, start
    while left < middle - start and right < stop - start:
        from_left = key_of(spare[left]) <= key_of(spare[right])
        entries[at] = spare[left if from_left else right]
        left, right, at = left + from_left, right + (not from_left), at + 1
    entries.copy(at, spare, left, middle - start - left)


@kernel
def _sort(entries: Vec[Entry], start: int, stop: int, spare: Vec[Entry]) -> None:
    spare.stretch(stop - start)
    at, width = start, _SHORT
    while at < stop:
        _sort_short(entries, at, min(at + _SHORT, stop), spare)
        at += _SHORT
    while start + width < stop:
        at = start
        while at + width < stop:
            _merge(entries, at, at + width, min(at + 2 * width, stop), spare)
            at += 2 * width
        width *= 2


@kernel
def _signature(store: Store, start: int, stop: int) -> int:
    entries, word = store.adjacency.entries, 0
    for at in range(start, stop):
        far = entries[at].node
        shade = store.shades[far]
        labels = shade if shade != UNSURE else store.nodes[far].state.labels
        word = with_edge(word, entries[at].group >> 1, labels)
    return word


@entry
def fill_lists(store: Store) -> None:
    lists = store.adjacency
    _count_degrees(store)
    for node in range(1, len(store.nodes)):
        store.nodes[node].degree = lists.first[node].size
        adjacency.allot(lists, node, lists.first[node].size)
    lists.entries.resize(lists.space.last + 1)
    _scatter(store)


@entry
def sort_lists(store: Store, first: int, stop_node: int, spare: Vec[Entry]) -> None:
    """It writes only to what is these nodes' own, so other threads can do the others."""
    lists = store.adjacency
    for node in range(first, stop_node):
        start, stop = lists.first[node].start, lists.first[node].start + lists.first[node].size
        if start < stop:
            _sort(lists.entries, start, stop, spare)
            store.signatures[node] = _signature(store, start, stop)


@entry
def seal_lists(store: Store) -> None:
    for node in range(1, len(store.nodes)):
        adjacency.seal(store.adjacency, node)
    note_positions(store)


def link_edges(store: Store, team: WorkerPool) -> None:
    def sort_from(first: int) -> None:
        sort_lists(store, first, min(first + _NODES_PER_TASK, len(store.nodes)), Vec[Entry]())

    fill_lists(store)
    team.run([partial(sort_from, first) for first in range(0, len(store.nodes), _NODES_PER_TASK)])
    seal_lists(store)
