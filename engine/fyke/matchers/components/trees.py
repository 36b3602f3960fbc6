"""Keep the proof that a component is connected: a spanning tree from its root, and another to it.

Invariant: a component has all its members in both trees, or none in either. The first build makes
trees at once. Any later component gets them when an edge inside it is first deleted.
Deleting a tree edge makes its child an orphan, which searches back for any node that precedes it in
the tree's order. Orphans are taken in that order, so such a node is still attached to the root. If
there is none, the nodes that the search found have no way in, and leave the component.
Cost: nothing for an edge in neither tree, and otherwise the search, which is short unless the only
way round is long (on a ring, `detours` defers such deletions). A split costs the edges of the part
without the root. The root is chosen by hash, so it is seldom in a part that is small.
"""

from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.components import order, tarjan
from fyke.matchers.components.state import ALONG, Components, Tree, enqueue, neighbours, tree_of
from fyke.matchers.components.tarjan import Tarjan
from fyke.matchers.stepwise import is_overspent
from fyke.native import Int32, Vec, heap, kernel
from fyke.native.machine import INT_MAX
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store
from fyke.views.links import ANYONE, FEW, follow_first, is_linked

_NODES_AHEAD, _EDGES_AHEAD = 6, 8  # How far ahead to prefetch.


@kernel
def has_trees(state: Components, node: int) -> bool:
    return state.outward.order[node].tag != 0


@kernel
def detach(state: Components, node: int) -> None:
    for way in range(2):
        tree_of(state, way).parents[node] = 0
        order.remove(tree_of(state, way).order, node)


@kernel
def attach(state: Components, way: int, node: int, parent: int) -> None:
    """Add a node to a tree, and queue it for `grow`. A root is its own parent."""
    tree_of(state, way).parents[node] = parent
    order.append(tree_of(state, way).order, node)
    enqueue(state, node, 0)


@kernel
def grow(state: Components, store: Store, way: int, head: int, count: int) -> int:
    """Attach the children of `count` queued nodes, from `head` on. Return the next head."""
    queue, parents, stop = state.queue, tree_of(state, way).parents, head + count
    while head < min(stop, len(queue)):
        store.adjacency.first.prefetch(queue[min(head + 2 * _NODES_AHEAD, len(queue) - 1)].node)
        prefetch_list(store.adjacency, queue[min(head + _NODES_AHEAD, len(queue) - 1)].node)
        node = queue[head].node
        head += 1
        for at in range(neighbours(state, store, node, way)):
            child = state.links[at].node
            if parents[child] == 0 and state.roots[child] == state.roots[node]:
                attach(state, way, child, node)
    return head


@kernel
def build_trees(state: Components, store: Store, root: int) -> None:
    for way in range(2):
        state.queue.clear()
        attach(state, way, root, root)
        grow(state, store, way, 0, len(state.roots))


@kernel
def extend_trees(state: Components, store: Store, nodes: Vec[Int32], first: int) -> None:
    """Attach the nodes from index `first` on, which have just joined a component with trees."""
    for way in range(2):
        parents = tree_of(state, way).parents
        for index in range(first, len(nodes)):
            node = nodes[index]
            for at in range(neighbours(state, store, node, 1 - way) if parents[node] == 0 else 0):
                parent = state.links[at].node
                if parents[parent] != 0 and state.roots[parent] == state.roots[node]:
                    state.queue.clear()
                    attach(state, way, node, parent)
                    grow(state, store, way, 0, len(state.roots))
                    break


@kernel
def _orphan(state: Components, tree: Tree, node: int) -> None:
    tree.parents[node] = 0
    heap.push(state.orphans, tree.order[node].tag, node)


@kernel
def _reorder_orphans(state: Components, tree: Tree) -> None:
    """Queue the orphans under their new tags."""
    count = len(state.orphans)
    state.progress.work += count
    for at in range(count):
        state.queue.add().node = state.orphans[at].item
    state.orphans.clear()
    for _ in range(count):
        node = state.queue.pop().node
        heap.push(state.orphans, tree.order[node].tag, node)


