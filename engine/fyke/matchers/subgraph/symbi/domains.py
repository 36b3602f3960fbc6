"""Keep the domain of each unbound vertex next to the match: the nodes that could stand for it.

Binding a vertex narrows its neighbours' domains, and the search backtracks if one becomes empty. A
domain is listed once its options are copied out. Until then it has only an estimated size.
Layout: a vertex has one domain for each number of its edges that have been applied. So a domain
outlives deeper choices, and backtracking has nothing to undo.
Invariant: a domain is listed at once unless every arc to it comes from a hub. A domain that is
listed later does not depend on anything that was bound in between.
Cost: about the shorter of the domain and the new neighbour's links.
Paper: section 5.2, Algorithm 6. The sets are kept unexpanded, as NewSP keeps them.
"""

from fyke.matchers.subgraph.guards import test_guards
from fyke.matchers.subgraph.symbi import local_index, parallel_edges
from fyke.matchers.subgraph.symbi.index import Index, note_unfit
from fyke.matchers.subgraph.symbi.local_index import MANY, ask_store, list_for
from fyke.matchers.subgraph.symbi.pattern import NODES, Arc, Pattern
from fyke.matchers.subgraph.symbi.state import ALL, Domain, LocalList, Search, arc_toward, holders
from fyke.native import inlined, kernel, noinline
from fyke.native.machine import capped_product, count_bits, lowest_bit
from fyke.native.slices import copies_in
from fyke.store.model import Store
from fyke.views.links import reserve

_LINKS_PER_QUESTION = 6  # Listing this many links costs about one search of the store.


@kernel
def domain_number(pattern: Pattern, search: Search, vertex: int) -> int:
    shape = pattern.vertices[vertex]
    return shape.first_arc + count_bits(shape.edges & search.progress.applied) - 1


@kernel
def is_plain(domain: Domain) -> bool:
    """Whether a domain is listed, and all of its options have a weight of one."""
    return domain.listed and not domain.weighted


@inlined
def copies_of(search: Search, domain: Domain, node: int) -> int:
    """Count the options of a listed domain that have this node."""
    return copies_in(search.options.nodes, domain.first, domain.size, node)


@kernel
def barred_node(search: Search, vertex: int) -> int:
    """Return the changed node if another search finds the matches that bind it here, or zero."""
    return search.changed_node if search.earlier_vertices >> vertex & 1 else 0


@noinline
def _move(search: Search, domain: Domain, count: int) -> None:
    options = search.options
    domain.first, domain.room = options.used, 2 * count
    reserve(options, domain.room)
    options.used += domain.room
    search.weights.resize(options.used)


@inlined
def make_room(search: Search, domain: Domain, count: int) -> None:
    """Make room to list a domain again with this many options."""
    if count > domain.room:
        _move(search, domain, count)


@kernel
def put_option(search: Search, at: int, node: int, edge: int, weight: int) -> None:
    search.options.nodes[at], search.options.edges[at], search.weights[at] = node, edge, weight


@kernel
def _keep_linked(
    index: Index, search: Search, store: Store, wider: Domain, domain: Domain, arc: Arc
) -> None:
    """List the options of `wider` that an arc leads to. `wider` may be the domain itself."""
    local, options = list_for(index, search, store, arc), search.options
    if not local.loaded and wider.size * _LINKS_PER_QUESTION >= local.size:
        local_index.load(index, search, store, arc, local)
    kept, all_ways = domain.first, 0
    for at in range(wider.first, wider.first + wider.size):
        node = options.nodes[at]
        if local.loaded:
            ways = copies_in(search.indexed.nodes, local.first, local.size, node)
        else:
            ways = ask_store(index, search, store, arc, node)
        put_option(search, kept, node, options.edges[at], capped_product(search.weights[at], ways))
        kept, all_ways = kept + (ways != 0), all_ways | ways
    search.work += wider.size >> 2
    domain.size, domain.weighted = kept - domain.first, wider.weighted | (all_ways > 1)


@kernel
def _keep_members(search: Search, wider: Domain, domain: Domain, local: LocalList) -> None:
    """List the links of a local list that lead into a wider domain, which must be plain."""
    indexed, kept, all_ways = search.indexed, domain.first, 0
    for at in range(local.first, local.first + local.size):
        ways = copies_of(search, wider, indexed.nodes[at])
        put_option(search, kept, indexed.nodes[at], indexed.edges[at], ways)
        kept, all_ways = kept + (ways != 0), all_ways | ways
    search.work += local.size >> 2
    domain.size, domain.weighted = kept - domain.first, all_ways > 1


@kernel
def _copy(index: Index, search: Search, domain: Domain, local: LocalList, at_once: bool) -> None:
    vertex, indexed = index.pattern.arcs[domain.arc].target, search.indexed
    barred = barred_node(search, vertex)
    rivals = ALL if at_once and index.pattern.distinct == NODES else 0
    make_room(search, domain, local.size)
    kept, failing_set = domain.first, 0
    for at in range(local.first, local.first + local.size):
        node, fits = indexed.nodes[at], search.fits[at] >> vertex & 1
        taken = holders(search, node) & rivals & -fits
        put_option(search, kept, node, indexed.edges[at], 1)
        kept, failing_set = kept + (fits & (taken == 0) & (node != barred)), failing_set | taken
    search.work += local.size >> 2
    domain.size, domain.weighted = kept - domain.first, False
    domain.failing_set |= failing_set


