"""The index of one pattern: the flags and counters of its candidate space, which `dcs` maintains.

A search consults the index to learn which vertices a node might stand for: those of its live pairs.
"""

from fyke.matchers.subgraph.symbi.pattern import Arc, Pattern
from fyke.native import Int32, Struct, UInt32, Vec, kernel, noinline, struct
from fyke.store.model import Store
from fyke.views.candidate_filter import CandidateFilter
from fyke.views.filtered import BY_TYPE
from fyke.views.filtering import note_scan
from fyke.views.links import Link
from fyke.views.slots import Slots, slot_of
from fyke.views.view import View

# A list that tests its far ends must follow every change of a node, which only a hub repays.
LEAST_LINKS_TO_FILTER = 512


@struct
class Flags(Struct):
    """The flags of one node's pairs, as sets of vertices, and the number of its links."""

    candidate: UInt32
    reached: UInt32
    live: UInt32
    links: UInt32


@struct
class Index(Struct):
    pattern: Pattern
    view: View
    filter: CandidateFilter  # Tests only labels, since the index must count every link.
    least_links_to_filter: int

    slots: Slots
    # By slot. Slot zero has no flags, and its counters begin each root's chain of live nodes.
    flags: Vec[Flags]
    counters: Vec[Int32]
    # While slots are an array, `live` is kept by node too, which saves the search a cache miss.
    live: Vec[UInt32]
    pending: Vec[int]
    unlinked: Vec[Int32]  # Slots that may have no link left, and can then be freed.
    links: Vec[Link]


@kernel
def counter(index: Index, slot: int, which: int) -> int:
    return index.counters[slot * index.pattern.counters + which]


@kernel
def live_vertices(index: Index, node: int) -> int:
    if node < len(index.live):
        return index.live[node]
    return index.flags[slot_of(index.slots, node)].live


@noinline
def note_unfit(index: Index, store: Store, arc: Arc, node: int, links: int, fitting: int) -> None:
    """Record that only `fitting` of a node's links along an arc fitted the arc's target."""
    test = index.view.node_tests[arc.target]
    is_tested = (
        test.names.first != test.names.stop or index.view.conditional_nodes >> arc.target & 1
    )
    if is_tested and index.view.slow_nodes >> arc.target & 1 == 0:
        far = arc.target + 1
        note_scan(index.view, store, node, arc.edge, arc.ways, far, BY_TYPE, links, fitting)
