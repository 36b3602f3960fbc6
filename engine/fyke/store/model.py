"""The store's structs, and how to read them as of a stamp.

Every change to a node or an edge is one record in the store's `log`. The record's stamp is its
position there, counted from 1. The graph "as of" a stamp has that change and all earlier ones.
What a change replaces is not freed until compaction drops the record. A symbol is the number of an
interned name, and `kind` is often the symbol of an edge type. Zero means "none" for every number.
"""

from fyke.events import NO_TIME
from fyke.events.columns import Span
from fyke.events.msgpack import BOOLEAN, LIST, TEXT
from fyke.native import Byte, Int32, Struct, Vec, kernel, struct
from fyke.native.heap import Ranked
from fyke.native.interner import Interner, find, key_of, retain
from fyke.native.intmap import IntMap
from fyke.native.machine import INT_MIN, capped_sum
from fyke.native.pool import Pool
from fyke.store.adjacency import Adjacency

# A node is implied while only its edges have named it, and is dropped with the last of them.
ABSENT, IMPLIED, WRITTEN = range(3)

# A change mask is a set of bits by which a query skips the steps that cannot concern it. Edge
# types share the low bits. One more is for nodes that come or go with no edge, one for the rest.
TYPE_BITS = 60
LINKED_NODES, LONE_NODES = 1 << TYPE_BITS, 2 << TYPE_BITS

RECENT_WORDS = 2048
TRIE = 16  # The kind of a cell that leads to a node of a trie.

AS_LABEL, AS_TYPE, AS_KEY = 1, 2, 4
FOR_TEXT, FOR_NUMBER, FOR_BOOLEAN, FOR_LIST = 8, 16, 32, 64  # The kinds of a property's values.
# `Store.uses` tracks only this many symbols, since a tracked symbol is never freed.
MOST_NOTED = 1000


@struct
class Cell(Struct):
    """A value of one of the kinds in `fyke.events.msgpack`, or a pointer to a trie node."""

    key: Int32  # The property's name, among the symbols. A list's items have none.
    kind: Byte
    last: bool  # Whether it ends its range.
    value: int  # A float's bits, a text's number among the strings, or a shared range.


@struct
class NodeState(Struct):
    presence: Byte
    labels: Int32  # Its number among the label sets.
    props: Int32  # Its first cell.


@struct
class Node(Struct):
    state: NodeState  # The latest state. Earlier ones are in the log.
    changed: Int32  # The stamp of the node's latest log record, or zero after compaction.


@struct
class Edge(Struct):
    """One version of an edge. A write that changes an edge makes another, with another number."""

    src: Int32
    dst: Int32
    type: Int32
    born: Int32  # The stamp that added it, or zero after compaction.
    died: Int32


@struct
class EdgeClass(Struct):
    """What a tag says of an edge: see `summaries`."""

    type: Int32
    labels: Int32


@struct
class Details(Struct):
    id: Int32  # Among the strings.
    props: Int32


@struct
class Link(Struct):
    earlier: Int32
    later: Int32  # Zero unless the edge is in a ring: see `pairs`.


@struct
class Incident(Struct):
    """How often something suspect has happened in the latest steps, and the last case of it."""

    count: int
    seq: int
    place: int  # The index of a step or a write in the batch, depending on the kind.


@struct
class LogRecord(Struct):
    """A step's net change to one node or edge, or an expiry: an edge leaves the windows of a span.

    A record with neither was undone within its step, or only notes that the clock moved.
    """

    seq: int
    clock: int
    two_way: bool  # Whether its step may both add matches and take them away.
    alone: bool  # Whether it adds or drops a node that has no edge at this stamp.
    by_clock: bool  # Whether the step's move of the clock caused it. Such changes come first.
    two_phase: bool  # Whether its step has both `by_clock` records and others.
    type: Int32  # That of its edge.
    removed: Int32  # The edge version that died, and the one that was born.
    added: Int32
    node: Int32
    earlier: Int32  # The stamp of this node's previous record, if the log still has it.
    before: NodeState
    after: NodeState
    expired: Int32  # The edge that left the windows of `span`.
    span: int
    earlier_clock: int


