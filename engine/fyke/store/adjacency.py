"""Keep each node's edges sorted by (group, neighbour, edge). A group is one type in one direction.

Layout: all lists lie in one array. A list is a run of entries and then an end mark, which holds the
numbers of this run and the next. A hub is a node whose list is a chain of runs, of at most `_MOST`
entries each, so that a write moves few entries. Its first run has a directory: an extra run that
lists the later runs in order. Positive run numbers are nodes, and negative ones index `extra`.
Invariant: only the first run of a chain may be empty. Position 0 is the end of every empty list.
Cost: a binary search and a move within one run. A position is valid until the next write.
"""

from fyke.native import Int32, Struct, Vec, kernel, pool, struct
from fyke.native.pool import Pool

OUT, IN = 0, 1
END = (1 << 31) - 1  # The group of an end mark. It sorts after every real group.

_MOST = 255  # With its end mark, a full run takes 3 KiB.
_SEALED = 191  # The size of a hub's runs in a bulk load. Each then fills its allocation.
_ENTRIES_PER_LINE, _MOST_LINES = 5, 8  # More lines than this would crowd out other prefetches.
_LEAST_ROOM = 4  # Smaller runs would be outgrown at once.
_IDLE_ALLOWED = 1 << 16  # Fewer idle entries than this are not worth a pass over the array.


@struct
class Entry(Struct):
    group: Int32
    node: Int32
    edge: Int32


@struct
class Run(Struct):
    start: Int32
    size: Int32
    room: Int32
    directory: Int32


@struct
class Adjacency(Struct):
    entries: Vec[Entry]
    space: Pool
    first: Vec[Run]
    extra: Vec[Run]
    unused_extra: Vec[Int32]


@kernel
def _run(lists: Adjacency, number: int) -> Run:
    return lists.first[number] if number > 0 else lists.extra[~number]


@kernel
def key_of(entry: Entry) -> int:
    """An entry's group and neighbour as one number, which sorts as the list does."""
    return (entry.group << 32) + entry.node  # An end mark's `node` may be negative.


@kernel
def _before(entry: Entry, key: int, edge: int) -> bool:
    entry_key = key_of(entry)
    return (entry_key < key) | ((entry_key == key) & (entry.edge < edge))


@kernel
def _lower_bound(lists: Adjacency, run: Run, key: int, edge: int) -> int:
    # The search includes the end mark, so it has no empty case and no branch to mispredict.
    low, count = run.start, run.size + 1
    while count > 1:
        half = count >> 1
        low += half * _before(lists.entries[low + half - 1], key, edge)
        count -= half
    return low


@kernel
def _run_for(lists: Adjacency, node: int, key: int, edge: int) -> tuple[int, int]:
    """The run of a hub where this entry belongs, and how many runs come before it."""
    directory = _run(lists, lists.first[node].directory)
    low, high = 0, directory.size
    while low < high:
        middle = (low + high) >> 1
        start = _run(lists, lists.entries[directory.start + middle].edge).start
        if _before(lists.entries[start], key, edge + 1):
            low = middle + 1
        else:
            high = middle
    return node if low == 0 else lists.entries[directory.start + low - 1].edge, low


@kernel
def onward(lists: Adjacency, at: int) -> int:
    """This position, or the start of the next run if one run ends here and another follows."""
    entry = lists.entries[at]
    return lists.extra[~entry.edge].start if entry.edge < 0 else at


@kernel
def seek(lists: Adjacency, node: int, group: int, neighbour: int) -> int:
    """The position of the first entry at or after (group, neighbour).

    Walk on with `at = onward(lists, at + 1)`, until the group is `END`.
    """
    run, key = lists.first[node], group << 32 | neighbour
    if run.directory == 0:
        return _lower_bound(lists, run, key, 0)
    run = _run(lists, _run_for(lists, node, key, 0)[0])
    return onward(lists, _lower_bound(lists, run, key, 0))


@kernel
def is_hub(lists: Adjacency, node: int) -> bool:
    return lists.first[node].directory != 0