@inlined
def passes_guards(index: Index, search: Search, store: Store, guards: int) -> bool:
    passes, work = test_guards(index.view, store, index.pattern.guards, guards, search.match)
    search.work += work
    return passes


@kernel
def guards_within(pattern: Pattern, guards: int, vertices: int, edges: int) -> int:
    """Return the guards, among those given, that read only these vertices and edges."""
    found = 0
    while guards != 0:
        number = lowest_bit(guards)
        guards &= guards - 1
        guard = pattern.guards[number]
        found |= (guard.vertices & ~vertices | guard.edges & ~edges == 0) << number
    return found


@noinline
def _keep_passing(index: Index, search: Search, store: Store, domain: Domain, due: int) -> None:
    """Keep the options that pass the guards that are `due`."""
    pattern, options, kept = index.pattern, search.options, domain.first
    arc = pattern.arcs[domain.arc]
    vertex, place = arc.target, len(pattern.vertices) + arc.edge
    for at in range(domain.first, domain.first + domain.size):
        node, edge = options.nodes[at], options.edges[at]
        search.match[vertex], search.match[place] = node, edge
        put_option(search, kept, node, edge, search.weights[at])
        kept += passes_guards(index, search, store, due)
    search.match[vertex] = search.match[place] = 0
    domain.size, domain.guards, domain.failing_set = kept - domain.first, due, ALL


@kernel
def list_options(index: Index, search: Search, store: Store, domain: Domain, at_once: bool) -> None:
    """List a domain from its arc. Only if listed `at_once` may it depend on all that is bound."""
    pattern, progress, arc = index.pattern, search.progress, index.pattern.arcs[domain.arc]
    local, others = list_for(index, search, store, arc), domain.edges & ~(1 << arc.edge)
    if others != 0 and not local.loaded:
        parallel_edges.load_common(index, search, store, arc, others, local)
    if not local.loaded:
        local_index.load(index, search, store, arc, local)
    links = neighbours = local.size
    if others != 0 and links >= index.least_links_to_filter:
        neighbours = parallel_edges.count_neighbours(search, local)
    if not local.pruned:
        local_index.prune(index, search, store, arc, local)
    _copy(index, search, domain, local, at_once)
    domain.listed, fitting = True, domain.size
    while others != 0 and domain.size != 0:
        other = pattern.arcs[arc_toward(pattern, lowest_bit(others), arc.target)]
        others &= others - 1
        _keep_linked(index, search, store, domain, domain, other)
    vertices, edges = progress.bound | 1 << arc.target, progress.bound_edges | 1 << arc.edge
    due = guards_within(pattern, progress.untested if at_once else 0, vertices, edges)
    if due != 0:
        _keep_passing(index, search, store, domain, due)
    if links >= index.least_links_to_filter:
        note_unfit(index, store, arc, search.match[arc.source], links, fitting)
    if neighbours < links:
        parallel_edges.note_parallels(index, search, store, arc, links, neighbours + domain.size)


@kernel
def _apply(index: Index, search: Search, store: Store, number: int) -> Domain:
    """Narrow the domain of an arc's target by the arc."""
    pattern, arc = index.pattern, index.pattern.arcs[number]
    search.progress.applied |= 1 << arc.edge
    place = domain_number(pattern, search, arc.target)
    domain, local = search.domains[place], list_for(index, search, store, arc)
    size = local.size
    domain.edges = pattern.vertices[arc.target].edges & search.progress.applied
    domain.arc, domain.size, domain.listed = number, size, False
    domain.failing_set, domain.guards = 1 << arc.source, 0
    if place > pattern.vertices[arc.target].first_arc:
        wider = search.domains[place - 1]
        domain.failing_set |= wider.failing_set
        if is_plain(wider) and wider.guards == 0 and local.loaded and size < wider.size:
            domain.listed = True
            make_room(search, domain, size)
            _keep_members(search, wider, domain, local)
        elif wider.listed and wider.size <= MANY + size:
            domain.arc, domain.guards, domain.listed = wider.arc, wider.guards, True
            make_room(search, domain, wider.size)
            _keep_linked(index, search, store, wider, domain, arc)
        elif wider.size < size:
            domain.arc, domain.size = wider.arc, wider.size
    if not domain.listed and domain.size < MANY:
        list_options(index, search, store, domain, True)
    return domain


@kernel
def narrow(index: Index, search: Search, store: Store) -> int:
    """Apply the edges of the newly bound vertices. Return an empty domain's failing set, or 0."""
    pattern, progress = index.pattern, search.progress
    fresh, first = progress.touched & ~progress.applied, 0
    rest = progress.frontier & ~progress.bound
    # An intersection is the likeliest to be empty, so those come first.
    while rest != 0:
        edges = pattern.vertices[lowest_bit(rest)].edges & progress.touched
        rest &= rest - 1
        first |= edges & fresh if edges & (edges - 1) != 0 else 0
    while fresh != 0:
        edge = lowest_bit(first if first != 0 else fresh)
        first, fresh = first & ~(1 << edge), fresh & ~(1 << edge)
        number = pattern.arc_of_edge[edge]
        arc = pattern.arcs[number]
        number = arc.reverse if progress.bound >> arc.target & 1 else number
        domain = _apply(index, search, store, number)
        if domain.size == 0:
            return domain.failing_set
    return 0
