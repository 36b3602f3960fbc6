"""Apply a step's insertions: keep the components in order, and merge those on a new cycle.

An edge that leads back in the order is searched from at both ends, within the range that it spans.
The forward search takes its lowest component next and the backward one its highest, and they stop
when those two pass each other. So a giant component that both reach is never looked into.
Invariant: only edges that already follow the order are searched. The step's others wait their turn.
Cost: about twice the edges of the cheaper search, and those of the components that are renamed.
Papers: IncSCC+, section 5.3, Figure 7, with the ordered search of Haeupler, Kavitha, Mathew, Sen
and Tarjan, "Incremental Cycle Detection, Topological Ordering, and Strong Component Maintenance".
"""

from fyke.matchers.components import order
from fyke.matchers.components.state import (
    AGAINST,
    ALONG,
    Components,
    Frontier,
    join,
    neighbours,
    outranks,
    stable_hash,
)
from fyke.matchers.components.trees import detach, extend_trees, has_trees
from fyke.matchers.pairs import SECOND
from fyke.matchers.stepwise import WORK_PER_NODE, is_overspent
from fyke.native import heap, kernel
from fyke.store.model import Store

# Values of `Components.flags`, in which bit 0 or 1 says that one of the searches found a root.
_FOUND_BY_BOTH, _ON_CYCLE = 3, 4
_AHEAD = 8  # Edges.


@kernel
def _frontier_of(state: Components, way: int) -> Frontier:
    return state.backward if way else state.forward


@kernel
def _rank(state: Components, root: int, way: int) -> int:
    """Return a root's rank, negated if need be so that ranks rise in the search's direction."""
    return -state.ranks[root].tag if way else state.ranks[root].tag


@kernel
def _find(state: Components, root: int, way: int) -> None:
    if state.flags[root] >> way & 1 == 0:
        state.flags[root] |= 1 << way
        heap.push(_frontier_of(state, way).waiting, _rank(state, root, way), root)


@kernel
def _work_with_next(state: Components, store: Store, way: int) -> int:
    frontier = _frontier_of(state, way)
    root = frontier.waiting[0].item
    return frontier.work + WORK_PER_NODE * state.members[root].size + store.degrees[root]


@kernel
def _expand(state: Components, store: Store, way: int, last: int) -> None:
    """Find the neighbours of the nearest waiting component that rank no later than `last`."""
    frontier, work = _frontier_of(state, way), state.progress.work
    rank, root = heap.pop(frontier.waiting)
    frontier.expanded.push(root)
    node = root
    for _ in range(state.members[root].size):
        for at in range(neighbours(state, store, node, way)):
            other = state.roots[state.links[at].node]
            if other != root and rank < _rank(state, other, way) <= _rank(state, last, way):
                frontier.arcs.push(root << 32 | other)
                _find(state, other, way)
        node = state.members[node].next
    frontier.work += state.progress.work - work


@kernel
def _note_if_on_cycle(state: Components, root: int, known: bool) -> None:
    if state.flags[root] & _ON_CYCLE == 0 and (known or state.flags[root] == _FOUND_BY_BOTH):
        state.flags[root] |= _ON_CYCLE
        state.cycle.push(root)


@kernel
def _list_cycle(state: Components) -> None:
    """List the components that both searches found, and those on either search's way to them."""
    state.cycle.clear()
    for way in range(2):
        arcs = _frontier_of(state, way).arcs
        while len(arcs) > 0:
            arc = arcs.pop()
            _note_if_on_cycle(state, arc & SECOND, False)
            _note_if_on_cycle(state, arc >> 32, state.flags[arc & SECOND] & _ON_CYCLE != 0)


@kernel
def _merge(state: Components, store: Store) -> int:
    """Make one component of the cycle's, and return its root."""
    cycle, first_moved = state.cycle, len(state.moved)
    root, least = cycle[0], stable_hash(store, cycle[0])
    for at in range(1, len(cycle)):
        node_hash = stable_hash(store, cycle[at])
        if outranks(store, cycle[at], node_hash, root, least):
            root, least = cycle[at], node_hash
    for at in range(len(cycle)):
        node = cycle[at]
        for _ in range(state.members[node].size if node != root else 0):
            following = state.members[node].next
            detach(state, node)
            join(state, node, root)
            state.moved.push(node)
            node = following
    state.resized.push(root)
    state.progress.work += len(state.moved) - first_moved
    if has_trees(state, root):
        extend_trees(state, store, state.moved, first_moved)
    return root


@kernel
def _unrank(state: Components, root: int, anchor: int) -> int:
    """Remove a root from the order. Return the anchor, or its predecessor if it was removed."""
    anchor = state.ranks[root].before if root == anchor else anchor
    order.remove(state.ranks, root)
    return anchor


@kernel
def _rank_after(state: Components, root: int, anchor: int) -> int:
    order.insert_after(state.ranks, anchor, root)
    return root


@kernel
def _reorder(state: Components, store: Store, anchor: int) -> None:
    """Rank after the anchor: the backward search's components, the cycle, the forward search's."""
    ahead, behind = state.forward.expanded, state.backward.expanded
    for way in range(2):
        for at in range(len(_frontier_of(state, way).expanded)):
            anchor = _unrank(state, _frontier_of(state, way).expanded[at], anchor)
    for at in range(len(state.cycle)):
        anchor = _unrank(state, state.cycle[at], anchor)
    for at in range(len(behind) - 1, -1, -1):
        if state.flags[behind[at]] & _ON_CYCLE == 0:
            anchor = _rank_after(state, behind[at], anchor)
    if len(state.cycle) > 0:
        anchor = _rank_after(state, _merge(state, store), anchor)
    for at in range(len(ahead)):
        if state.flags[ahead[at]] & _ON_CYCLE == 0:
            anchor = _rank_after(state, ahead[at], anchor)


@kernel
def _take_back_edge(state: Components, store: Store, source: int, target: int) -> None:
    """Apply an edge between two roots that leads backward in the order."""
    ahead, behind = state.forward.waiting, state.backward.waiting
    anchor = state.ranks[target].before
    _find(state, target, ALONG)
    _find(state, source, AGAINST)
    while len(ahead) > 0 and len(behind) > 0 and ahead[0].key < -behind[0].key:
        if _work_with_next(state, store, ALONG) <= _work_with_next(state, store, AGAINST):
            anchor = ahead[0].item
            _expand(state, store, ALONG, source)
        else:
            _expand(state, store, AGAINST, target)
    if len(behind) > 0 and -behind[0].key > state.ranks[anchor].tag:
        anchor = behind[0].item
    _list_cycle(state)
    _reorder(state, store, anchor)
    for way in range(2):
        frontier = _frontier_of(state, way)
        frontier.work = 0
        while len(frontier.expanded) > 0:
            state.flags[frontier.expanded.pop()] = 0
        while len(frontier.waiting) > 0:
            state.flags[frontier.waiting.pop().item] = 0


@kernel
def take_insertions(state: Components, store: Store) -> bool:
    """Apply the step's insertions. Return False if the repair must be abandoned."""
    edges = state.progress.step.edges
    for at in range(len(edges)):
        later = edges[min(at + _AHEAD, len(edges) - 1)]
        state.roots.prefetch(later.src)
        state.roots.prefetch(later.dst)
        source, target = state.roots[edges[at].src], state.roots[edges[at].dst]
        if edges[at].diff > 0 and state.ranks[target].tag < state.ranks[source].tag:
            if is_overspent(state.progress):
                return False
            _take_back_edge(state, store, source, target)
    return True
