"""Keep a sorted list of entries (group, neighbour, edge) for each node.

Layout: most lists are one run (see `runs`), whose header is `first[node]`. A *hub* is a node whose
list is a chain of runs, so that a write moves few entries. A hub's header has no entries. It leads
to a directory, which lists the runs in order, each with a lower bound of its entries.
Invariant: no run of a hub is empty. A run and an index in it are valid until the next write.
Cost: a binary search and a move within one run.
"""

from fyke.native import Int32, Struct, Vec, inlined, kernel, noinline, pool, struct
from fyke.native.machine import lowest_bit
from fyke.native.pool import Pool
from fyke.native.slices import SLACK
from fyke.store import runs
from fyke.store.runs import END, MOST, NO_TAG, UNIT, WIDE, Columns, Run

OUT, IN = 0, 1

# Flags. A hub's header has the number of its directory as its `start`. A `_CHAINED` run has the
# number of the hub's next run as its `note`.
HUB, _CHAINED = 2, 4

SEALED = 170  # The size of a hub's runs in a bulk load. Each then fills its allocation.
_IDLE_ALLOWED = 1 << 16  # Fewer idle units than this are not worth a pass over the words.


@struct
class Directory(Struct):
    start: Int32  # In `Adjacency.bounds`.
    size: Int32


@struct
class Bound(Struct):
    """One run of a hub. No entry of it sorts before this key and edge, and all earlier ones do."""

    key: int
    edge: Int32
    run: Int32


@struct
class Adjacency(Struct):
    columns: Columns
    first: Vec[Run]
    hub_runs: Vec[Run]
    unused_runs: Vec[Int32]
    directories: Vec[Directory]
    unused_directories: Vec[Int32]
    bounds: Vec[Bound]
    bound_space: Pool
    run_starts: Vec[int]  # Scratch space for `pack`, with a bit for each unit.


@inlined
def is_hub(lists: Adjacency, node: int) -> bool:
    return lists.first[node].flags & HUB != 0


@inlined
def is_empty(lists: Adjacency, node: int) -> bool:
    return lists.first[node].size == 0 and not is_hub(lists, node)


@kernel
def _bound_for(lists: Adjacency, hub: int, key: int, edge: int) -> int:
    """Return the index in `bounds` of the hub's run in which an entry belongs."""
    directory = lists.directories[lists.first[hub].start]
    low, count = directory.start, directory.size
    while count > 1:
        half = count >> 1
        bound = lists.bounds[low + half]
        low += half * ((bound.key < key) | ((bound.key == key) & (bound.edge <= edge)))
        count -= half
    return low


@inlined
def run_for(lists: Adjacency, node: int, key: int, edge: int) -> Run:
    if not is_hub(lists, node):
        return lists.first[node]
    return lists.hub_runs[lists.bounds[_bound_for(lists, node, key, edge)].run]


@inlined
def _settled(lists: Adjacency, run: Run, at: int) -> tuple[Run, int]:
    if at == run.size and run.flags & _CHAINED:
        return lists.hub_runs[run.note], 0
    return run, at


@inlined
def onward(lists: Adjacency, run: Run, at: int) -> tuple[Run, int]:
    """Return the run and the index of the next entry. After the last, the group is `END`."""
    return _settled(lists, run, at + 1)


@kernel
def seek(lists: Adjacency, node: int, group: int, neighbour: int) -> tuple[Run, int]:
    """Return the run and the index of the first entry at or after (group, neighbour)."""
    key = group << 32 | neighbour
    run = run_for(lists, node, key, 0)
    return _settled(lists, run, runs.first_from(lists.columns, run, key))


@inlined
def start_of(lists: Adjacency, node: int) -> tuple[Run, int]:
    return run_for(lists, node, 0, 0), 0


@inlined
def read(lists: Adjacency, run: Run, at: int) -> tuple[int, int, int]:
    """Return an entry's group, neighbour and edge."""
    columns = lists.columns
    group = runs.group_at(columns, run, at)
    return group, runs.neighbour_at(columns, run, at), runs.edge_at(columns, run, at)


@inlined
def key_at(lists: Adjacency, run: Run, at: int) -> int:
    return runs.key_at(lists.columns, run, at)