@kernel
def rough_count(lists: Adjacency, hub: int, first: int, last: int) -> int:
    """Estimate a hub's entries from group `first` to `last`. It is zero within one run."""
    start, end = _run_for(lists, hub, first << 32, 0), _run_for(lists, hub, last << 32 | END, 0)
    return (end[1] - start[1]) * (_MOST // 2)


@kernel
def prefetch_list(lists: Adjacency, node: int) -> None:
    """Start loading a short list, or the entries that the search of a long one begins with."""
    run = lists.first[node]
    stride = max(_ENTRIES_PER_LINE, run.size // _MOST_LINES)
    at = run.start + run.size
    while at > run.start:
        lists.entries.prefetch(at)
        at -= stride
    lists.entries.prefetch(run.start)


@kernel
def _refit(lists: Adjacency, number: int, size: int) -> None:
    """Move a run to a new allocation that suits this many entries."""
    run = _run(lists, number)
    room = pool.rounded(max(size + 1, _LEAST_ROOM))
    start = pool.take(lists.space, room)
    if lists.space.last >= END:
        raise MemoryError("the graph has too many edges")
    lists.entries.resize(lists.space.last + 1)
    lists.entries.copy(start, lists.entries, run.start, run.size + 1)
    lists.entries[start + run.size].node = number
    if run.room != 0:
        pool.give_back(lists.space, run.start, run.room)
    run.start, run.room = start, room


@kernel
def _release(lists: Adjacency, number: int) -> None:
    run = _run(lists, number)
    pool.give_back(lists.space, run.start, run.room)
    run.start = run.room = 0
    if number < 0:
        lists.unused_extra.push(number)


@kernel
def _open(lists: Adjacency, number: int, index: int) -> Entry:
    """Make a gap at an index of a run, and return it."""
    run = _run(lists, number)
    if run.size + 1 >= run.room:
        _refit(lists, number, run.size + 1)
    at = run.start + index
    lists.entries.copy(at + 1, lists.entries, at, run.size - index + 1)
    run.size += 1
    return lists.entries[at]


@kernel
def _close(lists: Adjacency, run: Run, at: int) -> None:
    lists.entries.copy(at, lists.entries, at + 1, run.start + run.size - at)
    run.size -= 1


@kernel
def _new_run(lists: Adjacency) -> int:
    if len(lists.unused_extra) > 0:
        return lists.unused_extra.pop()
    lists.extra.add()
    return ~(len(lists.extra) - 1)


@kernel
def _split(lists: Adjacency, node: int, number: int, place: int) -> None:
    """Move the upper half of the run at this place in a node's chain to a new run."""
    if lists.first[node].directory == 0:
        lists.first[node].directory = _new_run(lists)
    added = _new_run(lists)
    _open(lists, lists.first[node].directory, place).edge = added
    lower, upper = _run(lists, number), _run(lists, added)
    kept = lower.size // 2
    _refit(lists, added, lower.size - kept)
    lower.size, upper.size = kept, lower.size - kept
    lists.entries.copy(upper.start, lists.entries, lower.start + kept, upper.size + 1)
    lists.entries[upper.start + upper.size].node = added
    mark = lists.entries[lower.start + kept]
    mark.group, mark.edge = END, added
    _refit(lists, number, kept)


@kernel
def insert(lists: Adjacency, node: int, group: int, neighbour: int, edge: int) -> None:
    key, number, place = group << 32 | neighbour, node, 0
    if lists.first[node].directory != 0:
        number, place = _run_for(lists, node, key, edge)
    run = _run(lists, number)
    entry = _open(lists, number, _lower_bound(lists, run, key, edge) - run.start)
    entry.group, entry.node, entry.edge = group, neighbour, edge
    if run.size == _MOST:
        _split(lists, node, number, place)


@kernel
def _unchain(lists: Adjacency, node: int, number: int, place: int) -> None:
    """Take an empty run, other than the first, out of a node's chain."""
    first = lists.first[node]
    directory = _run(lists, first.directory)
    at = directory.start + place - 1
    earlier = first if place == 1 else _run(lists, lists.entries[at - 1].edge)
    lists.entries[earlier.start + earlier.size].edge = lists.entries[_run(lists, number).start].edge
    _release(lists, number)
    _close(lists, directory, at)
    if directory.size == 0:
        _release(lists, first.directory)
        first.directory = 0


@kernel
def remove(lists: Adjacency, node: int, group: int, neighbour: int, edge: int) -> None:
    key, number, place = group << 32 | neighbour, node, 0
    first = lists.first[node]
    if first.directory != 0:
        number, place = _run_for(lists, node, key, edge)
    run = _run(lists, number)
    _close(lists, run, _lower_bound(lists, run, key, edge))
    if run.size == 0 and place != 0:
        _unchain(lists, node, number, place)
    elif run.room > 4 * (run.size + _LEAST_ROOM):
        _refit(lists, number, run.size)
    if first.size == 0 and first.directory == 0:
        _release(lists, node)


@kernel
def contains(lists: Adjacency, node: int, group: int, neighbour: int, edge: int) -> bool:
    key, number = group << 32 | neighbour, node
    if lists.first[node].directory != 0:
        number = _run_for(lists, node, key, edge)[0]
    entry = lists.entries[_lower_bound(lists, _run(lists, number), key, edge)]
    return key_of(entry) == key and entry.edge == edge


@kernel
def clear(lists: Adjacency, node: int) -> None:
    """Remove all of a node's entries."""
    number, directory = node, lists.first[node].directory
    if directory != 0:
        _run(lists, directory).size = lists.first[node].directory = 0
        _release(lists, directory)
    while number != 0 and _run(lists, number).room != 0:
        run = _run(lists, number)
        following, run.size = lists.entries[run.start + run.size].edge, 0
        _release(lists, number)
        number = following


@kernel
def allot(lists: Adjacency, node: int, size: int) -> None:
    """For a bulk load, reserve contiguous room for a node's entries. Nothing may have been freed.

    The caller lengthens `entries`, fills the room in order, and then calls `seal`.
    """
    run = lists.first[node]
    runs = (size + _SEALED - 1) // _SEALED
    run.size, run.room = 0, pool.rounded(max(min(size, _SEALED) + 1, _LEAST_ROOM)) * min(runs, 1)
    run.start = lists.space.last + 1 if runs != 0 else 0
    lists.space.last += runs * run.room
    if lists.space.last >= END:
        raise MemoryError("the graph has too many edges")


@kernel
def seal(lists: Adjacency, node: int) -> None:
    """Cut a node's sorted entries into runs, from the last, and mark their ends."""
    start, size = lists.first[node].start, lists.first[node].size
    runs, later = (size + _SEALED - 1) // _SEALED, 0
    if runs > 1:
        lists.first[node].directory = _new_run(lists)
        for place in range(runs - 1):
            _open(lists, lists.first[node].directory, place)
    for place in range(runs - 1, -1, -1):
        number = node if place == 0 else _new_run(lists)
        run, room = _run(lists, number), lists.first[node].room
        run.start, run.room = start + place * room, room
        run.size = min(size - place * _SEALED, _SEALED)
        if place != 0:
            lists.entries.copy(run.start, lists.entries, start + place * _SEALED, run.size)
            lists.entries[_run(lists, lists.first[node].directory).start + place - 1].edge = number
        mark = lists.entries[run.start + run.size]
        mark.group, mark.node, mark.edge, later = END, number, later, number


@kernel
def pack(lists: Adjacency) -> None:
    """Slide the runs together once an eighth of the array is idle.

    In a growing graph the nodes outgrow the same sizes together, so the freed runs are not reused.
    """
    if lists.space.idle < max(lists.space.last // 8, _IDLE_ALLOWED):
        return
    entries, free = lists.entries, 1
    for at in range(1, len(entries)):
        if entries[at].group == END:
            run = _run(lists, entries[at].node)
            if run.start + run.size == at:  # Otherwise the mark is one that a run left behind.
                entries.copy(free, entries, run.start, run.size + 1)
                run.start = free
                free += run.room
    entries.resize(free)
    pool.forget_holes(lists.space, free - 1)


@kernel
def empty(lists: Adjacency) -> None:
    """Give back all the memory, and leave only the empty list of node zero."""
    lists.entries.free()
    lists.first.free()
    lists.extra.free()
    lists.unused_extra.free()
    lists.first.add()
    lists.entries.add().group = END
    pool.forget_holes(lists.space, 0)
