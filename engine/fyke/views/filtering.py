"""Build a view's filtered lists where its scans waste time, and update them from the log.

A list is built once scans have wasted several times its cost, beyond its upkeep. It is dropped
after as many changes to its node's edges as the node had, so a list that stops paying does not
stay.
Cost: averaged over a stream, a scan costs the edges that it finds, and a change costs a write to
each list at its ends. A view that has no list pays nothing.
"""

from fyke.language.paths import EITHER_WAY, FORWARD
from fyke.native import inlined, intmap, kernel, shared
from fyke.store import adjacency
from fyke.store.adjacency import IN, OUT
from fyke.store.model import Store, edge_time
from fyke.views import filtered as filtered_lists
from fyke.views.filtered import ANY_FAR_END, WASTE_PER_EDGE, Filter, put, variable_of
from fyke.views.view import (
    View,
    edges_of,
    failing_nodes,
    is_seen,
    labels_fit,
    meets,
    node_passes,
    type_fits,
)

_WASTE_PER_ENTRY = 4  # High enough that a search which reads each list once builds few.


@kernel
def _is_wanted(
    view: View, store: Store, spec: Filter, node: int, group: int, far: int, edge: int
) -> bool:
    """Whether an entry of a node's list passes a filter, apart from any slow condition."""
    if group & 1 == OUT:
        leads_on = spec.ways & FORWARD != 0
    else:  # A loop is in both groups, and counts once.
        leads_on = spec.ways != FORWARD and (spec.ways != EITHER_WAY or far != node)
    if not leads_on or type_fits(view, group >> 1) >> spec.variable & 1 == 0:
        return False
    if spec.far != ANY_FAR_END and not node_passes(view, store, spec.far - 1, far):
        return False
    is_free = (view.conditional_edges & ~view.slow_edges) >> spec.variable & 1 == 0
    return is_free or meets(view, store, view.edge_tests[spec.variable].condition, edge)


@kernel
def _note_leaving(view: View, store: Store, edge: int) -> None:
    gone, version = view.filtered.leaving.add(), store.edges[edge]
    gone.src, gone.dst, gone.type, gone.edge = version.src, version.dst, version.type, edge
    gone.time = edge_time(store, edge)


@kernel
def _fill(view: View, store: Store, node: int, number: int) -> None:
    filtered, lists = view.filtered, store.adjacency
    spec, (run, at) = filtered.filters[number], adjacency.start_of(lists, node)
    spec.lease = 0
    while adjacency.is_entry(run, at):
        group, far, edge = adjacency.read(lists, run, at)
        view.stamp = filtered.high
        stays = is_seen(view, store, edge, group >> 1)
        view.stamp = filtered.high if stays else filtered.low
        is_there = stays or is_seen(view, store, edge, group >> 1)
        if is_there and _is_wanted(view, store, spec, node, group, far, edge):
            put(filtered, number, group, far, edge, edge_time(store, edge), True)
            if not stays:
                _note_leaving(view, store, edge)
        spec.lease += 1
        run, at = adjacency.onward(lists, run, at)
    view.scanned += spec.lease


@shared
def _build(
    view: View, store: Store, node: int, variable: int, ways: int, far: int, order: int
) -> None:
    filtered, stamp, failures = view.filtered, view.stamp, view.program.values.failures
    if filtered.count == 0:
        filtered_lists.clear(filtered)
    if filtered_lists.find(filtered, node, variable, ways, far, order) != 0:
        return
    if filtered.low == filtered.high:
        filtered_lists.remove_leaving(filtered)
    filtered.count = 0
    number = filtered_lists.add_list(filtered, node)
    spec = filtered.filters[number]
    spec.variable, spec.ways = variable, ways
    spec.far, spec.order = far, order
    filtered.far_variables |= variable_of(far)
    _fill(view, store, node, number)
    filtered.count, view.stamp, view.program.values.failures = filtered.first.count, stamp, failures


@kernel
def is_covered(view: View) -> bool:
    """Whether the filtered lists are valid as of the view's stamp."""
    return view.stamp == view.filtered.low or view.stamp == view.filtered.high