@inlined
def is_entry(run: Run, at: int) -> bool:
    """Say no once a walk has passed the list's last entry."""
    return at < run.size


@kernel
def rough_count_between(lists: Adjacency, hub: int, first: int, last: int) -> int:
    """Estimate a hub's entries from one key to another. It is zero within one run."""
    return (_bound_for(lists, hub, last, 0) - _bound_for(lists, hub, first, 0)) * SEALED


@kernel
def rough_count(lists: Adjacency, hub: int, first: int, last: int) -> int:
    """Estimate a hub's entries from group `first` to `last`. It is zero within one run."""
    return rough_count_between(lists, hub, first << 32, last << 32 | END)


@kernel
def prefetch_list(lists: Adjacency, node: int) -> None:
    runs.prefetch(lists.columns, lists.first[node])


@kernel
def contains(lists: Adjacency, node: int, group: int, neighbour: int, edge: int) -> bool:
    key, columns = group << 32 | neighbour, lists.columns
    run = run_for(lists, node, key, edge)
    at = runs.place_of(columns, run, key, edge)
    return runs.key_at(columns, run, at) == key and runs.edge_at(columns, run, at) == edge


@kernel
def _resize_directory(lists: Adjacency, directory: Directory, size: int) -> None:
    if directory.size == 0 or size == 0 or pool.rounded(size) != pool.rounded(directory.size):
        start = pool.take(lists.bound_space, size) if size != 0 else 0
        lists.bounds.resize(lists.bound_space.last + 1)
        lists.bounds.copy(start, lists.bounds, directory.start, min(size, directory.size))
        if directory.size != 0:
            pool.give_back(lists.bound_space, directory.start, directory.size)
        directory.start = start
    directory.size = size


@kernel
def add_run(lists: Adjacency, node: int, place: int, key: int, edge: int) -> Run:
    """Put an empty run at a place in a node's chain. With place zero, the node becomes a hub."""
    header = lists.first[node]
    if place == 0:
        if len(lists.unused_directories) == 0:
            lists.unused_directories.push(len(lists.directories))
            lists.directories.add()
        header.start, header.size, header.room = lists.unused_directories.pop(), 0, 0
        header.flags = header.flags & ~WIDE | HUB
    if len(lists.unused_runs) == 0:
        lists.unused_runs.push(len(lists.hub_runs))
        lists.hub_runs.add()
    directory, number = lists.directories[header.start], lists.unused_runs.pop()
    _resize_directory(lists, directory, directory.size + 1)
    at, run = directory.start + place, lists.hub_runs[number]
    lists.bounds.copy(at + 1, lists.bounds, at, directory.size - place - 1)
    lists.bounds[at].key, lists.bounds[at].edge, lists.bounds[at].run = key, edge, number
    run.flags = 0
    if place != 0:
        earlier = lists.hub_runs[lists.bounds[at - 1].run]
        run.flags, run.note = earlier.flags & _CHAINED, earlier.note
        earlier.flags, earlier.note = earlier.flags | _CHAINED, number
    return run


@noinline
def _split(lists: Adjacency, node: int, key: int, edge: int) -> None:
    """Move the upper half of the full run in which an entry belongs to a new run."""
    columns, header, kept = lists.columns, lists.first[node], MOST // 2
    if not is_hub(lists, node):
        start, room, wide = header.start, header.room, header.flags & WIDE
        run = add_run(lists, node, 0, 0, 0)
        run.start, run.size, run.room, run.flags = start, MOST, room, wide
    at = _bound_for(lists, node, key, edge)
    number, place = lists.bounds[at].run, at - lists.directories[header.start].start
    lower = lists.hub_runs[number]
    least_key, least_edge = runs.key_at(columns, lower, kept), runs.edge_at(columns, lower, kept)
    upper = add_run(lists, node, place + 1, least_key, least_edge)
    lower = lists.hub_runs[number]
    runs.refill(columns, upper, lower, kept, MOST - kept, 0)
    runs.refill(columns, lower, lower, 0, kept, 0)


