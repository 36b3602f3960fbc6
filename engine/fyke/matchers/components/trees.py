"""The certificate that a component holds together: a tree from its root, and another to it.

Invariant: a component has all its members in both trees, or none in either. Those of the first
build are planted at once. Any other is planted when an edge inside it is first deleted.
Cost: the edges of the nodes that are added.
"""

from fyke.matchers.components import order
from fyke.matchers.components.state import Components, enqueue, neighbours, tree_of
from fyke.native import Int32, Vec, kernel
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store

_AHEAD = 6  # Nodes.


@kernel
def is_planted(state: Components, node: int) -> bool:
    return state.outward.order[node].tag != 0


@kernel
def uproot(state: Components, node: int) -> None:
    for way in range(2):
        tree_of(state, way).parents[node] = 0
        order.remove(tree_of(state, way).order, node)


@kernel
def hang(state: Components, way: int, node: int, parent: int) -> None:
    """Add a node to a tree, and queue it for `grow`. A root is its own parent."""
    tree_of(state, way).parents[node] = parent
    order.append(tree_of(state, way).order, node)
    enqueue(state, node, 0)


@kernel
def grow(state: Components, store: Store, way: int, head: int, count: int) -> int:
    """Hang on the children of this many queued nodes, from `head` on. Return the next head."""
    queue, parents, stop = state.queue, tree_of(state, way).parents, head + count
    while head < min(stop, len(queue)):
        store.adjacency.first.prefetch(queue[min(head + 2 * _AHEAD, len(queue) - 1)].node)
        prefetch_list(store.adjacency, queue[min(head + _AHEAD, len(queue) - 1)].node)
        node = queue[head].node
        head += 1
        for at in range(neighbours(state, store, node, way)):
            child = state.links[at].node
            if parents[child] == 0 and state.roots[child] == state.roots[node]:
                hang(state, way, child, node)
    return head


@kernel
def plant(state: Components, store: Store, root: int) -> None:
    for way in range(2):
        state.queue.clear()
        hang(state, way, root, root)
        grow(state, store, way, 0, len(state.roots))


@kernel
def graft(state: Components, store: Store, nodes: Vec[Int32], first: int) -> None:
    """Add the nodes from this place on, which have just joined a planted component."""
    for way in range(2):
        parents = tree_of(state, way).parents
        for index in range(first, len(nodes)):
            node = nodes[index]
            for at in range(neighbours(state, store, node, 1 - way) if parents[node] == 0 else 0):
                parent = state.links[at].node
                if parents[parent] != 0 and state.roots[parent] == state.roots[node]:
                    state.queue.clear()
                    hang(state, way, node, parent)
                    grow(state, store, way, 0, len(state.roots))
                    break
