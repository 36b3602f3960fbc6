"""List what one step changes in a view, for the matchers that repair a whole step at once.

The store has already consolidated the step, so it has at most one change for each element.
Cost: linear in the step.
"""

from fyke.native import Int32, Struct, UInt32, Vec, kernel, struct
from fyke.store.model import Store, change_bit, phase_of
from fyke.views.filtering import cover
from fyke.views.view import View, edge_fits, edges_of, node_altered, node_fits

_AHEAD = 16  # Changes.


@struct
class ChangedEdge(Struct):
    src: Int32
    dst: Int32
    fits: int  # The tests that the edge now passes (`diff` is 1), or no longer passes (-1).
    diff: int


@struct
class ChangedNode(Struct):
    node: Int32
    old: UInt32  # The tests that the node passes before the step, and after it.
    new: UInt32


@struct
class Step(Struct):
    before: int  # The stamps at the start and at the end of the step.
    after: int
    edges: Vec[ChangedEdge]
    nodes: Vec[ChangedNode]


@kernel
def measure_step(view: View, store: Store, before: int, stop: int) -> tuple[int, int]:
    """Return the stamp at which the next step ends, and how many of its changes the view may see.

    The expiries that a step's clock causes count as a separate step, so that their rows can be told
    apart. Afterwards the view can follow edges as of either end of the step.
    """
    after, count = before, 0
    while after < stop and phase_of(store.log[after]) == phase_of(store.log[before]):
        later = store.log[min(after + _AHEAD, stop - 1)]
        store.edges.prefetch(max(later.added, later.removed))
        record = store.log[after]
        old, new = edges_of(view, store, record)
        count += record.node | old | new != 0 and change_bit(record) & view.change_mask != 0
        after += 1
    cover(view, store, before, after)
    return after, count


@kernel
def _add_edge(step: Step, store: Store, edge: int, fits: int, diff: int) -> None:
    if fits != 0:
        changed = step.edges.add()
        changed.src, changed.dst = store.edges[edge].src, store.edges[edge].dst
        changed.fits, changed.diff = fits, diff


@kernel
def read_step(view: View, store: Store, step: Step) -> None:
    """List a step's changes, and leave the view at the end of the step."""
    step.edges.clear()
    step.nodes.clear()
    for index in range(step.before, step.after):
        later = store.log[min(index + _AHEAD, step.after - 1)]
        store.edges.prefetch(max(later.added, later.removed))
        record = store.log[index]
        if record.node != 0:
            changed = step.nodes.add()
            view.stamp = step.before
            changed.node, changed.old = record.node, node_fits(view, store, record.node)
            view.stamp = step.after
            changed.new = node_fits(view, store, record.node)
            continue
        removed, added = edges_of(view, store, record)
        old, new = edge_fits(view, store, removed), edge_fits(view, store, added)
        before, after = store.edges[removed], store.edges[added]
        kept = old & new if before.src == after.src and before.dst == after.dst else 0
        _add_edge(step, store, added, new ^ kept, 1)
        _add_edge(step, store, removed, old ^ kept, -1)
    view.stamp = step.after


@kernel
def altered_in_step(view: View, store: Store, step: Step, node: int) -> int:
    """Return the variables for which the step alters a returned value of this node."""
    stamp = store.nodes[node].changed
    while stamp > step.after:
        stamp = store.log[stamp - 1].earlier
    return node_altered(view, store, store.log[stamp - 1]) if stamp > step.before else 0
