"""A run: up to `MOST` sorted entries of one adjacency list, as three columns in one allocation.

An entry is (group, neighbour, edge), and entries are sorted in that order. A group is a number
that the owner of the lists chooses. In the store it is one edge type in one direction.

Layout: a run's words hold its tags, then its neighbours, then its edges. A *tag* is a byte that
stands for a group. Several tags may stand for one group, so a tag can say more about its entry.
Once a run is given an entry that has no tag, it is `WIDE`: it has a word for each group instead.
Invariant: `SLACK` words follow every run, so that a vector can be read from any of its columns.
Cost: 9 bytes an entry, or 12 in a wide run. A write is a binary search and a move in each column.
"""

from fyke.native import Byte, Int32, Struct, Vec, inlined, kernel, noinline, pool, struct
from fyke.native.lanes import LANES, equal_lanes
from fyke.native.machine import byte_at, count_bits, lowest_bit, move_bytes, set_byte
from fyke.native.pool import Pool
from fyke.native.slices import SLACK

END = (1 << 31) - 1  # The group after a run's last entry. It sorts after every real group.
NO_TAG = -1
MOST = 227  # With tags, a full run takes 2 KiB.
WIDE = 1  # A run's flag. The other bits are for the owner of the lists.

UNIT = 4  # Words. Allocations are counted in these, so that 32 bits can address 32 GiB.
_LEAST_ROOM = 3  # Smaller runs would be outgrown at once.
_SHORT = 24  # Up to this many entries, one loop over the three columns beats moving each.
_WORDS_PER_LINE, _MOST_LINES = 16, 12  # More lines than this would crowd out other prefetches.


@struct
class Run(Struct):
    start: Int32  # In units.
    size: Byte
    room: Byte
    flags: Byte
    epoch: Byte  # These two are for the owner of the lists.
    note: int


@struct
class Columns(Struct):
    """The memory of many runs."""

    words: Vec[Int32]
    space: Pool
    tag_groups: Vec[Int32]  # The group that each tag stands for.


@inlined
def _key_words(room: int, flags: int) -> int:
    return room if flags & WIDE else (room + 3) >> 2


@inlined
def neighbours_start(run: Run) -> int:
    """Return the index in `words` of a run's first neighbour. Its first edge is `room` further."""
    return UNIT * run.start + _key_words(run.room, run.flags)


@inlined
def tag_at(columns: Columns, run: Run, at: int) -> int:
    """The run must not be wide."""
    return byte_at(columns.words, 4 * UNIT * run.start + at)


@inlined
def _group_within(columns: Columns, run: Run, at: int) -> int:
    if run.flags & WIDE:
        return columns.words[UNIT * run.start + at]
    return columns.tag_groups[tag_at(columns, run, at)]


@inlined
def group_at(columns: Columns, run: Run, at: int) -> int:
    return _group_within(columns, run, at) if at < run.size else END


@inlined
def neighbour_at(columns: Columns, run: Run, at: int) -> int:
    return columns.words[neighbours_start(run) + at]


@inlined
def edge_at(columns: Columns, run: Run, at: int) -> int:
    return columns.words[neighbours_start(run) + run.room + at]


@inlined
def _key_within(columns: Columns, run: Run, at: int) -> int:
    return _group_within(columns, run, at) << 32 | neighbour_at(columns, run, at)


@inlined
def key_at(columns: Columns, run: Run, at: int) -> int:
    """Return an entry's group and neighbour as one number, which sorts as the run does."""
    return _key_within(columns, run, at) if at < run.size else END << 32


@inlined
def first_from(columns: Columns, run: Run, key: int) -> int:
    """Return the index of the first entry whose key is at least this one."""
    low, count = 0, run.size + 1
    while count > 1:  # No branch in the loop depends on the entries.
        half = count >> 1
        low += half * (_key_within(columns, run, low + half - 1) < key)
        count -= half
    return low