@struct
class Outline(Struct):
    """What every query first asks about a log record, gathered once so that none misses the cache.

    The labels and signatures are those of the edge's ends at the end of the step: see `summaries`.
    """

    type: Int32
    edge: Int32  # Zero unless the record concerns exactly one edge version.
    src: Int32
    dst: Int32
    src_labels: Byte
    dst_labels: Byte
    is_opaque: bool  # Whether it changes a node or updates an edge, so that the rest says nothing.
    is_simple: bool  # Whether it adds or removes its edge, in a step that is not `two_way`.
    is_added: bool
    src_signature: int
    dst_signature: int


@struct
class ExpiryCursor(Struct):
    span: int
    logged: int  # The change mask of the edge types whose expiries it logs.
    wanted: int  # The same, plus the types that it deletes for the retention.
    wanted_in_run: int  # What any cursor of its run wants: see `expiry._next_cursor`.
    position: int  # In `Store.timeline`.


@struct
class TypeSpans(Struct):
    """Spans in milliseconds by edge type. Zero means for ever, and in `by_type` the default."""

    default: int
    by_type: Vec[int]


@struct
class Store(Struct):
    seq: int
    clock: int
    compacted_clock: int  # The clock as of stamp zero.
    log: Vec[LogRecord]
    outlines: Vec[Outline]  # One for each log record, which is filled in when its step ends.
    step_start: int  # The stamp at which the current step began.
    touched: int  # The change mask of the latest slice of steps.
    touched_types: Vec[Int32]  # The edge types that the slice changed, with some repeats.

    node_ids: Interner  # A node's number is that of its id.
    symbols: Interner  # Labels, types and property names.
    strings: Interner  # Property values and edge ids.
    label_sets: Interner  # See `labels`.
    default_type: int

    nodes: Vec[Node]
    degrees: Vec[Int32]  # Apart from `nodes`, so that a plain edge event touches less memory.
    known_labels: Vec[Byte]  # By node. See `summaries`, also for the next three.
    classes: Vec[EdgeClass]
    class_numbers: IntMap  # Counted from 1.
    epoch: Byte  # Changes whenever the log has been emptied.
    label_generation: int  # Changes when a class or a label set comes into use, even the empty one.
    had_bare_node: bool
    edges: Vec[Edge]
    unused_edges: Vec[Int32]
    stamped: Vec[int]  # A bit for each edge that has a stamp, so that few edges need be read.
    # The same bits, folded into `RECENT_WORDS` that stay in the CPU's cache. Some may be stale.
    recent: Vec[int]
    # These four reach only as far as the last edge that needs them, so bare edges pay nothing.
    details: Vec[Details]
    times: Vec[int]  # With the top bit flipped, so that zero is `NO_TIME`.
    generated: Vec[int]  # For an edge with a generated id, the `seq` that added it.
    links: Vec[Link]  # See `pairs`.
    indexed_pairs: IntMap
    edges_by_id: IntMap  # From type and id to the edge's latest version.
    adjacency: Adjacency
    cells: Vec[Cell]
    cell_space: Pool
    shared_ranges: IntMap  # By the digest of their cells.
    digest_seed: int  # Random, so that no writer can choose lists whose digests collide.

    retention: TypeSpans
    expiry_cursors: Vec[ExpiryCursor]  # Sorted by span. See `expiry`, also for the next four.
    timeline: Vec[Ranked]  # Times, with their edges.
    deadlines: Vec[Ranked]
    blocks: Vec[Ranked]
    blocks_clock: int  # Edges with later times than this are not in `blocks`.

    uses: Vec[Byte]  # By symbol, bits for each way in which it was ever used, such as `AS_LABEL`.
    too_old_by_type: Vec[int]  # Edges that were past the retention when they came.
    node_count: int
    nodes_by_label_set: Vec[int]
    edges_by_type: Vec[int]
    absent_deletes: int
    out_of_order_events: int
    latest_event: int  # The latest clock that any step with writes has asked for.
    time_from_zero: int  # How far times that began near zero have got. See `incidents`.
    incidents: Vec[Incident]  # By kind. It is empty if there has been none.
    positions: int  # The highest 32-bit position that any array has handed out.

    # Scratch space, whose content means nothing between steps.
    draft_cells: Vec[Cell]
    draft_labels: Vec[Byte]
    edits: Vec[Cell]
    order: Vec[int]
    spare_order: Vec[int]
    ranges_to_free: Vec[Int32]
    edges_to_delete: Vec[Int32]
    target_edges: Vec[Int32]
    due: Vec[Ranked]
    orphan_candidates: Vec[Int32]
    known_ends: Vec[int]


