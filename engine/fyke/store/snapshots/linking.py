"""Build all the adjacency lists of a loaded graph at once.

The entries are gathered by node, sorted, and then written as runs. That moves an entry a few times,
whereas inserting the entries one by one would search and shift for each.
Cost: two scattered writes for an edge, and a stable sort of each list. Until the lists are built,
each edge takes 24 bytes more.
"""

from functools import partial

from fyke.native import Int32, Struct, Vec, entry, inlined, kernel, struct
from fyke.runtime.workers import WorkerPool
from fyke.store import adjacency, runs, summaries
from fyke.store.adjacency import IN, OUT, SEALED
from fyke.store.model import Store, note_positions
from fyke.store.runs import MOST, Run

_NODES_PER_TASK = 20_000
_AHEAD = 16  # Edges.
_SHORT = 24  # Entries. Up to this many are sorted faster by counting than by merging.


@struct
class Entry(Struct):
    group: Int32
    node: Int32
    edge: Int32


@inlined
def key_of(entry: Entry) -> int:
    return entry.group << 32 | entry.node


@entry
def gather_entries(store: Store, entries: Vec[Entry], ends: Vec[int]) -> None:
    """Fill `entries` by node, in the order of the edges, and `ends` with where each node's end."""
    last = len(store.edges) - 1
    ends.resize(len(store.nodes) + 1)
    for edge in range(1, last + 1):
        later, version = store.edges[min(edge + _AHEAD, last)], store.edges[edge]
        ends.prefetch(later.src + 1)
        ends.prefetch(later.dst + 1)
        ends[version.src + 1] += 1
        ends[version.dst + 1] += 1
    for node in range(1, len(store.nodes)):
        store.degrees[node] = ends[node + 1]
        ends[node + 1] += ends[node]
    entries.stretch(2 * last)
    for edge in range(1, last + 1):
        far, near = store.edges[min(edge + 2 * _AHEAD, last)], store.edges[min(edge + _AHEAD, last)]
        version = store.edges[edge]
        for direction in (OUT, IN):
            ends.prefetch(far.dst if direction == IN else far.src)
            entries.prefetch(ends[near.dst if direction == IN else near.src])
            node = version.dst if direction == IN else version.src
            added = entries[ends[node]]
            added.group, added.edge = 2 * version.type + direction, edge
            added.node = version.src + version.dst - node
            ends[node] += 1


@kernel
def _sort_short(entries: Vec[Entry], start: int, stop: int, spare: Vec[Entry]) -> None:
    """Put each entry at its rank: the number that sort before it, counted without a branch."""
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


@entry
def sort_entries(
    entries: Vec[Entry], ends: Vec[int], spare: Vec[Entry], first: int, stop: int
) -> None:
    for node in range(first, stop):
        _sort(entries, ends[node - 1], ends[node], spare)


@kernel
def _fill_run(store: Store, run: Run, entries: Vec[Entry], start: int, stop: int) -> None:
    columns = store.adjacency.columns
    runs.allocate(columns, run, stop - start)
    for at in range(start, stop):
        store.known_labels.prefetch(entries[min(at + _AHEAD, len(entries) - 1)].node)
        tag = summaries.tag_for(store, entries[at].group, entries[at].node)
        runs.append(columns, run, key_of(entries[at]), entries[at].edge, tag)


@entry
def fill_lists(store: Store, entries: Vec[Entry], ends: Vec[int]) -> None:
    lists = store.adjacency
    for node in range(1, len(store.nodes)):
        start, stop = ends[node - 1], ends[node]
        if 0 < stop - start <= MOST:
            _fill_run(store, lists.first[node], entries, start, stop)
        for at in range(start, stop if stop - start > MOST else start, SEALED):
            place, least = (at - start) // SEALED, entries[at]
            run = adjacency.add_run(lists, node, place, key_of(least), least.edge)
            _fill_run(store, run, entries, at, min(at + SEALED, stop))
    note_positions(store)


@entry
def summarise_lists(store: Store, first: int, stop: int) -> None:
    for node in range(first, stop):
        summaries.summarise(store, node, True)


def link_edges(store: Store, workers: WorkerPool) -> None:
    def sort(first: int, stop: int) -> None:
        sort_entries(entries, ends, Vec[Entry](), first, stop)

    entries, ends, count = Vec[Entry](), Vec[int](), len(store.nodes)
    tasks = [(at, min(at + _NODES_PER_TASK, count)) for at in range(1, count, _NODES_PER_TASK)]
    gather_entries(store, entries, ends)
    workers.run([partial(sort, *nodes) for nodes in tasks])
    fill_lists(store, entries, ends)
    entries.free()
    workers.run([partial(summarise_lists, store, *nodes) for nodes in tasks])