@inlined
def end_of(columns: Columns, run: Run, at: int, key: int) -> int:
    """Return the index after the last entry whose key is at most this one, as that at `at` is."""
    if key_at(columns, run, at + 1) > key:
        return at + 1
    is_all = _key_within(columns, run, run.size - 1) <= key
    return run.size if is_all else first_from(columns, run, key + 1)


@inlined
def place_of(columns: Columns, run: Run, key: int, edge: int) -> int:
    """Return the index at which an entry is, or belongs."""
    at = first_from(columns, run, key)
    if key_at(columns, run, at) != key or edge_at(columns, run, at) >= edge:
        return at
    count = first_from(columns, run, key + 1) - at + 1
    while count > 1:
        half = count >> 1
        at += half * (edge_at(columns, run, at + half - 1) < edge)
        count -= half
    return at


@inlined
def _count_in(words: Vec[Int32], first: int, size: int, value: int) -> tuple[int, int]:
    copies = last = at = 0
    while True:
        found = equal_lanes(words, first + at, value) & (1 << min(size - at, LANES)) - 1
        copies, last = copies + count_bits(found), at + lowest_bit(found) if found != 0 else last
        at += LANES
        if at >= size:
            return copies, last


@inlined
def count_neighbour(columns: Columns, run: Run, neighbour: int) -> tuple[int, int]:
    """Return how many entries have a neighbour, and the index of one of them."""
    return _count_in(columns.words, neighbours_start(run) if run.size else 0, run.size, neighbour)


