"""List a node's links: its edges that fit one variable of a view, each with its far end.

`follow` returns records, and `gather` returns columns that vector instructions can search. What
one call of `gather` appends is sorted if it is longer than `UNSORTED`.
Cost: a binary search in the node's list for each type, and then linear in the entries of that type.
Where most entries are of no use, a filtered list takes over, and only the edges found cost time.
"""

from fyke import limits
from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.native import Int32, Struct, Vec, inlined, kernel, noinline, shared, struct
from fyke.native.machine import INT_MAX, checkpoint
from fyke.native.slices import SLACK, UNSORTED, merge_runs
from fyke.store import adjacency, runs
from fyke.store.adjacency import IN
from fyke.store.model import Store, exists_at
from fyke.store.runs import END
from fyke.views.filtered import (
    ANY_FAR_END,
    BY_NEIGHBOUR,
    BY_TYPE,
    find,
    remove_leaving,
    variable_of,
)
from fyke.views.filtering import is_covered, note_scan
from fyke.views.view import (
    FITS_NONE,
    View,
    cache_result,
    cached_result,
    fits_cached,
    has_expired,
    is_seen,
    meets,
)

ANYONE = 0
STAYS = 0  # The ways of an automaton's move that takes no edge.
FEW = 16  # How many edges to ask for first, and the factor by which to ask for more.

# Work is counted in edges looked at. Finding a node's edges costs about this many.
WORK_PER_SCAN = 8
_WORK_PER_CHECKPOINT = limits.WORK_PER_SLICE


@struct
class Link(Struct):
    """An edge, and the node at its far end."""

    node: Int32
    edge: Int32


@kernel
def groups_of(kind: int, ways: int) -> tuple[int, int]:
    """Return the first and last group of a node's list for a type's edges in these directions."""
    return 2 * kind + (ways == BACKWARD), 2 * kind + (ways != FORWARD)


@kernel
def is_usable(view: View, store: Store, variable: int, edge: int, kind: int) -> bool:
    if cached_result(view.predicates, edge) == FITS_NONE or not exists_at(store, edge, view.stamp):
        return False
    if view.has_window and has_expired(view, store, edge, kind):
        if view.caches_predicates:
            cache_result(view.predicates, edge, FITS_NONE)
        return False
    return view.conditional_edges >> variable & 1 == 0 or passes_condition(
        view, store, variable, edge, kind
    )


@kernel
def passes_condition(view: View, store: Store, variable: int, edge: int, kind: int) -> bool:
    if view.caches_predicates:
        return fits_cached(view, store, edge, kind) >> variable & 1 != 0
    return meets(view, store, view.edge_tests[variable].condition, edge)


@kernel
def _follow_type(
    view: View,
    store: Store,
    variable: int,
    kind: int,
    ways: int,
    node: int,
    to: int,
    found: Vec[Link],
    most: int,
) -> None:
    lists, columns = store.adjacency, store.adjacency.columns
    group, last_group = groups_of(kind, ways)
    is_plain = not view.has_window and view.conditional_edges >> variable & 1 == 0
    while group <= last_group:
        run, at = adjacency.seek(lists, node, group, to)
        # The two directions of a type are adjacent, so one scan reads both.
        group = last_group if to == ANYONE else group
        last = group << 32 | (END if to == ANYONE else to)
        while len(found) < most and runs.key_at(columns, run, at) <= last:
            start, stop = runs.neighbours_start(run), runs.end_of(columns, run, at, last)
            view.scanned -= at
            while at < stop and len(found) < most:
                far, edge = columns.words[start + at], columns.words[start + run.room + at]
                # A loop is in both groups, and counts once.
                is_new = (
                    far != node or ways != EITHER_WAY or runs.group_at(columns, run, at) & 1 != IN
                )
                if is_plain:
                    is_new &= exists_at(store, edge, view.stamp)
                if is_new and (is_plain or is_usable(view, store, variable, edge, kind)):
                    link = found.add()
                    link.node, link.edge = far, edge
                at += 1
            view.scanned += at
            run, at = adjacency.onward(lists, run, at - 1)
        group += 1


