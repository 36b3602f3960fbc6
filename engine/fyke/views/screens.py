"""Tell from a node's signature alone which of a view's node variables it might stand for.

Invariant: a node that stands for a variable in some match passes its screen. One that passes has
the labels that the variable asks for.
Cost: two loads for a node, of which the first seldom misses the cache. The screen is
set afresh when the store has a new set of labels.
"""

from fyke.native import Byte, Int32, Struct, UInt32, Vec, inlined, kernel, noinline, struct
from fyke.native.lanes import WORD_LANES, subset_lanes
from fyke.store.model import Store
from fyke.store.signatures import UNKNOWN_LABELS, with_edge
from fyke.views.view import View, label_set_fits, labels_fit


@struct
class Demand(Struct):
    """A variable needs an edge of this type to a node that fits another."""

    variable: Byte
    far: Byte
    type: Int32


@struct
class Screen(Struct):
    demands: Vec[Demand]
    may_share_edges: bool  # Whether one edge can meet several demands.
    era_plus_one: int
    by_shade: Vec[UInt32]
    needs: Vec[int]  # By variable, the bits that a signature must have.


@kernel
def _only_shade(screen: Screen, variable: int) -> int:
    """The one label set in the graph that fits a variable, or `UNKNOWN_LABELS`."""
    found = count = 0
    for shade in range(UNKNOWN_LABELS):
        if screen.by_shade[shade] >> variable & 1:
            found, count = shade, count + 1
    return found if count == 1 else UNKNOWN_LABELS


@kernel
def refresh(screen: Screen, view: View, store: Store) -> None:
    if screen.era_plus_one == store.label_generation + 1:
        return
    screen.era_plus_one, sets = store.label_generation + 1, store.label_sets.strings
    screen.by_shade.resize(UNKNOWN_LABELS)
    for shade in range(UNKNOWN_LABELS):
        is_held = shade < len(sets) and sets[shade].references != 0
        is_used = is_held or (shade == 0 and store.had_bare_node)
        screen.by_shade[shade] = label_set_fits(view, store, shade) if is_used else 0
    screen.needs.clear()
    screen.needs.resize((len(view.node_tests) + WORD_LANES - 1) & -WORD_LANES)
    for number in range(len(screen.demands) if len(sets) <= UNKNOWN_LABELS else 0):
        demand = screen.demands[number]
        shade, known = _only_shade(screen, demand.far), screen.needs[demand.variable]
        if shade != UNKNOWN_LABELS:
            more = with_edge(0 if screen.may_share_edges else known, demand.type, shade)
            screen.needs[demand.variable] = known | more


@noinline
def _ask_labels(view: View, store: Store, node: int) -> int:
    return labels_fit(view, store, node, view.stamp)


@inlined
def labelled_for(screen: Screen, view: View, store: Store, node: int) -> int:
    """The variables whose labels a node has."""
    shade = store.node_label_sets[node]
    return screen.by_shade[shade] if shade != UNKNOWN_LABELS else _ask_labels(view, store, node)


@inlined
def linked_for(screen: Screen, store: Store, node: int) -> int:
    """The variables for which a node seems to have the edges."""
    word, needs = store.signatures[node], screen.needs
    enough, at = subset_lanes(needs, 0, word), WORD_LANES
    while at < len(needs):
        enough, at = enough | subset_lanes(needs, at, word) << at, at + WORD_LANES
    return enough


@inlined
def screened(screen: Screen, view: View, store: Store, node: int) -> int:
    """The variables that a node might stand for, conditions aside."""
    return labelled_for(screen, view, store, node) & linked_for(screen, store, node)