@kernel
def insert_tagged(
    lists: Adjacency, node: int, group: int, neighbour: int, edge: int, tag: int
) -> None:
    key = group << 32 | neighbour
    run = run_for(lists, node, key, edge)
    if run.size == MOST:
        _split(lists, node, key, edge)
        run = run_for(lists, node, key, edge)
    runs.insert(lists.columns, run, key, edge, tag)


@kernel
def insert(lists: Adjacency, node: int, group: int, neighbour: int, edge: int) -> None:
    insert_tagged(lists, node, group, neighbour, edge, NO_TAG)


@noinline
def _unchain(lists: Adjacency, hub: int, at: int) -> None:
    """Take an empty run out of a hub's chain. With one run left, the node is a hub no more."""
    header, bounds = lists.first[hub], lists.bounds
    directory, gone = lists.directories[header.start], lists.hub_runs[bounds[at].run]
    if at != directory.start:
        earlier = lists.hub_runs[bounds[at - 1].run]
        earlier.flags, earlier.note = earlier.flags & ~_CHAINED | gone.flags & _CHAINED, gone.note
    lists.unused_runs.push(bounds[at].run)
    bounds.copy(at, bounds, at + 1, directory.start + directory.size - at - 1)
    _resize_directory(lists, directory, directory.size - 1)
    if directory.size == 1:
        last = lists.hub_runs[bounds[directory.start].run]
        lists.unused_runs.push(bounds[directory.start].run)
        lists.unused_directories.push(header.start)
        _resize_directory(lists, directory, 0)
        header.start, header.size, header.room = last.start, last.size, last.room
        header.flags = header.flags & ~HUB | last.flags & WIDE
        last.start = last.size = last.room = 0


@kernel
def remove(lists: Adjacency, node: int, group: int, neighbour: int, edge: int) -> None:
    key = group << 32 | neighbour
    run = run_for(lists, node, key, edge)
    runs.remove(lists.columns, run, key, edge)
    if run.size == 0 and is_hub(lists, node):
        _unchain(lists, node, _bound_for(lists, node, key, edge))


@kernel
def clear(lists: Adjacency, node: int) -> None:
    """Remove all of a node's entries."""
    while is_hub(lists, node):
        at = _bound_for(lists, node, END << 32, 0)
        runs.release(lists.columns, lists.hub_runs[lists.bounds[at].run])
        _unchain(lists, node, at)
    runs.release(lists.columns, lists.first[node])


@kernel
def _numbered(lists: Adjacency, number: int) -> Run:
    return lists.first[number] if number >= 0 else lists.hub_runs[~number]


@kernel
def pack(lists: Adjacency) -> None:
    """Slide the runs together once an eighth of the words are idle.

    In a growing graph the nodes outgrow the same sizes together, so the freed runs are not reused.
    To find each run's header, the sweep swaps the run's first word for the header's number.
    """
    words, space, free = lists.columns.words, lists.columns.space, 1
    if space.idle < max(space.last // 8, _IDLE_ALLOWED):
        return
    starts = lists.run_starts
    starts.resize(space.last // 64 + 1)
    for number in range(-len(lists.hub_runs), len(lists.first)):
        run = _numbered(lists, number)
        if run.room != 0:
            start = run.start
            starts[start >> 6] |= 1 << (start & 63)
            run.start, words[UNIT * start] = words[UNIT * start], number
    for block in range(len(starts)):
        while starts[block] != 0:
            start = block << 6 | lowest_bit(starts[block])
            starts[block] &= starts[block] - 1
            run = _numbered(lists, words[UNIT * start])
            words[UNIT * start], run.start = run.start, free
            free += runs.units_of(run.room, run.flags)
            words.copy(UNIT * run.start, words, UNIT * start, UNIT * (free - run.start))
    starts.free()
    words.resize(UNIT * free + SLACK)
    pool.forget_holes(space, free - 1)


@kernel
def empty(lists: Adjacency) -> None:
    """Give back all the memory, and leave only the empty list of node zero."""
    lists.columns.words.free()
    lists.first.free()
    lists.hub_runs.free()
    lists.unused_runs.free()
    lists.directories.free()
    lists.unused_directories.free()
    lists.bounds.free()
    lists.first.add()
    lists.columns.words.resize(UNIT)
    pool.forget_holes(lists.columns.space, 0)
    pool.forget_holes(lists.bound_space, 0)