@inlined
def prefetch(columns: Columns, run: Run) -> None:
    """Start loading a short run, or the start of a long one."""
    # A vector that is read from the edges waits for all its lines, even those past the run.
    first, last = UNIT * run.start, neighbours_start(run) + run.room + (run.size | LANES - 1)
    for line in range(4):
        columns.words.prefetch(min(first + line * _WORDS_PER_LINE, last))
    if last - first > 3 * _WORDS_PER_LINE:
        for line in range(4, min((last - first) // _WORDS_PER_LINE + 2, _MOST_LINES)):
            columns.words.prefetch(first + line * _WORDS_PER_LINE)


@inlined
def units_of(room: int, flags: int) -> int:
    return pool.rounded((_key_words(room, flags) + 2 * room + UNIT - 1) // UNIT)


@kernel
def allocate(columns: Columns, run: Run, size: int) -> None:
    """Give a run new room for at least `size` entries. Its old room is left as it is."""
    units = units_of(max(size, _LEAST_ROOM), run.flags)
    run.start = pool.take(columns.space, units)
    run.room = min(UNIT * units // 3 if run.flags & WIDE else 4 * UNIT * units // 9, MOST)
    if columns.space.last >= END:
        raise MemoryError("the graph has too many edges")
    columns.words.stretch(UNIT * (columns.space.last + 1) + SLACK)


@kernel
def release(columns: Columns, run: Run) -> None:
    if run.room != 0:
        pool.give_back(columns.space, run.start, units_of(run.room, run.flags))
    run.start = run.size = run.room = 0
    run.flags &= ~WIDE


@noinline
def refill(columns: Columns, run: Run, source: Run, first: int, count: int, wide: int) -> None:
    """Give a run new room, with space to grow, for `count` entries of a source that may be itself.

    The run becomes wide if the source is, or if `wide` is `WIDE`.
    """
    words, keys, was_wide = columns.words, UNIT * source.start, source.flags & WIDE
    neighbours = neighbours_start(source) + first
    edges, old_start, old_units = neighbours + source.room, run.start, units_of(run.room, run.flags)
    run.flags |= was_wide | wide
    allocate(columns, run, min(count + 1, MOST))
    run.size, start = count, UNIT * run.start
    if was_wide:
        words.copy(start, words, keys + first, count)
    elif wide:
        for at in range(count):
            words[start + at] = columns.tag_groups[byte_at(words, 4 * keys + first + at)]
    else:
        move_bytes(words, 4 * start, 4 * keys + first, count)
    words.copy(neighbours_start(run), words, neighbours, count)
    words.copy(neighbours_start(run) + run.room, words, edges, count)
    if old_start != 0:
        pool.give_back(columns.space, old_start, old_units)


@inlined
def _move(columns: Columns, run: Run, to: int, first: int, count: int) -> None:
    words, keys, neighbours = columns.words, UNIT * run.start, neighbours_start(run)
    if run.flags & WIDE:
        words.copy(keys + to, words, keys + first, count)
    else:
        move_bytes(words, 4 * keys + to, 4 * keys + first, count)
    words.copy(neighbours + to, words, neighbours + first, count)
    words.copy(neighbours + run.room + to, words, neighbours + run.room + first, count)


@inlined
def set_tag(columns: Columns, run: Run, at: int, group: int, tag: int) -> None:
    if tag == NO_TAG and run.flags & WIDE == 0:
        refill(columns, run, run, 0, run.size, WIDE)
    if run.flags & WIDE:
        columns.words[UNIT * run.start + at] = group
    else:
        set_byte(columns.words, 4 * UNIT * run.start + at, tag)


@noinline
def _insert_at(columns: Columns, run: Run, at: int, key: int, edge: int, tag: int) -> None:
    wide = WIDE if tag == NO_TAG else 0
    if run.size == run.room or wide & ~run.flags:
        refill(columns, run, run, 0, run.size, wide)
    if at < run.size:
        _move(columns, run, at + 1, at, run.size - at)
    run.size += 1
    set_tag(columns, run, at, key >> 32, tag)
    columns.words[neighbours_start(run) + at] = key
    columns.words[neighbours_start(run) + run.room + at] = edge


@inlined
def insert(columns: Columns, run: Run, key: int, edge: int, tag: int) -> None:
    """The run must have fewer than `MOST` entries."""
    if run.size > _SHORT or run.flags & WIDE or tag == NO_TAG:
        _insert_at(columns, run, place_of(columns, run, key, edge), key, edge, tag)
        return
    if run.size == run.room:
        refill(columns, run, run, 0, run.size, 0)
    words, tags, at = columns.words, 4 * UNIT * run.start, run.size
    neighbours, edges = neighbours_start(run), neighbours_start(run) + run.room
    while at > 0:
        its_tag, its_edge = byte_at(words, tags + at - 1), words[edges + at - 1]
        its_key = columns.tag_groups[its_tag] << 32 | words[neighbours + at - 1]
        if its_key - (its_edge < edge) < key:
            break
        set_byte(words, tags + at, its_tag)
        words[neighbours + at], words[edges + at], at = its_key, its_edge, at - 1
    set_byte(words, tags + at, tag)
    words[neighbours + at], words[edges + at] = key, edge
    run.size += 1


@inlined
def append(columns: Columns, run: Run, key: int, edge: int, tag: int) -> None:
    """As `insert`, for an entry that sorts after all the others."""
    _insert_at(columns, run, run.size, key, edge, tag)


@inlined
def remove(columns: Columns, run: Run, key: int, edge: int) -> None:
    copies, at = _count_in(columns.words, neighbours_start(run) + run.room, run.size, edge)
    if copies != 1:
        at = place_of(columns, run, key, edge)
    run.size -= 1
    if run.size - at > _SHORT or run.flags & WIDE:
        _move(columns, run, at, at + 1, run.size - at)
    else:
        words, tags, neighbours = columns.words, 4 * UNIT * run.start, neighbours_start(run)
        for to in range(at, run.size):
            set_byte(words, tags + to, byte_at(words, tags + to + 1))
            words[neighbours + to] = words[neighbours + to + 1]
            words[neighbours + run.room + to] = words[neighbours + run.room + to + 1]
    if run.size == 0:
        release(columns, run)
    elif run.room > 4 * (run.size + _LEAST_ROOM):
        refill(columns, run, run, 0, run.size, 0)