@kernel
def _reattach(state: Components, tree: Tree, parent: int, place: int) -> None:
    """Attach the orphan to `parent` by the walk that the search found through this queue index."""
    orphan, retagged = state.queue[0].node, False
    while place != 0:
        node, place = state.queue[place].node, state.queue[place].earlier
        tree.parents[node], parent = parent, node
        order.remove(tree.order, node)
        retagged |= order.insert_after(tree.order, tree.order[orphan].before, node)
    tree.parents[orphan] = parent
    if retagged:
        _reorder_orphans(state, tree)


@kernel
def _find_parent(state: Components, store: Store, way: int, orphan: int) -> bool:
    """Reattach an orphan. If that fails, leave in the queue all the members that lead to it."""
    tree, queue, root, head = tree_of(state, way), state.queue, state.roots[orphan], 0
    links, ways = state.links, BACKWARD if way == ALONG else FORWARD
    enqueue(state, orphan, 0)
    state.places[orphan] = 1
    while head < len(queue) and not is_overspent(state.progress):
        at = most = 0
        while at == most:
            most, near = FEW * max(most, 1), queue[head].node
            state.progress.work += follow_first(
                state.view, store, 0, ways, near, ANYONE, links, most
            )
            while at < len(links):
                tree.order.prefetch(links[min(at + _EDGES_AHEAD, len(links) - 1)].node)
                node, at = links[at].node, at + 1
                if state.roots[node] == root and state.places[node] == 0:
                    if tree.order[node].tag < tree.order[orphan].tag:
                        _reattach(state, tree, node, head)
                        return True
                    enqueue(state, node, head)
                    state.places[node] = len(queue)
        head += 1
    return False


@kernel
def _split_off(state: Components, search: Tarjan, store: Store, way: int) -> None:
    """Make components of the nodes in the queue."""
    tree, queue, members = tree_of(state, way), state.queue, state.members
    root = state.roots[queue[0].node]
    for index in range(len(queue)):
        node = queue[index].node
        for at in range(neighbours(state, store, node, way)):
            child = state.links[at].node
            if tree.parents[child] == node and state.places[child] == 0:
                _orphan(state, tree, child)
        detach(state, node)
        members[members[node].previous].next = members[node].next
        members[members[node].next].previous = members[node].previous
        state.moved.push(node)
    members[root].size -= len(queue)
    state.resized.push(root)
    tarjan.begin(search, len(queue))
    tarjan.copy_edges(search, state, store, INT_MAX)
    tarjan.explore(search, INT_MAX)
    # What the root cannot reach comes before it, and what cannot reach the root comes after.
    tarjan.install(search, state, store, state.ranks[root].before if way == ALONG else root)


@kernel
def _find_orphans(state: Components, store: Store, way: int) -> None:
    """Queue the children of deleted tree edges. Each looks only once for a parallel edge."""
    tree, edges = tree_of(state, way), state.progress.step.edges
    state.queue.clear()
    for at in range(len(edges)):
        edge, later = edges[at], edges[min(at + _EDGES_AHEAD, len(edges) - 1)]
        tree.parents.prefetch(later.dst if way == ALONG else later.src)
        parent, child = (edge.src, edge.dst) if way == ALONG else (edge.dst, edge.src)
        if edge.fits != 0 and edge.diff < 0 and tree.parents[child] == parent and child != parent:
            tree.parents[child] = 0
            enqueue(state, child, parent)
    for at in range(len(state.queue)):
        child, parent = state.queue[at].node, state.queue[at].earlier
        src, dst = (parent, child) if way == ALONG else (child, parent)
        if is_linked(state.view, store, 0, src, dst, state.links):
            tree.parents[child] = parent
        else:
            _orphan(state, tree, child)


@kernel
def take_deletions(state: Components, search: Tarjan, store: Store) -> bool:
    """Apply the step's deletions to the trees. Return False if the repair must be abandoned."""
    for way in range(2):
        tree = tree_of(state, way)
        state.orphans.clear()
        _find_orphans(state, store, way)
        while len(state.orphans) > 0:
            _, node = heap.pop(state.orphans)
            if tree.parents[node] != 0 or tree.order[node].tag == 0:
                continue  # The node was reattached along with another orphan, or split off.
            state.queue.clear()
            if not _find_parent(state, store, way, node) and not is_overspent(state.progress):
                _split_off(state, search, store, way)
            for at in range(len(state.queue)):
                state.places[state.queue[at].node] = 0
            if is_overspent(state.progress):
                return False
    return True