@inlined
def note_scan(
    view: View,
    store: Store,
    node: int,
    variable: int,
    ways: int,
    far: int,
    order: int,
    read: int,
    found: int,
) -> None:
    """Record that a scan read `read` entries to find `found` edges. Build a list if that pays."""
    filtered = view.filtered
    waste = read - (1 + WASTE_PER_EDGE) * found - filtered.free_waste
    if waste > 0 and not filtered.is_off and is_covered(view):
        filtered.waste += waste
        price = _WASTE_PER_ENTRY * store.degrees[node]
        if filtered.waste >= price:
            filtered.waste -= price
            _build(view, store, node, variable, ways, far, order)


@kernel
def _apply_edge(view: View, store: Store, edge: int, diff: int) -> None:
    """Apply an edge version that entered the view (1), left it (-1) or changed outside it (0)."""
    filtered, version = view.filtered, store.edges[edge]
    for direction in (OUT, IN):
        node, far = (version.src, version.dst) if direction == OUT else (version.dst, version.src)
        number, group = intmap.get(filtered.first, node), 2 * version.type + direction
        if number == 0:
            continue
        filtered.filters[number].lease -= 1
        if filtered.filters[number].lease < 0:
            filtered_lists.drop_lists(filtered, node)
        elif diff < 0:
            _note_leaving(view, store, edge)
        elif diff > 0:
            while number != 0:
                if _is_wanted(view, store, filtered.filters[number], node, group, far, edge):
                    put(filtered, number, group, far, edge, edge_time(store, edge), True)
                number = filtered.filters[number].next


@kernel
def _far_fits(view: View, store: Store, node: int) -> int:
    """Return the variables that a node fits, among those that lists test their far ends for."""
    fits = labels_fit(view, store, node, view.stamp) & view.filtered.far_variables
    return fits ^ failing_nodes(view, store, fits & view.conditional_nodes, node)


@kernel
def _apply_node(view: View, store: Store, node: int) -> None:
    """Update the lists that test a changed node as a far end. The view moves change by change."""
    filtered, lists, changed = view.filtered, store.adjacency, _far_fits(view, store, node)
    view.stamp -= 1
    changed ^= _far_fits(view, store, node)
    view.stamp += 1
    run, at = adjacency.start_of(lists, node if changed != 0 else 0)
    while adjacency.is_entry(run, at):
        group, near, edge = adjacency.read(lists, run, at)
        group ^= 1
        number = intmap.get(filtered.first, near)
        while number != 0:
            spec = filtered.filters[number]
            if changed & variable_of(spec.far) != 0 and is_seen(view, store, edge, group >> 1):
                is_wanted = _is_wanted(view, store, spec, near, group, node, edge)
                put(filtered, number, group, node, edge, edge_time(store, edge), is_wanted)
            number = spec.next
        run, at = adjacency.onward(lists, run, at)
        view.scanned += 1


@shared
def _apply_log(view: View, store: Store, low: int, high: int) -> None:
    filtered, stamp, failures = view.filtered, view.stamp, view.program.values.failures
    for index in range(filtered.high, high):
        if index <= low and len(filtered.leaving) > 0:
            filtered_lists.remove_leaving(filtered)
        record, view.stamp = store.log[index], index + 1
        if record.node != 0 and filtered.far_variables != 0:
            _apply_node(view, store, record.node)
        old, new = edges_of(view, store, record)
        if old | record.removed != 0:
            _apply_edge(view, store, old | record.removed, -(old != 0))
        if record.added != 0:
            _apply_edge(view, store, record.added, new != 0)
    view.stamp, view.program.values.failures = stamp, failures


@inlined
def cover(view: View, store: Store, low: int, high: int) -> None:
    """Update the lists to be valid as of two stamps. This must be called for every step."""
    filtered = view.filtered
    if filtered.count != 0:
        _apply_log(view, store, low, high)
    # While any list exists, a change costs about `free_waste`, so less waste never repays a list.
    upkeep = max(0, filtered.free_waste) * max(0, high - filtered.high)
    filtered.low, filtered.high, filtered.waste = (low, high, max(0, filtered.waste - upkeep))