@kernel
def _follow_in_store(
    view: View,
    store: Store,
    variable: int,
    ways: int,
    node: int,
    to: int,
    found: Vec[Link],
    most: int,
) -> None:
    test, lists = view.edge_tests[variable], store.adjacency
    at, kind = test.names.first, -1
    while len(found) < most:
        if test.names.first == test.names.stop:
            run, place = adjacency.seek(lists, node, 2 * (kind + 1), 0)
            group = adjacency.key_at(lists, run, place) >> 32
            if group == END:
                return
            kind = group >> 1
            view.scanned += 1
        elif at < test.names.stop:
            kind, at = view.symbols[at], at + 1
        else:
            return
        _follow_type(view, store, variable, kind, ways, node, to, found, most)


@noinline
def filtered_list(view: View, node: int, variable: int, ways: int, far: int, order: int) -> int:
    """Return the number of the filtered list that can answer this scan, or zero."""
    filtered = view.filtered
    if filtered.count == 0 or not is_covered(view):
        return 0
    return find(filtered, node, variable, ways, far, order)


@shared
def _follow_filtered(
    view: View, store: Store, number: int, to: int, found: Vec[Link], most: int
) -> None:
    filtered, lists = view.filtered, view.filtered.lists
    variable, is_exact = filtered.filters[number].variable, filtered.low == filtered.high
    is_slow = view.slow_edges >> variable & 1 != 0
    if is_exact:
        remove_leaving(filtered)
    (run, at), last = adjacency.seek(lists, number, to, 0), END - 1 if to == ANYONE else to
    while adjacency.key_at(lists, run, at) >> 32 <= last and len(found) < most:
        first, second, edge = adjacency.read(lists, run, at)
        group, far = (first, second) if to == ANYONE else (second, first)
        is_there = is_exact or is_seen(view, store, edge, group >> 1)
        if is_there and (not is_slow or passes_condition(view, store, variable, edge, group >> 1)):
            link = found.add()
            link.node, link.edge = far, edge
        run, at = adjacency.onward(lists, run, at)
        view.scanned += 1


@kernel
def follow_first(
    view: View,
    store: Store,
    variable: int,
    ways: int,
    node: int,
    to: int,
    found: Vec[Link],
    most: int,
) -> int:
    """Like `follow`, but stop after `most` edges. Edges always come in the same order."""
    found.clear()
    before, number, order = view.scanned, 0, BY_TYPE if to == ANYONE else BY_NEIGHBOUR
    if view.filtered.count != 0:
        number = filtered_list(view, node, variable, ways, ANY_FAR_END, order)
    if number != 0:
        _follow_filtered(view, store, number, to, found, most)
    else:
        _follow_in_store(view, store, variable, ways, node, to, found, most)
        read = view.scanned - before
        note_scan(view, store, node, variable, ways, ANY_FAR_END, order, read, len(found))
    work = WORK_PER_SCAN + view.scanned - before
    view.work += work
    # Work that cannot pause, such as the repair of one step, spends most of its time here.
    if view.work > view.next_checkpoint:
        view.next_checkpoint = view.work + _WORK_PER_CHECKPOINT
        checkpoint()
    return work


@kernel
def follow(
    view: View, store: Store, variable: int, ways: int, node: int, to: int, found: Vec[Link]
) -> int:
    """Fill `found` with a node's edges that fit a variable, and return the work that this took.

    `to` is the node that the edges must lead to, or `ANYONE`.
    """
    return follow_first(view, store, variable, ways, node, to, found, INT_MAX)


@kernel
def follow_toward(
    view: View, store: Store, variable: int, ways: int, node: int, far: int, found: Vec[Link]
) -> None:
    """Like `follow`, but edges whose far ends fail the variable `far - 1` may be left out.

    The view must be one that moves one change at a time.
    """
    number = 0
    if view.filtered.far_variables & variable_of(far) != 0:
        number = filtered_list(view, node, variable, ways, far, BY_TYPE)
    if number != 0:
        found.clear()
        _follow_filtered(view, store, number, ANYONE, found, INT_MAX)
    else:
        follow(view, store, variable, ways, node, ANYONE, found)


