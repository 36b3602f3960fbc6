"""Isolated vertices: those whose neighbours are all bound. They are bound last, or only counted.

Their choices affect each other only where two want the same resource: a node under isomorphism, an
edge where edges are distinct. So the count is a product, corrected for the contested resources.
Cost: a question to each other shelf for every option but those of the longest shelf, and
2**vertices steps for each contested resource.
Paper: section 5.4.
"""

from fyke.matchers.subgraph.candidates import add_extensions, narrowest_arc
from fyke.matchers.subgraph.dcs import Index
from fyke.matchers.subgraph.pattern import EDGES, NODES, NOTHING
from fyke.matchers.subgraph.shelves import (
    ANY_EDGE,
    arc_shelf,
    make_room,
    sort_shelf,
    stock_arc,
    weight_to,
)
from fyke.matchers.subgraph.state import Search, Shelf, is_bound
from fyke.native import kernel
from fyke.native.machine import INT_MAX, capped_product, capped_sum, lowest_bit
from fyke.store.model import Store

# With more isolated vertices than this, one is bound first: the table of `ways` doubles with each.
MOST_COUNTED = 8


@kernel
def stock(index: Index, search: Search, store: Store, vertex: int) -> None:
    """List the options of a vertex with several arcs, at the moment that it becomes isolated."""
    options, first, shelf = search.options, len(search.options), search.shelves[vertex]
    shelf.arc, _ = narrowest_arc(index, search, vertex)
    add_extensions(index, search, store, shelf.arc)
    make_room(search, shelf, len(options) - first)
    search.shelved.copy(shelf.first, options, first, len(options) - first)
    shelf.stop += len(options) - first
    shelf.source, shelf.total = search.match[index.pattern.arcs[shelf.arc].source], 0
    while len(options) > first:
        option = options.pop()
        shelf.total = capped_sum(shelf.total, option.weight)
        shelf.sieve |= 1 << (option.node & 63)


@kernel
def shelf_of(index: Index, search: Search, store: Store, vertex: int) -> int:
    """The number of an isolated vertex's shelf. A leaf's is that of its one edge."""
    own = index.pattern.vertices[vertex]
    if own.stop_arc - own.first_arc > 1:
        return vertex
    arc = index.pattern.arcs[own.first_arc]
    arc_shelf(index, search, store, arc.reverse)
    return len(index.pattern.vertices) + arc.edge


@kernel
def _weight_using(
    index: Index, search: Search, store: Store, shelf: Shelf, near: int, far: int, edge: int
) -> int:
    """The weight of a shelf's options that use a resource: the node `far`, or an edge to it."""
    if index.pattern.distinct == EDGES:
        if shelf.source != near and shelf.source != far:
            return 0
        return weight_to(index, search, store, shelf, near + far - shelf.source, edge)
    return weight_to(index, search, store, shelf, far, ANY_EDGE)


@kernel
def _less(total: int, part: int) -> int:
    """A count that reached its cap is no longer exact, so it stays there."""
    return total if total == INT_MAX else total - part


@kernel
def free_weight(index: Index, search: Search, store: Store, shelf: Shelf) -> int:
    """The weight of a shelf's options that use nothing that is bound."""
    pattern, match = index.pattern, search.match
    free, vertices = shelf.total, len(pattern.vertices)
    if pattern.distinct == NODES:
        for at in range(vertices):
            if match[at] != 0 and free != 0:
                free = _less(free, weight_to(index, search, store, shelf, match[at], ANY_EDGE))
    elif pattern.distinct == EDGES:
        for at in range(vertices, len(match)):
            if match[at] != 0:
                arc = pattern.arcs[pattern.arc_of_edge[at - vertices]]
                near, far = match[arc.source], match[arc.target]
                free = _less(free, _weight_using(index, search, store, shelf, near, far, match[at]))
    return free


@kernel
def _contest(
    index: Index, search: Search, store: Store, place: int, near: int, far: int, edge: int
) -> None:
    """Deal with a resource on one shelf of the tail, if it is also on a later and on no earlier."""
    tail, weights, ways = search.tail, search.tail_weights, search.ways
    size, wanted_by = len(tail), 0
    for other in range(size):
        weight = 0
        if other != place:
            shelf = search.shelves[tail[other]]
            weight = _weight_using(index, search, store, shelf, near, far, edge)
            if weight != 0 and other < place:
                return
        weights[size + other] = weight
        wanted_by |= (weight != 0) << other
    if wanted_by == 0:
        return
    vertices = len(index.pattern.vertices)
    if index.pattern.distinct == NODES and is_bound(search, 0, vertices, far):
        return
    if index.pattern.distinct == EDGES and is_bound(search, vertices, len(search.match), edge):
        return
    shelf = search.shelves[tail[place]]
    weights[size + place] = _weight_using(index, search, store, shelf, near, far, edge)
    for other in range(size):
        weights[other] = _less(weights[other], weights[size + other])
    ways.resize(1 << size)
    # From the top down, so that each set builds on smaller ones that have not had the resource.
    for served in range(len(ways) - 1, 0, -1):
        takers = served & (wanted_by | 1 << place)
        while takers != 0:
            taker = lowest_bit(takers)
            takers &= takers - 1
            more = capped_product(ways[served ^ 1 << taker], weights[size + taker])
            ways[served] = capped_sum(ways[served], more)


@kernel
def _settle_contests(index: Index, search: Search, store: Store) -> None:
    """Walk every shelf of the tail but the last, for the resources that a later one has too."""
    for place in range(len(search.tail) - 1):
        shelf = search.shelves[search.tail[place]]
        stock_arc(index, search, store, shelf)
        sort_shelf(search, shelf)
        search.work += shelf.stop - shelf.first
        for at in range(shelf.first, shelf.stop):
            far, edge = search.shelved[at].node, search.shelved[at].edge
            parallel = at > shelf.first and search.shelved[at - 1].node == far
            if index.pattern.distinct == EDGES or not parallel:
                _contest(index, search, store, place, shelf.source, far, edge)


@kernel
def count_completions(index: Index, search: Search, store: Store, vertices: int) -> int:
    """The ways to bind these isolated, countable vertices.

    `ways[served]` counts the ways to give exactly those of them a contested resource each, and the
    first half of `tail_weights` holds what each has to itself.
    """
    tail, weights, ways = search.tail, search.tail_weights, search.ways
    tail.clear()
    weights.clear()
    while vertices != 0:
        shelf = shelf_of(index, search, store, lowest_bit(vertices))
        vertices &= vertices - 1
        free, last = free_weight(index, search, store, search.shelves[shelf]), len(tail)
        if free == 0:
            return 0
        tail.push(shelf)
        weights.push(free)
        if last > 0 and weights[last - 1] > free:  # The longest goes last, and is never walked.
            tail[last - 1], tail[last] = shelf, tail[last - 1]
            weights[last - 1], weights[last] = free, weights[last - 1]
    ways.clear()
    ways.push(1)
    if index.pattern.distinct != NOTHING and len(tail) > 1:
        weights.resize(2 * len(tail))
        _settle_contests(index, search, store)
    search.work += len(ways)
    count = 0
    for served in range(len(ways)):
        product = ways[served]
        for place in range(len(tail)):
            if served >> place & 1 == 0:
                product = capped_product(product, weights[place])
        count = capped_sum(count, product)
    return count