@kernel
def number_of(names: Interner, data: Vec[Byte], span: Span) -> int:
    """The number of a text in a batch's data, or zero if the text is not interned."""
    return find(names, data, span.start, span.length, key_of(data, span.start, span.length))


@kernel
def node_at(store: Store, node: int, stamp: int) -> NodeState:
    state, changed = store.nodes[node].state, store.nodes[node].changed
    while changed > stamp:
        state, changed = store.log[changed - 1].before, store.log[changed - 1].earlier
    return state


@kernel
def may_be_stamped(store: Store, edge: int) -> bool:
    return store.recent[edge >> 6 & RECENT_WORDS - 1] >> (edge & 63) & 1 != 0


@kernel
def exists_at(store: Store, edge: int, stamp: int) -> bool:
    """Whether an edge that some list holds is in the graph as of this stamp."""
    if not may_be_stamped(store, edge) or store.stamped[edge >> 6] >> (edge & 63) & 1 == 0:
        return True
    version = store.edges[edge]
    return version.born <= stamp and (version.died == 0 or version.died > stamp)


@kernel
def edge_id(store: Store, edge: int) -> int:
    return store.details[edge].id if edge < len(store.details) else 0


@kernel
def edge_props(store: Store, edge: int) -> int:
    return store.details[edge].props if edge < len(store.details) else 0


@kernel
def edge_time(store: Store, edge: int) -> int:
    return (store.times[edge] if edge < len(store.times) else 0) ^ INT_MIN


@kernel
def generated_at(store: Store, edge: int) -> int:
    return store.generated[edge] if edge < len(store.generated) else 0


@kernel
def is_anonymous(store: Store, edge: int) -> bool:
    """Whether an event with no id can refer to this edge: it has no id, or a generated one."""
    return edge_id(store, edge) == 0 or generated_at(store, edge) != 0


@kernel
def span_of(spans: TypeSpans, kind: int) -> int:
    span = spans.by_type[kind] if kind < len(spans.by_type) else 0
    return span if span != 0 else spans.default


@kernel
def cutoff(clock: int, span: int) -> int:
    """The latest time that is outside a span."""
    return capped_sum(clock, -span)


@kernel
def is_past(time: int, clock: int, span: int) -> bool:
    """Whether a time is outside a span. `NO_TIME` never is, and a span of zero is for ever."""
    return span != 0 and time != NO_TIME and time <= cutoff(clock, span)


@kernel
def note_use(store: Store, symbol: int, use: int) -> int:
    if symbol < MOST_NOTED:
        store.uses.resize(max(len(store.uses), symbol + 1))
        if store.uses[symbol] == 0:
            retain(store.symbols, symbol)
        store.uses[symbol] |= use
    return symbol


@kernel
def note_key(store: Store, symbol: int, kind: int) -> int:
    """Note that a property of this name has a value of this kind."""
    scalar = FOR_TEXT if kind == TEXT else FOR_BOOLEAN if kind == BOOLEAN else FOR_NUMBER
    return note_use(store, symbol, AS_KEY | (FOR_LIST if kind == LIST else scalar))


@kernel
def may_be_key(store: Store, symbol: int) -> bool:
    """Say no if no property has ever had this name."""
    if symbol >= len(store.uses):
        return symbol >= MOST_NOTED
    return store.uses[symbol] & AS_KEY != 0


@kernel
def _positions_of(names: Interner) -> int:
    return max(len(names.strings), names.words.last // 2)  # A word's position has no sign.


@kernel
def note_positions(store: Store) -> None:
    """Update `positions`. A symbol counts twice, as a group is a type and a direction."""
    ranges = max(store.cell_space.last, store.adjacency.columns.space.last, len(store.log))
    names = max(_positions_of(store.node_ids), _positions_of(store.strings))
    symbols = max(2 * _positions_of(store.symbols), _positions_of(store.label_sets))
    store.positions = max(ranges, names, symbols)


@kernel
def append_record(store: Store) -> LogRecord:
    store.outlines.add()
    record = store.log.add()
    record.seq, record.clock = store.seq, store.clock
    return record


@kernel
def phase_of(record: LogRecord) -> int:
    """Number a record's phase. A step has two: what the clock causes, and then the rest."""
    return 2 * record.seq + 1 - record.by_clock


@kernel
def change_bit(record: LogRecord) -> int:
    if record.node != 0:
        return LONE_NODES if record.alone else LINKED_NODES
    return 1 << record.type % TYPE_BITS if record.type != 0 else 0