@kernel
def is_linked(view: View, store: Store, variable: int, src: int, dst: int, room: Vec[Link]) -> bool:
    """Whether some edge that fits a variable leads from one node to another."""
    follow_first(view, store, variable, FORWARD, src, dst, room, 1)
    return len(room) != 0


@struct
class Neighbours(Struct):
    nodes: Vec[Int32]
    edges: Vec[Int32]
    used: int

    # Scratch space.
    links: Vec[Link]
    keys: Vec[int]
    spare: Vec[int]


@kernel
def reserve(found: Neighbours, count: int) -> None:
    """Make room for `count` more entries after those in use."""
    if found.used + count + SLACK > len(found.nodes):
        found.nodes.resize(found.used + count + SLACK)
        found.edges.resize(len(found.nodes))


@kernel
def groups_for(view: View, variable: int, ways: int) -> tuple[int, int]:
    """Return the first and last group of a node's list that may have edges for a variable."""
    names = view.edge_tests[variable].names
    if names.stop - names.first != 1:
        return 0, END - 1
    return groups_of(view.symbols[names.first], ways)


@kernel
def rough_count(view: View, store: Store, variable: int, ways: int, node: int, far: int) -> int:
    """Estimate how many such edges a hub has. Return zero for a node that has few."""
    if not adjacency.is_hub(store.adjacency, node):
        return 0
    number = filtered_list(view, node, variable, ways, far, BY_TYPE)
    number = number or filtered_list(view, node, variable, ways, ANY_FAR_END, BY_TYPE)
    if number != 0:
        lists = view.filtered.lists
        is_long = adjacency.is_hub(lists, number)
        return adjacency.rough_count(lists, number, 0, END - 1) if is_long else 0
    first, last = groups_for(view, variable, ways)
    return adjacency.rough_count(store.adjacency, node, first, last)


@noinline
def _gather_any(
    view: View,
    store: Store,
    variable: int,
    ways: int,
    node: int,
    far: int,
    but: int,
    found: Neighbours,
) -> None:
    links, keys = found.links, found.keys
    follow_toward(view, store, variable, ways, node, far, links)
    keys.clear()
    for at in range(len(links)):
        if links[at].edge != but:
            keys.push(links[at].node << 32 | links[at].edge)
    if len(keys) > UNSORTED:
        merge_runs(keys, found.spare)
    reserve(found, len(keys))
    for at in range(len(keys)):
        found.nodes[found.used + at], found.edges[found.used + at] = keys[at] >> 32, keys[at]
    found.used += len(keys)


@inlined
def gather(
    view: View,
    store: Store,
    variable: int,
    ways: int,
    node: int,
    far: int,
    but: int,
    found: Neighbours,
) -> None:
    """Append the edges that `follow_toward` finds, except the edge `but`, with their far ends."""
    lists = store.adjacency
    if view.plain_edges >> variable & 1 == 0 or adjacency.is_hub(lists, node):
        _gather_any(view, store, variable, ways, node, far, but, found)
        return
    reserve(found, lists.first[node].size)
    first, last = groups_for(view, variable, ways)
    repeated = (first + IN) << 32 | node if ways == EITHER_WAY else 0  # A loop is in both groups.
    (run, at), used, stamp = adjacency.seek(lists, node, first, 0), found.used, view.stamp
    while adjacency.key_at(lists, run, at) >> 32 <= last:
        _, neighbour, edge = adjacency.read(lists, run, at)
        found.nodes[used], found.edges[used] = neighbour, edge
        is_wanted = (edge != but) & (adjacency.key_at(lists, run, at) != repeated)
        used += exists_at(store, edge, stamp) & is_wanted
        at += 1
    if used - found.used > UNSORTED and first != last:
        _gather_any(view, store, variable, ways, node, far, but, found)
    else:
        found.used = used
