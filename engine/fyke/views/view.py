"""Tell which of a query's variables a node or an edge can stand for, as of a stamp.

Labels, types, properties and conditions are tested only here. A matcher sees only bit masks: the
variables that an element fits, and those whose returned values a change has altered.
Invariant: a result in the predicate cache holds until the edge's number is reused, because a
version of an edge never changes, and an edge that has left a window does not come back.
Cost: a look-up for a type or a cached label set, and one evaluation for each condition.
"""

from fyke.expressions.evaluation import holds
from fyke.expressions.instructions import Code, Program
from fyke.native import Int32, Struct, UInt32, Vec, inlined, kernel, noinline, struct
from fyke.native.machine import lowest_bit
from fyke.store import labels, properties
from fyke.store.model import (
    ABSENT,
    LogRecord,
    Store,
    TypeSpans,
    edge_id,
    edge_props,
    edge_time,
    exists_at,
    is_past,
    node_at,
    span_of,
)
from fyke.views.filtered import FilteredLists

_CACHED_LABEL_SETS = 64  # Few graphs have more label sets than this.
# The cached results: an edge passes every condition on its type, or fits no variable any more.
UNTESTED, PASSES_ALL, FITS_NONE = range(3)


@struct
class Symbols(Struct):
    """A range of a view's symbols."""

    first: Int32
    stop: Int32


@struct
class Test(Struct):
    """The test that one variable's elements must pass, and what the query returns of them."""

    # An edge's types, or none for any. For a node, sets of labels that each end in a zero.
    names: Symbols
    condition: Code
    alike: int  # The variables that have exactly this condition.
    returned_keys: Symbols
    returns_all_keys: bool
    returns_labels: bool
    returns_time: bool
    returns_itself: bool


@struct
class CachedLabels(Struct):
    labels_plus_one: Int32
    fits: UInt32


@struct
class PredicateCache(Struct):
    words: Vec[int]  # Two bits for each edge, so that a scan need not read the edge again.


@struct
class View(Struct):
    stamp: int
    change_mask: int  # The kinds of log record that can concern the view.
    node_tests: Vec[Test]
    edge_tests: Vec[Test]
    symbols: Vec[Int32]
    # The edge variables that accept each type, by its symbol, and those that accept any type.
    by_type: Vec[int]
    any_type: int
    # A cache for `labels_fit`. `look_at` clears it, since the numbers of label sets are reused.
    by_labels: Vec[CachedLabels]
    window: TypeSpans
    has_window: bool
    conditional_nodes: int  # The variables that have a condition.
    conditional_edges: int
    # The variables whose conditions may be slow. Only a step that needs such a condition evaluates
    # it, since the budget charges that step.
    slow_nodes: int
    slow_edges: int
    plain_edges: int  # The edge variables with one type, no condition and no window.
    program: Program
    subject: Vec[Int32]  # The one element that a condition is about.
    # Whether to use the predicate cache. The view's owner must then `forget_added` for all changes.
    caches_predicates: bool
    predicates: PredicateCache
    filtered: FilteredLists
    scanned: int  # How many list entries the view has read, for callers that count work.
    work: int  # The work of all scans so far, and the amount at which the next checkpoint is due.
    next_checkpoint: int

    def look_at(self, stamp: int) -> None:
        """Move the view to its current stamp, which the store may have renumbered."""
        self.stamp = self.filtered.low = self.filtered.high = stamp
        self.by_labels.clear()


@kernel
def meets(view: View, store: Store, condition: Code, element: int) -> bool:
    view.subject[0] = element
    return holds(view.program, condition, store, view.subject, 0, view.stamp)


@noinline
def label_set_fits(view: View, store: Store, label_set: int) -> int:
    fits = 0
    for variable in range(len(view.node_tests)):
        names, has_all, has_one = view.node_tests[variable].names, True, False
        for at in range(names.first, names.stop):
            if view.symbols[at] == 0:
                has_all, has_one = has_all and has_one, False
            else:
                has_one |= labels.contains(store, label_set, view.symbols[at])
        fits |= has_all << variable
    return fits


@kernel
def labels_fit(view: View, store: Store, node: int, stamp: int) -> int:
    """Return the node variables that a node can stand for, ignoring their conditions."""
    state = node_at(store, node, stamp)
    if state.presence == ABSENT:
        return 0
    view.by_labels.resize(_CACHED_LABEL_SETS)
    known = view.by_labels[state.labels & (_CACHED_LABEL_SETS - 1)]
    if known.labels_plus_one != state.labels + 1:
        known.fits = label_set_fits(view, store, state.labels)
        known.labels_plus_one = state.labels + 1
    return known.fits


@kernel
def type_fits(view: View, kind: int) -> int:
    """Return the edge variables that accept this type, ignoring their conditions."""
    return view.any_type | (view.by_type[kind] if kind < len(view.by_type) else 0)


@noinline
def _failing(view: View, store: Store, tests: Vec[Test], variables: int, element: int) -> int:
    failing = 0
    while variables != 0:
        test = tests[lowest_bit(variables)]
        failing |= 0 if meets(view, store, test.condition, element) else variables & test.alike
        variables &= ~test.alike
    return failing


@kernel
def failing_nodes(view: View, store: Store, variables: int, node: int) -> int:
    """Return the variables, among those given, whose conditions a node fails."""
    return _failing(view, store, view.node_tests, variables, node) if variables != 0 else 0


