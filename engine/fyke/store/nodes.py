"""Write a node's state, so that the log holds its net change over the current step.

Invariant: a node has at most one log record in a step. The node owns the labels and properties of
its latest state, and a log record owns those of its `before` state.
Cost: bounded, except that a change of labels costs what `summaries` says.
"""

from fyke.native import Byte, Vec, interner, kernel
from fyke.store import labels as label_sets
from fyke.store import properties, summaries
from fyke.store.model import ABSENT, NodeState, Store, append_record


@kernel
def node_named(store: Store, data: Vec[Byte], start: int, length: int) -> int:
    """The number of the node with this id. If it is new, the caller must then write its state."""
    node = interner.find(store.node_ids, data, start, length, interner.key_of(data, start, length))
    if node == 0:
        node = interner.intern(store.node_ids, data, start, length)
        if node >= len(store.nodes):
            store.nodes.resize(node + 1)
            store.degrees.resize(node + 1)
            store.known_labels.resize(node + 1)
            store.adjacency.first.resize(node + 1)
    return node


@kernel
def release_state(store: Store, state: NodeState) -> None:
    label_sets.release(store, state.labels)
    properties.release(store, state.props)


@kernel
def _count(store: Store, state: NodeState, difference: int) -> None:
    if state.presence != ABSENT:
        store.node_count += difference
        if state.labels >= len(store.nodes_by_label_set):
            store.nodes_by_label_set.resize(state.labels + 1)
        store.nodes_by_label_set[state.labels] += difference


@kernel
def _same_state(store: Store, state: NodeState, presence: int, labels: int, props: int) -> bool:
    alike = state.presence == presence and state.labels == labels
    return alike and properties.same(store, state.props, props)


@kernel
def write_node(store: Store, node: int, presence: int, labels: int, props: int) -> None:
    """Give a node a new state, which takes over the references in `labels` and `props`."""
    stored = store.nodes[node]
    state = stored.state
    if _same_state(store, state, presence, labels, props):
        label_sets.release(store, labels)
        properties.release(store, props)
        return
    _count(store, state, -1)
    is_new, is_again = (
        state.presence == ABSENT and stored.changed == 0,
        stored.changed > store.step_start,
    )
    if is_again:
        release_state(store, state)
    else:
        record = append_record(store)
        record.node, record.earlier, record.before = node, stored.changed, state
        stored.changed = len(store.log)
    looks_new = state.presence == ABSENT or state.labels != labels
    state.presence, state.labels, state.props = presence, labels, props
    if presence != ABSENT and looks_new:
        summaries.note_labels(store, node, is_new)
    elif presence == ABSENT and is_again:  # Its one record comes before those of its edges.
        summaries.forget_labels(store, node)
    store.log[stored.changed - 1].after = state
    _count(store, state, 1)
