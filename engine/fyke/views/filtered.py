"""A view's filtered lists: for a few nodes, copies of only those edges that a scan wants.

A node's list in the store also has edges that have expired, fail a condition, or lead the other
way. A node whose scans read mostly such edges gets a filtered list for each kind of scan. This
module holds the lists, and `fyke.views.filtering` builds and updates them.

Layout: numbered adjacency lists, chained by node. Entries are in the store's order, except that a
list by neighbour swaps each entry's group and neighbour, and one by time puts the time there.
Invariant: a list has exactly the edges that pass its filter (slow conditions aside) as of either of
the stamps `low` and `high`. Edges that are gone as of `high` are also copied to `leaving`, since
the store may free them before the next step.
"""

from fyke.native import Byte, Int32, Struct, Vec, intmap, kernel, struct
from fyke.native.intmap import IntMap
from fyke.store import adjacency
from fyke.store.adjacency import IN, OUT, Adjacency

ANY_FAR_END = 0  # Otherwise a list's `far` is one more than a node variable.
BY_TYPE, BY_NEIGHBOUR, BY_TIME = range(3)  # The orders of a list.
MOST_TIME = 1 << 59  # A list by time does not tell larger times apart, of either sign.
_TIME_BITS = 30  # Those that take the neighbour's place.

# A scan may read this many entries in vain, and `WASTE_PER_EDGE` for each edge that it finds.
FREE_WASTE = 32
WASTE_PER_EDGE = 3


@struct
class Filter(Struct):
    """The description of which of its node's edges one filtered list holds."""

    variable: Byte
    ways: Byte
    far: Byte
    order: Byte
    next: Int32
    lease: int  # In a chain's first list: the edge changes left before the chain is dropped.


@struct
class Leaving(Struct):
    src: Int32
    dst: Int32
    type: Int32
    edge: Int32
    time: int


@struct
class FilteredLists(Struct):
    # The number of nodes that have lists. At zero the other fields are ignored. Code that alters a
    # list for a reader sets it to zero meanwhile, since a budget may stop the reader half-way.
    count: int
    low: int
    high: int
    is_off: bool
    free_waste: int
    waste: int  # The wasted reads that have not yet paid for a list.
    far_variables: int  # The node variables that some list has tested its far ends for.

    first: IntMap  # From a node to the first list of its chain.
    filters: Vec[Filter]
    unused: Vec[Int32]
    lists: Adjacency
    leaving: Vec[Leaving]

    def turn_off(self) -> None:
        """Drop all lists and build none, because the view will skip part of the log."""
        self.is_off, self.count, self.far_variables = True, 0, 0
        self.lists.columns.words.free()


@kernel
def variable_of(far: int) -> int:
    """Return the mask of the node variable that a list's `far` names, or zero for any end."""
    return 1 << far >> 1


@kernel
def find(filtered: FilteredLists, node: int, variable: int, ways: int, far: int, order: int) -> int:
    """Return the number of the node's list that has this filter, or zero."""
    number = intmap.get(filtered.first, node)
    while number != 0:
        spec = filtered.filters[number]
        is_alike = spec.variable == variable and spec.ways == ways and spec.far == far
        if is_alike and spec.order == order:
            break
        number = spec.next
    return number


@kernel
def clear(filtered: FilteredLists) -> None:
    filtered.count = filtered.far_variables = 0
    intmap.remove_all(filtered.first)
    filtered.filters.free()
    filtered.filters.add()
    filtered.unused.free()
    filtered.leaving.free()
    adjacency.empty(filtered.lists)


@kernel
def add_list(filtered: FilteredLists, node: int) -> int:
    """Put an empty list first in a node's chain. The caller fills in the list's filter."""
    if len(filtered.unused) == 0:
        filtered.unused.push(len(filtered.filters))
        filtered.filters.add()
        filtered.lists.first.add()
    number, following = filtered.unused.pop(), intmap.get(filtered.first, node)
    if following != 0:
        intmap.remove(filtered.first, node, following)
    intmap.add(filtered.first, node, number)
    filtered.filters[number].next = following
    return number


@kernel
def drop_lists(filtered: FilteredLists, node: int) -> None:
    number = intmap.get(filtered.first, node)
    intmap.remove(filtered.first, node, number)
    filtered.count -= 1
    while number != 0:
        adjacency.clear(filtered.lists, number)
        filtered.unused.push(number)
        number = filtered.filters[number].next
    if filtered.count == 0:
        clear(filtered)
    adjacency.pack(filtered.lists)


@kernel
def place_of_time(time: int) -> tuple[int, int]:
    """Return what a list by time has in place of a group and a neighbour."""
    key = min(max(time, -MOST_TIME), MOST_TIME) + MOST_TIME
    return key >> _TIME_BITS, key & (1 << _TIME_BITS) - 1


@kernel
def put(
    filtered: FilteredLists,
    number: int,
    group: int,
    neighbour: int,
    edge: int,
    time: int,
    wanted: bool,
) -> None:
    """Insert or remove an entry, so that the list has it exactly if it is `wanted`."""
    if filtered.filters[number].order == BY_NEIGHBOUR:
        group, neighbour = neighbour, group
    elif filtered.filters[number].order == BY_TIME:
        group, neighbour = place_of_time(time)
    if adjacency.contains(filtered.lists, number, group, neighbour, edge) != wanted:
        if wanted:
            adjacency.insert(filtered.lists, number, group, neighbour, edge)
        else:
            adjacency.remove(filtered.lists, number, group, neighbour, edge)


@kernel
def remove_leaving(filtered: FilteredLists) -> None:
    count, filtered.count = filtered.count, 0
    while len(filtered.leaving) > 0:
        gone = filtered.leaving.pop()
        for direction in (OUT, IN):
            node, far = (gone.src, gone.dst) if direction == OUT else (gone.dst, gone.src)
            number = intmap.get(filtered.first, node)
            while number != 0:
                put(filtered, number, 2 * gone.type + direction, far, gone.edge, gone.time, False)
                number = filtered.filters[number].next
    filtered.count = count
