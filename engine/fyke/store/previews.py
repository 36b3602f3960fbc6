"""Count what a batch or a retention would do to the graph, before it is applied.

Cost: linear in the batch, or for a retention in the graph's edges. Comparing a batch with the graph
also reads, once, the edges between each pair of nodes that the batch names. It reads at most
`limits.MOST_EDGES_COMPARED`, or else loading very many edges of one pair would be quadratic.
"""

from typing import NamedTuple

from fyke.events import NO_TIME
from fyke.events.columns import REPLACE, UPDATE, Columns, Write
from fyke.native import Byte, Struct, Vec, entry, intmap, kernel, struct
from fyke.native.intmap import SPREAD, IntMap
from fyke.native.machine import shift_right
from fyke.store import adjacency, cells, edges, labels, model, pairs, properties
from fyke.store.adjacency import OUT
from fyke.store.edge_events import known_type
from fyke.store.model import Store, edge_id, edge_props, edge_time, generated_at, number_of

_NO_ID, _GIVEN_ID, _GENERATED_ID = range(3)  # An edge's kind of id, which is part of its digest.
_WANTED = 3  # In place of a kind of id, marks a pair and a time that the batch has.


class Overlap(NamedTuple):
    """How many of a batch's inserts match something that the graph already holds."""

    known: int = 0  # The graph has exactly this already, so nothing is added.
    repeated: int = 0  # The edge is added beside an equal one.
    differing: int = 0  # The edge differs from a stored one only in its properties.


@struct
class Comparison(Struct):
    through: int
    reads_left: int
    known: int
    repeated: int
    differing: int
    # A set of digests: of the pairs and times that the batch wants, of the pairs that have been
    # read, of the wanted times that were found on them, and of the edges at those times.
    seen: IntMap


@entry
def count_too_old(store: Store, columns: Columns, clock: int) -> tuple[int, int]:
    """Count the edges that would arrive past the retention, and return the final clock too."""
    count = 0
    for step in range(len(columns.steps) - 1):
        clock = max(clock, columns.steps[step].clock)
        for at in range(columns.steps[step].first_write, columns.steps[step + 1].first_write):
            write = columns.writes[at]
            if not write.of_node and write.op <= UPDATE:
                span = model.span_of(store.retention, known_type(store, columns.data, write))
                count += model.is_past(write.time, clock, span)
    return count, clock


@entry
def count_past(store: Store, retention: model.TypeSpans, clock: int) -> int:
    count = 0
    for edge in range(len(store.times)):
        version = store.edges[edge]
        if version.type != 0 and version.died == 0:
            count += model.is_past(
                edge_time(store, edge), clock, model.span_of(retention, version.type)
            )
    return count


@kernel
def _mixed(digest: int, value: int) -> int:
    digest *= SPREAD
    return (digest ^ shift_right(digest, 32) ^ value) * SPREAD


@kernel
def _with_props(store: Store, digest: int, props: int) -> int:
    return _mixed(digest, cells.digest_of(store, store.cells, props, cells.length(store, props)))


@kernel
def _has(comparison: Comparison, digest: int) -> bool:
    return intmap.get(comparison.seen, digest) != 0


@kernel
def _add(comparison: Comparison, digest: int) -> None:
    if not _has(comparison, digest):
        intmap.add(comparison.seen, digest, 1)


