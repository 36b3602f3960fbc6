"""Follow a node's edges that fit a variable of a view, as of its stamp.

Cost: a binary search in the node's list for each type, and then linear in the entries of that type,
whether or not they pass the variable's condition and window.
"""

from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.native.machine import INT_MAX
from fyke.store import adjacency
from fyke.store.adjacency import END, IN
from fyke.store.model import Store, exists_at
from fyke.views.verdicts import DISMISSED, note_verdict, verdict_on
from fyke.views.view import View, has_lapsed, judge, meets

ANYONE = 0
STAYS = 0  # The ways of an automaton's move that takes no edge.
FEW = 16  # How many edges to ask for first, and by what factor to ask for more.


@struct
class Link(Struct):
    """An edge, and the node at its far end."""

    node: Int32
    edge: Int32


@kernel
def groups_of(kind: int, ways: int) -> tuple[int, int]:
    """The first and the last group of a node's list that have the edges of a type, these ways."""
    return 2 * kind + (ways == BACKWARD), 2 * kind + (ways != FORWARD)


@kernel
def _is_usable(view: View, store: Store, variable: int, edge: int, kind: int) -> bool:
    if verdict_on(view.verdicts, edge) == DISMISSED or not exists_at(store, edge, view.stamp):
        return False
    if view.has_window and has_lapsed(view, store, edge, kind):
        if view.remembers:
            note_verdict(view.verdicts, edge, DISMISSED)
        return False
    if view.conditional_edges >> variable & 1 == 0:
        return True
    if view.remembers:
        return judge(view, store, edge, kind) >> variable & 1 != 0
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
    lists, entries = store.adjacency, store.adjacency.entries
    group, last_group = groups_of(kind, ways)
    # A loop is in both groups, and counts once.
    repeated = (2 * kind + IN) << 32 | node if ways == EITHER_WAY else 0
    while group <= last_group:
        at = adjacency.seek(lists, node, group, to)
        # The two ways of a type lie side by side, so all of them make one stretch.
        group = last_group if to == ANYONE else group
        last = group << 32 | (END if to == ANYONE else to)
        while adjacency.key_of(entries[at]) <= last and len(found) < most:
            entry = entries[at]
            once = adjacency.key_of(entry) != repeated
            if once and _is_usable(view, store, variable, entry.edge, kind):
                link = found.add()
                link.node, link.edge = entry.node, entry.edge
            at = adjacency.onward(lists, at + 1)
            view.scanned += 1
        group += 1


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
) -> None:
    """As `follow`, for a caller that may need only a few of a hub's edges. Their order is fixed."""
    found.clear()
    test, lists = view.edge_tests[variable], store.adjacency
    at, kind = test.names.first, -1
    while True:
        if test.names.first == test.names.stop:
            group = lists.entries[adjacency.seek(lists, node, 2 * (kind + 1), 0)].group
            if group == END:
                return
            kind = group >> 1
        elif at < test.names.stop:
            kind, at = view.symbols[at], at + 1
        else:
            return
        _follow_type(view, store, variable, kind, ways, node, to, found, most)


@kernel
def follow(
    view: View, store: Store, variable: int, ways: int, node: int, to: int, found: Vec[Link]
) -> None:
    """Fill `found` with a node's edges that fit a variable, and lead `to` a node or to `ANYONE`."""
    follow_first(view, store, variable, ways, node, to, found, INT_MAX)


@kernel
def is_linked(view: View, store: Store, variable: int, src: int, dst: int, room: Vec[Link]) -> bool:
    """Whether some edge that fits a variable leads from one node to another."""
    follow_first(view, store, variable, FORWARD, src, dst, room, 1)
    return len(room) != 0
