"""Count the ways to bind isolated vertices: those whose neighbours are all bound.

Their choices interact only where two want the same resource: a node under isomorphism, or an edge
where edges are distinct. So the count is a product, corrected for the contested resources.
Cost: a look-up in each other domain for every option outside the longest domain, and 2**vertices
steps for each contested resource.
Paper: section 5.4.
"""

from fyke.matchers.subgraph.symbi.domains import copies_of, domain_number, is_plain, list_options
from fyke.matchers.subgraph.symbi.index import Index, counter, live_vertices
from fyke.matchers.subgraph.symbi.local_index import ask_store
from fyke.matchers.subgraph.symbi.pattern import EDGES, NODES, NOTHING
from fyke.matchers.subgraph.symbi.state import Domain, Search, holders, is_edge_bound
from fyke.native import inlined, kernel, noinline
from fyke.native.machine import INT_MAX, capped_product, capped_sum, lowest_bit
from fyke.native.slices import copies_in, places_for
from fyke.store.model import Store
from fyke.views.slots import slot_of

# With more isolated vertices than this, one is bound first: the table of `ways` doubles with each.
MOST_COUNTED = 8

_ANY_EDGE = 0


@noinline
def _look_up(
    index: Index, search: Search, store: Store, domain: Domain, node: int, edge: int
) -> int:
    options, arc, weight = search.options, index.pattern.arcs[domain.arc], 0
    if domain.listed:
        start, stop = places_for(options.nodes, domain.first, domain.size, node)
        for at in range(start, stop):
            if options.nodes[at] == node and (edge == _ANY_EDGE or options.edges[at] == edge):
                weight = capped_sum(weight, search.weights[at])
    elif live_vertices(index, node) >> arc.target & 1:
        for at in range(ask_store(index, search, store, arc, node)):
            weight += edge == _ANY_EDGE or search.links[at].edge == edge
    return weight


@inlined
def _weight_at(index: Index, search: Search, store: Store, domain: Domain, node: int) -> int:
    if is_plain(domain):
        return copies_of(search, domain, node)
    return _look_up(index, search, store, domain, node, _ANY_EDGE)


@kernel
def _weight_using(
    index: Index, search: Search, store: Store, domain: Domain, near: int, far: int, edge: int
) -> int:
    """Sum the weights of a domain's options that use a resource: the node `far`, or `edge`."""
    if index.pattern.distinct == NODES:
        return _weight_at(index, search, store, domain, far)
    source = search.match[index.pattern.arcs[domain.arc].source]
    if source != near and source != far:
        return 0
    return _look_up(index, search, store, domain, near + far - source, edge)


@kernel
def _less(total: int, part: int) -> int:
    """Subtract, except from a count that has reached its cap and so is no longer exact."""
    return total if total == INT_MAX else total - part


@kernel
def _whole_weight(index: Index, search: Search, store: Store, domain: Domain) -> int:
    if not domain.listed:
        arc = index.pattern.arcs[domain.arc]
        is_barred = (search.earlier_edges >> arc.edge | search.earlier_vertices >> arc.target) & 1
        if domain.edges == 1 << arc.edge and not is_barred:
            return counter(index, slot_of(index.slots, search.match[arc.source]), arc.counter)
        list_options(index, search, store, domain, False)
    if not domain.weighted:
        return domain.size
    total = 0
    for at in range(domain.first, domain.first + domain.size):
        total = capped_sum(total, search.weights[at])
    return total


@kernel
def free_weight(index: Index, search: Search, store: Store, domain: Domain) -> int:
    """Sum the weights of a domain's options that use no bound node or edge."""
    pattern, match, progress = index.pattern, search.match, search.progress
    free = _whole_weight(index, search, store, domain)
    vertices = progress.bound if pattern.distinct == NODES else 0
    while vertices != 0:
        free = _less(free, _weight_at(index, search, store, domain, match[lowest_bit(vertices)]))
        vertices &= vertices - 1
    edges = progress.bound_edges if pattern.distinct == EDGES else 0
    while edges != 0:
        arc = pattern.arcs[pattern.arc_of_edge[lowest_bit(edges)]]
        edges &= edges - 1
        near, far, edge = match[arc.source], match[arc.target], len(pattern.vertices) + arc.edge
        free = _less(free, _weight_using(index, search, store, domain, near, far, match[edge]))
    return free