@kernel
def _read_pair(store: Store, comparison: Comparison, kind: int, src: int, dst: int) -> int:
    """Add a pair's edges at the batch's times to `seen`, once, and return the pair's digest."""
    lists, group, pair = store.adjacency, 2 * kind + OUT, pairs.digest(kind, src, dst)
    if _has(comparison, pair):
        return pair
    _add(comparison, pair)
    run, at = adjacency.seek(lists, src, group, dst)
    while adjacency.key_at(lists, run, at) == group << 32 | dst:
        if comparison.reads_left == 0:
            break
        edge, comparison.reads_left = adjacency.read(lists, run, at)[2], comparison.reads_left - 1
        generated, timed = generated_at(store, edge), _mixed(pair, edge_time(store, edge))
        is_stored = generated <= comparison.through and store.edges[edge].died == 0
        if is_stored and _has(comparison, _mixed(timed, _WANTED)):
            naming = _GENERATED_ID if generated else _GIVEN_ID if edge_id(store, edge) else _NO_ID
            _add(comparison, timed)
            _add(comparison, _mixed(_with_props(store, timed, edge_props(store, edge)), naming))
        run, at = adjacency.onward(lists, run, at)
    return pair


@kernel
def _compare_anonymous(
    store: Store, comparison: Comparison, write: Write, pair: int, props: int
) -> None:
    timed = _mixed(pair, write.time)
    content = _with_props(store, timed, props)
    has_bare = _has(comparison, _mixed(content, _NO_ID))
    has_generated = _has(comparison, _mixed(content, _GENERATED_ID))
    if not (has_bare or has_generated or _has(comparison, _mixed(content, _GIVEN_ID))):
        comparison.differing += _has(comparison, timed)
    elif write.is_id_generated:
        comparison.repeated += not has_generated  # Otherwise the file itself repeats the row.
    elif (write.op == REPLACE or write.time == NO_TIME) and (has_bare or has_generated):
        comparison.known += 1
    else:
        comparison.repeated += 1


@kernel
def _compare_edge(
    store: Store, comparison: Comparison, data: Vec[Byte], write: Write, src: int, props: int
) -> None:
    kind, dst = known_type(store, data, write), number_of(store.node_ids, data, write.dst)
    name = number_of(store.strings, data, write.id) if write.id.start != 0 else 0
    old = edges.latest(store, kind, name) if name != 0 else 0
    if old != 0:
        version = store.edges[old]
        is_alike = version.src == src and version.dst == dst and edge_time(store, old) == write.time
        if is_alike and generated_at(store, old) <= comparison.through:
            is_same = properties.same(store, edge_props(store, old), props)
            comparison.known += is_same
            comparison.differing += not is_same
    elif kind != 0 and dst != 0 and (write.id.start == 0 or write.is_id_generated):
        pair = _read_pair(store, comparison, kind, src, dst)
        _compare_anonymous(store, comparison, write, pair, props)


@kernel
def _is_known_node(store: Store, data: Vec[Byte], write: Write, node: int, props: int) -> bool:
    state, label_set = store.nodes[node].state, labels.union(store, 0, data, write.src_labels)
    has_labels = state.presence == model.WRITTEN and state.labels == label_set
    labels.release(store, label_set)
    return has_labels and properties.same(store, state.props, props)


@kernel
def _note_wanted(store: Store, comparison: Comparison, data: Vec[Byte], write: Write) -> None:
    src = number_of(store.node_ids, data, write.src)
    dst = number_of(store.node_ids, data, write.dst)
    if src != 0 and dst != 0:
        pair = pairs.digest(known_type(store, data, write), src, dst)
        _add(comparison, _mixed(_mixed(pair, write.time), _WANTED))


@entry
def compare(store: Store, columns: Columns, comparison: Comparison) -> None:
    """Count a batch's overlap, ignoring edges with generated ids added after step `through`."""
    data = columns.data
    for at in range(len(columns.writes)):
        if not columns.writes[at].of_node:
            _note_wanted(store, comparison, data, columns.writes[at])
    for at in range(len(columns.writes)):
        write = columns.writes[at]
        src = number_of(store.node_ids, data, write.src) if write.op <= REPLACE else 0
        if src != 0:
            props = properties.merge(store, 0, data, write.props)
            if not write.of_node:
                _compare_edge(store, comparison, data, write, src, props)
            else:
                comparison.known += _is_known_node(store, data, write, src, props)
            properties.release(store, props)
