"""Copy a node's edges that fit a variable into columns, which vectors can search.

Invariant: what is copied at once is a stretch as `fyke.native.runs` wants it.
Cost: a binary search in the node's list, and then linear in its edges of the variable's types.
"""

from fyke.language.paths import EITHER_WAY
from fyke.native import Int32, Struct, Vec, inlined, kernel, noinline, struct
from fyke.native.runs import SLACK, UNSORTED, merge_runs
from fyke.store import adjacency
from fyke.store.adjacency import END, IN
from fyke.store.model import Store, exists_at
from fyke.views.filtered import ANY_FAR_END
from fyke.views.links import Link, filtered_list, follow_toward, groups_of
from fyke.views.view import View


@struct
class Neighbours(Struct):
    nodes: Vec[Int32]
    edges: Vec[Int32]
    used: int

    # Room to work in.
    links: Vec[Link]
    keys: Vec[int]
    spare: Vec[int]


@kernel
def reserve(found: Neighbours, count: int) -> None:
    """See that this many more fit after those in use."""
    if found.used + count + SLACK > len(found.nodes):
        found.nodes.resize(found.used + count + SLACK)
        found.edges.resize(len(found.nodes))


@kernel
def _groups(view: View, variable: int, ways: int) -> tuple[int, int]:
    """The first and the last group of a node's list that may have edges for a variable."""
    names = view.edge_tests[variable].names
    if names.stop - names.first != 1:
        return 0, END - 1
    return groups_of(view.symbols[names.first], ways)


@kernel
def rough_count(view: View, store: Store, variable: int, ways: int, node: int, far: int) -> int:
    """Zero if a node has few such edges, and otherwise about how many."""
    if not adjacency.is_hub(store.adjacency, node):
        return 0
    number = filtered_list(view, node, variable, ways, far, False)
    number = number or filtered_list(view, node, variable, ways, ANY_FAR_END, False)
    if number != 0:
        lists = view.filtered.lists
        is_long = adjacency.is_hub(lists, number)
        return adjacency.rough_count(lists, number, 0, END - 1) if is_long else 0
    first, last = _groups(view, variable, ways)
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
    """Append the edges that `follow_toward` finds, all `but` one, with their far ends."""
    lists, entries = store.adjacency, store.adjacency.entries
    if view.plain_edges >> variable & 1 == 0 or adjacency.is_hub(lists, node):
        _gather_any(view, store, variable, ways, node, far, but, found)
        return
    reserve(found, lists.first[node].size)
    first, last = _groups(view, variable, ways)
    repeated = (first + IN) << 32 | node if ways == EITHER_WAY else 0  # A loop is in both groups.
    at, used, stamp = adjacency.seek(lists, node, first, 0), found.used, view.stamp
    while entries[at].group <= last:
        entry = entries[at]
        found.nodes[used], found.edges[used] = entry.node, entry.edge
        is_wanted = (entry.edge != but) & (adjacency.key_of(entry) != repeated)
        used += exists_at(store, entry.edge, stamp) & is_wanted
        at += 1
    if used - found.used > UNSORTED and first != last:
        _gather_any(view, store, variable, ways, node, far, but, found)
    else:
        found.used = used