@kernel
def _contest(index: Index, search: Search, store: Store, place: int, at: int) -> None:
    """Add an option's resource to `ways`, if a later domain has it too and no earlier one does."""
    tail, weights, ways = search.tail, search.tail_weights, search.ways
    domain = search.domains[tail[place]]
    far, edge = search.options.nodes[at], search.options.edges[at]
    near, size, wanted_by = search.match[index.pattern.arcs[domain.arc].source], len(tail), 0
    for other in range(size):
        weight = _weight_using(index, search, store, search.domains[tail[other]], near, far, edge)
        weights[size + other] = weight
        wanted_by |= (weight != 0) << other
    if wanted_by == 1 << place or lowest_bit(wanted_by) != place:
        return
    if index.pattern.distinct == EDGES:
        if is_edge_bound(index.pattern, search, edge):
            return
    elif holders(search, far) != 0 or _is_repeated(search, domain, at):
        return
    for other in range(size):
        weights[other] = _less(weights[other], weights[size + other])
    ways.resize(1 << size)
    # From the top down, so that each set builds on smaller ones that have not had the resource.
    for served in range(len(ways) - 1, 0, -1):
        takers = served & wanted_by
        while takers != 0:
            taker = lowest_bit(takers)
            takers &= takers - 1
            more = capped_product(ways[served ^ 1 << taker], weights[size + taker])
            ways[served] = capped_sum(ways[served], more)


@kernel
def _is_repeated(search: Search, domain: Domain, at: int) -> bool:
    """Whether an earlier option has the same node, by a parallel edge."""
    nodes = search.options.nodes
    return copies_in(nodes, domain.first, at - domain.first, nodes[at]) != 0


@kernel
def _walkable(index: Index, search: Search, store: Store, place: int) -> Domain:
    domain = search.domains[search.tail[place]]
    if not domain.listed:
        list_options(index, search, store, domain, False)
    search.work += domain.size >> 1
    return domain


@kernel
def _clashes(index: Index, search: Search, store: Store) -> int:
    """Count the ways in which the two isolated vertices would take the same free node."""
    domain, other, ways = _walkable(index, search, store, 0), search.domains[search.tail[1]], 0
    for at in range(domain.first, domain.first + domain.size):
        node = search.options.nodes[at]
        weight = _weight_at(index, search, store, other, node) * (holders(search, node) == 0)
        ways += weight * search.weights[at]
    return ways


@noinline
def _count_with_contests(index: Index, search: Search, store: Store) -> int:
    """Count the completions when vertices compete for resources.

    `ways[served]` counts the ways to give exactly the vertices in `served` a contested resource
    each. The first half of `tail_weights` holds each vertex's uncontested weight.
    """
    tail, weights, ways, count = search.tail, search.tail_weights, search.ways, 0
    ways.clear()
    ways.push(1)
    weights.resize(2 * len(tail))
    for place in range(len(tail) - 1):
        domain = _walkable(index, search, store, place)
        for at in range(domain.first, domain.first + domain.size):
            _contest(index, search, store, place, at)
    search.work += len(ways)
    for served in range(len(ways)):
        product = ways[served]
        for place in range(len(tail)):
            if served >> place & 1 == 0:
                product = capped_product(product, weights[place])
        count = capped_sum(count, product)
    return count


@noinline
def count_completions(index: Index, search: Search, store: Store, vertices: int) -> int:
    """Count the ways to bind these isolated vertices."""
    tail, weights, product = search.tail, search.tail_weights, 1
    tail.clear()
    weights.clear()
    while vertices != 0:
        number, last = domain_number(index.pattern, search, lowest_bit(vertices)), len(tail)
        vertices &= vertices - 1
        free = free_weight(index, search, store, search.domains[number])
        if free == 0:
            return 0
        product = capped_product(product, free)
        tail.push(number)
        weights.push(free)
        if last > 0 and weights[last - 1] > free:  # The longest goes last, and is never walked.
            tail[last - 1], tail[last] = number, tail[last - 1]
            weights[last - 1], weights[last] = free, weights[last - 1]
    if len(tail) == 1 or index.pattern.distinct == NOTHING:
        return product
    if len(tail) == 2 and index.pattern.distinct == NODES and product != INT_MAX:
        return product - _clashes(index, search, store)
    return _count_with_contests(index, search, store)
