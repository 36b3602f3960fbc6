"""Find the components of the whole graph, or of a part that has split off, from scratch.

The edges are first copied to flat arrays, in which nodes are numbered from zero. The search then
runs on those with a stack of its own, so it can pause, and a long chain is no trouble.
Cost: linear in the nodes and their edges.
Papers: Tarjan, "Depth-First Search and Linear Graph Algorithms", 1972, with one number for each
node, as in Pearce, "A Space-Efficient Algorithm for Finding Strongly Connected Components", 2016.
"""

from fyke.matchers.components import order
from fyke.matchers.components.state import (
    ALONG,
    Components,
    join,
    neighbours,
    outranks,
    stable_hash,
    stand_alone,
)
from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store

# Components are numbered down from here as they finish, which is in reverse topological order.
_LAST = (1 << 31) - 1
_AHEAD = 6  # Nodes.


@struct
class Call(Struct):
    node: Int32
    at: Int32
    is_first: bool  # Whether the node may still be its component's first visited node.


@struct
class Leader(Struct):
    hash: int
    node: Int32
    has_rivals: bool


@struct
class Tarjan(Struct):
    # The nodes are those of `Components.queue`, or else every node in order, from node 1.
    whole: bool
    count: int
    starts: Vec[Int32]
    targets: Vec[Int32]

    # Zero, then the earliest visit that the node is known to reach, and at last its component.
    low: Vec[Int32]
    calls: Vec[Call]
    stack: Vec[Int32]
    begun: int
    visits: int
    finished: int
    leaders: Vec[Leader]


@kernel
def _node_of(search: Tarjan, state: Components, number: int) -> int:
    return number + 1 if search.whole else state.queue[number].node


@kernel
def begin(search: Tarjan, count: int) -> None:
    search.count, search.begun, search.visits, search.finished = count, 0, 0, 0
    search.targets.clear()
    search.starts.clear()
    search.starts.push(0)
    search.low.clear()
    search.low.resize(count)


@kernel
def copy_edges(search: Tarjan, state: Components, store: Store, most_work: int) -> bool:
    """Copy edges until the work passes `most_work`, and return whether all are copied."""
    while len(search.starts) <= search.count:
        if state.progress.work > most_work:
            return False
        number = len(search.starts) - 1
        later = _node_of(search, state, min(number + _AHEAD, search.count - 1))
        prefetch_list(store.adjacency, later)
        for at in range(neighbours(state, store, _node_of(search, state, number), ALONG)):
            place = state.links[at].node if search.whole else state.places[state.links[at].node]
            if place != 0:
                search.targets.push(place - 1)
        search.starts.push(len(search.targets))
    return True


@kernel
def _visit(search: Tarjan, node: int) -> None:
    search.visits += 1
    search.low[node] = search.visits
    call = search.calls.add()
    call.node, call.at, call.is_first = node, search.starts[node], True


@kernel
def _leave(search: Tarjan, node: int, is_first: bool) -> None:
    low, stack = search.low, search.stack
    if not is_first:
        stack.push(node)
        return
    while len(stack) > 0 and low[node] <= low[stack[len(stack) - 1]]:
        low[stack.pop()] = _LAST - search.finished
    low[node] = _LAST - search.finished
    search.finished += 1


@kernel
def explore(search: Tarjan, work: int) -> bool:
    """Search for about this much work, and return whether every node has its component."""
    low, calls = search.low, search.calls
    while work > 0:
        work -= 2
        if len(calls) == 0:
            if search.begun == search.count:
                return True
            if low[search.begun] == 0:
                _visit(search, search.begun)
            search.begun += 1
            continue
        call = calls[len(calls) - 1]
        at, stop, least = call.at, search.starts[call.node + 1], low[call.node]
        while at < stop and low[search.targets[at]] != 0:
            least = min(least, low[search.targets[at]])
            at += 1
        work -= at - call.at
        call.at, call.is_first = at, call.is_first and least == low[call.node]
        low[call.node] = least
        if at < stop:
            _visit(search, search.targets[at])
        else:
            _leave(search, call.node, calls.pop().is_first)
    return False


@kernel
def _elect(search: Tarjan, state: Components, store: Store) -> None:
    """Find each component's root. A node that is alone needs no hash, and may have no id."""
    search.leaders.clear()
    search.leaders.resize(search.finished)
    for number in range(search.count):
        node, leader = _node_of(search, state, number), search.leaders[_LAST - search.low[number]]
        if leader.node == 0:
            leader.node = node
            continue
        if not leader.has_rivals:
            leader.hash, leader.has_rivals = stable_hash(store, leader.node), True
        node_hash = stable_hash(store, node)
        if outranks(store, node, node_hash, leader.node, leader.hash):
            leader.node, leader.hash = node, node_hash


@kernel
def install(search: Tarjan, state: Components, store: Store, anchor: int) -> None:
    """Create the components that were found, and rank them after the root `anchor`."""
    _elect(search, state, store)
    for number in range(search.finished - 1, -1, -1):
        root = search.leaders[number].node
        stand_alone(state, root)
        order.insert_after(state.ranks, anchor, root)
        anchor = root
    for number in range(search.count):
        node = _node_of(search, state, number)
        root = search.leaders[_LAST - search.low[number]].node
        if node != root:
            join(state, node, root)