@kernel
def node_fits(view: View, store: Store, node: int) -> int:
    """Return the node variables that a node can stand for."""
    fits = labels_fit(view, store, node, view.stamp)
    return fits ^ failing_nodes(view, store, fits & view.conditional_nodes, node)


@kernel
def node_passes(view: View, store: Store, variable: int, node: int) -> bool:
    """Whether a node can stand for this one variable."""
    fits = labels_fit(view, store, node, view.stamp) & 1 << variable
    return fits != failing_nodes(view, store, fits & view.conditional_nodes, node)


@kernel
def edge_fits(view: View, store: Store, edge: int) -> int:
    """Return the edge variables that an edge version can stand for, ignoring its ends and time."""
    fits = type_fits(view, store.edges[edge].type) if edge != 0 else 0
    tested = fits & view.conditional_edges
    return fits ^ _failing(view, store, view.edge_tests, tested, edge) if tested != 0 else fits


@kernel
def is_outside(view: View, store: Store, edge: int, clock: int) -> bool:
    """Whether an edge is too old for the window at this clock."""
    if not view.has_window:
        return False
    span, time = span_of(view.window, store.edges[edge].type), edge_time(store, edge)
    return is_past(time, clock, span)


@kernel
def has_expired(view: View, store: Store, edge: int, kind: int) -> bool:
    """Whether an edge has left the window as of the stamp, which may lie amid a step's expiries."""
    span, time, clock = span_of(view.window, kind), edge_time(store, edge), store.compacted_clock
    if view.stamp > 0:
        last = store.log[view.stamp - 1]
        is_ahead = last.span < span or (last.span == span and last.expired < edge)
        clock = last.earlier_clock if last.expired != 0 and is_ahead else last.clock
    return is_past(time, clock, span)


@kernel
def is_seen(view: View, store: Store, edge: int, kind: int) -> bool:
    """Whether a listed edge is in the graph and in the window, as of the view's stamp."""
    if view.has_window and has_expired(view, store, edge, kind):
        return False
    return exists_at(store, edge, view.stamp)


@kernel
def edges_of(view: View, store: Store, record: LogRecord) -> tuple[int, int]:
    """Return the edge versions that a change takes out of the window and brings in, or zeros."""
    if not view.has_window:
        return record.removed, record.added
    if record.expired != 0:
        is_own = span_of(view.window, store.edges[record.expired].type) == record.span
        return record.expired if is_own else 0, 0
    old = 0 if is_outside(view, store, record.removed, record.clock) else record.removed
    return old, 0 if is_outside(view, store, record.added, record.clock) else record.added


@kernel
def _returned_props_differ(view: View, store: Store, test: Test, old: int, new: int) -> bool:
    differ = test.returns_all_keys and not properties.same(store, old, new)
    for at in range(test.returned_keys.first, test.returned_keys.stop):
        differ |= not properties.same_value(store, old, new, view.symbols[at])
    return differ


@kernel
def node_altered(view: View, store: Store, record: LogRecord) -> int:
    """Return the node variables for which this change alters a value that the query returns."""
    old, new, altered = record.before, record.after, 0
    for variable in range(len(view.node_tests)):
        test = view.node_tests[variable]
        relabelled = test.returns_labels and old.labels != new.labels
        if relabelled or _returned_props_differ(view, store, test, old.props, new.props):
            altered |= 1 << variable
    return altered


@kernel
def edge_altered(view: View, store: Store, old: int, new: int) -> bool:
    """Whether the query can tell two versions of an edge apart by their ends or in its rows."""
    before, after = store.edges[old], store.edges[new]
    altered = before.src != after.src or before.dst != after.dst
    retimed = edge_time(store, old) != edge_time(store, new)
    for variable in range(len(view.edge_tests)):
        test = view.edge_tests[variable]
        altered |= test.returns_time and retimed
        altered |= test.returns_itself and edge_id(store, old) == 0  # Rows hold its version.
        old_props, new_props = edge_props(store, old), edge_props(store, new)
        altered |= _returned_props_differ(view, store, test, old_props, new_props)
    return altered


@kernel
def fits_cached(view: View, store: Store, edge: int, kind: int) -> int:
    """Like `edge_fits`, but cache the result if it is the same for all variables."""
    result, possible = cached_result(view.predicates, edge), type_fits(view, kind)
    if result != UNTESTED:
        return possible if result == PASSES_ALL else 0
    fits = edge_fits(view, store, edge)
    if view.caches_predicates and (fits == 0 or fits == possible):
        cache_result(view.predicates, edge, FITS_NONE if fits == 0 else PASSES_ALL)
    return fits


@inlined
def cached_result(predicates: PredicateCache, edge: int) -> int:
    if edge >> 5 >= len(predicates.words):
        return UNTESTED
    return predicates.words[edge >> 5] >> 2 * (edge & 31) & 3


@kernel
def cache_result(predicates: PredicateCache, edge: int, result: int) -> None:
    words, shift = predicates.words, 2 * (edge & 31)
    words.resize(max(len(words), (edge >> 5) + 1))
    words[edge >> 5] = words[edge >> 5] & ~(3 << shift) | result << shift


@kernel
def forget_added(predicates: PredicateCache, store: Store, start: int, stop: int) -> None:
    """Clear the cached results of the edges that these changes add, whose numbers may be reused."""
    for stamp in range(start, stop if len(predicates.words) > 0 else start):
        if cached_result(predicates, store.log[stamp].added) != UNTESTED:
            cache_result(predicates, store.log[stamp].added, UNTESTED)
