"""A view's filtered lists: for a few nodes, copies of only those edges that a scan wants.

The store's list of a node also has edges that have expired, that fail a condition, or that lead the
other way. A node whose scans read mostly such edges gets a filtered list for each kind of scan.
`fyke.views.filtering` builds them, and keeps them up with the log.

Layout: adjacency lists by number. Their entries are in the store's order, unless the scan is for
the edges to one neighbour: group and neighbour then change places. A node's lists form a chain.
Invariant: a list has exactly the wanted edges as of the stamps `low` and `high` together, slow
conditions aside. Those that are gone as of `high` are in `leaving` too, since the store may free
them before the next step.
"""

from fyke.native import Byte, Int32, Struct, Vec, intmap, kernel, struct
from fyke.native.intmap import IntMap
from fyke.store import adjacency
from fyke.store.adjacency import IN, OUT, Adjacency

ANY_FAR_END = 0  # Otherwise a list's `far` is one more than a node variable.

# A scan may read this many entries in vain, and `WASTE_PER_EDGE` for each edge that it finds.
FREE_WASTE = 32
WASTE_PER_EDGE = 3


@struct
class Filter(Struct):
    """What one list holds of its node's edges."""

    variable: Byte
    ways: Byte
    far: Byte
    by_neighbour: bool
    next: Int32
    lease: int  # In a chain's first: how many more changes to the node's edges it will follow.


@struct
class Leaving(Struct):
    src: Int32
    dst: Int32
    type: Int32
    edge: Int32


@struct
class FilteredLists(Struct):
    # The nodes that have lists. At zero the rest is void, so whatever alters a list for a reader
    # sets this to zero meanwhile: a budget may stop the reader, and must leave the view whole.
    count: int
    low: int
    high: int
    is_off: bool
    free_waste: int
    waste: int  # The waste that has not yet paid for a list.
    far_variables: int  # The node variables that some list has tested its far ends for.

    first: IntMap  # From a node to its chain.
    filters: Vec[Filter]
    unused: Vec[Int32]
    lists: Adjacency
    leaving: Vec[Leaving]

    def turn_off(self) -> None:
        """Keep no lists, since the view is to move without being told of the changes between."""
        self.is_off, self.count, self.far_variables = True, 0, 0
        self.lists.entries.free()


@kernel
def variable_of(far: int) -> int:
    """The node variable that a list's `far` names, as a mask. `ANY_FAR_END` names none."""
    return 1 << far >> 1


@kernel
def find(
    filtered: FilteredLists, node: int, variable: int, ways: int, far: int, by_neighbour: bool
) -> int:
    """The number of such a list, or zero."""
    number = intmap.get(filtered.first, node)
    while number != 0:
        spec = filtered.filters[number]
        is_alike = spec.variable == variable and spec.ways == ways and spec.far == far
        if is_alike and spec.by_neighbour == by_neighbour:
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
    """Put an empty list first in a node's chain. The caller fills in its filter."""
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
def put(
    filtered: FilteredLists, number: int, group: int, neighbour: int, edge: int, wanted: bool
) -> None:
    """See that a list has an entry, or that it does not."""
    if filtered.filters[number].by_neighbour:
        group, neighbour = neighbour, group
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
                put(filtered, number, 2 * gone.type + direction, far, gone.edge, False)
                number = filtered.filters[number].next
    filtered.count = count
