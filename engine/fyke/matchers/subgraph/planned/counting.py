"""Count the ways to bind the last vertices of a match, without binding them.

A vertex can be counted if its neighbours are all bound and nothing reads it. Its slot then has all
its options. The counted vertices interact only where two want the same element: a node under
isomorphism, or an edge where edges are distinct. Inclusion and exclusion corrects for that:

    ways = the sum, over the partitions of the vertices into blocks,
           of the product, over the blocks, of (-1)^(k-1) (k-1)! free(block)

A block has k vertices. `free` is the weight of the intersection of their slots, without the
elements that are bound already. For two vertices that is |A| |B| - |A ∩ B|.
Invariant: no term exceeds the first, so unless that overflows, wrapping arithmetic is exact.
Cost: a register for each distinct block. Each level subtracts its own element from the registers.
Source: Möbius inversion on the lattice of partitions.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations
from math import factorial

from fyke.matchers.subgraph.planned.intersections import list_deferred
from fyke.matchers.subgraph.planned.plan import UNKNOWN_TOTAL, Level, Pattern, Search, Slot
from fyke.matchers.subgraph.planned.slots import has_edge, weight_of, words_of
from fyke.native import inlined, noinline
from fyke.native.lanes import LANES, equal_lanes
from fyke.native.machine import INT_MAX, capped_product, count_bits, lowest_bit
from fyke.store.model import Store

# Counted vertices that are alike have the same number here, so that their terms merge.
Block = tuple[int, ...]
Term = tuple[Block, ...]
Conflict = Callable[[int, int], bool]

MOST_COUNTED = 8  # Any more vertices are bound, since the terms multiply with each.
TOO_LARGE = -1  # In place of a count that cannot be computed in 64 bits, though it may fit them.


def _blocks_with_first(vertices: Block, conflict: Conflict) -> Iterator[tuple[Block, Block]]:
    """Yield each block that has the first vertex and could want one element, and the rest."""
    near = [at for at in range(1, len(vertices)) if conflict(vertices[0], vertices[at])]
    for size in range(len(near) + 1 if vertices else 0):
        for chosen in combinations(near, size):
            block = tuple(vertices[at] for at in (0, *chosen))
            if all(conflict(one, other) for one, other in combinations(block, 2)):
                yield block, tuple(v for at, v in enumerate(vertices) if at and at not in chosen)


def expand(vertices: Block, conflict: Conflict) -> dict[Term, int]:
    """Return the coefficient of each term, the plain product first. The vertices must be sorted."""

    @cache
    def terms_of(left: Block) -> dict[Term, int]:
        terms: dict[Term, int] = defaultdict(int, {} if left else {(): 1})
        for (block, rest), ways in Counter(_blocks_with_first(left, conflict)).items():
            sign = (-1) ** (len(block) - 1) * factorial(len(block) - 1)
            for term, coefficient in terms_of(rest).items():
                terms[tuple(sorted([block, *term]))] += ways * sign * coefficient
        return terms

    return terms_of(vertices)


@noinline
def _rivals_weight(pattern: Pattern, search: Search, store: Store, slot: Slot, rivals: int) -> int:
    weight = 0
    while rivals != 0:
        if slot.by_edge:
            edge = search.match[pattern.vertex_count + lowest_bit(rivals)]
            weight += has_edge(
                search, store, slot, store.edges[edge].src, store.edges[edge].dst, edge
            )
        else:
            weight += weight_of(search, store, slot, search.match[lowest_bit(rivals)])
        rivals &= rivals - 1
    return weight


@inlined
def tally(
    pattern: Pattern, search: Search, store: Store, slot: Slot, total: int, rivals: int
) -> int:
    """Subtract the weights of the rivals' elements from a total, if that is known and exact."""
    if slot.is_weighted | slot.by_edge | (slot.size > 2 * LANES) | (total < 0):
        if total == UNKNOWN_TOTAL or total == INT_MAX:
            return total
        return total - _rivals_weight(pattern, search, store, slot, rivals)
    words, first, found = words_of(search, store, slot), slot.first, 0
    second = first + LANES * (slot.size > LANES)  # Reading further than need be may miss the cache.
    while rivals != 0:
        node = search.match[lowest_bit(rivals)]
        found |= equal_lanes(words, first, node) | equal_lanes(words, second, node) << LANES
        rivals &= rivals - 1
    return total - count_bits(found & (1 << slot.size) - 1)


@noinline
def _surely_overflows(search: Search, level: Level) -> bool:
    """Whether the count overflows even if each vertex loses an option to every other variable."""
    least, is_first_term = 1, True
    for at in range(level.first, level.stop):
        factor = search.factors[at]
        register = search.registers[factor.register]
        options = search.slots[register.slot].size - count_bits(register.rivals)
        if is_first_term:
            least = capped_product(least, max(0, options - MOST_COUNTED))
        is_first_term = factor.ends_sum or (is_first_term and factor.coefficient == 0)
    return least == INT_MAX


@noinline
def _count_with_care(pattern: Pattern, search: Search, store: Store, level: Level) -> int:
    """As `count_ways`, where slots may be deferred and products may overflow."""
    ways, total, term, is_exact = 1, 0, 1, True
    for at in range(level.first, level.stop):
        factor = search.factors[at]
        if search.tallies[factor.register] == UNKNOWN_TOTAL:
            register = search.registers[factor.register]
            slot = search.slots[register.slot]
            if slot.is_deferred:
                list_deferred(pattern, search, store, slot)
            value = tally(pattern, search, store, slot, slot.total, register.rivals)
            search.tallies[factor.register] = value
        value = search.tallies[factor.register]
        term = capped_product(term, value)
        is_exact &= term != INT_MAX and value != INT_MAX
        if factor.coefficient != 0:
            total, term = total + factor.coefficient * term, 1
        if factor.ends_sum:
            ways, total = capped_product(ways, total), 0
    if is_exact:
        return ways
    return INT_MAX if _surely_overflows(search, level) else TOO_LARGE


@inlined
def count_ways(pattern: Pattern, search: Search, store: Store, level: Level) -> int:
    ways, total, term, bits = 1, 0, 1, 0
    for at in range(level.first, level.stop):
        factor = search.factors[at]
        value = search.tallies[factor.register]
        term, bits = term * value, bits | value
        if factor.coefficient != 0:
            total, term = total + factor.coefficient * term, 1
            if factor.ends_sum:
                ways, total = ways * total, 0
    return ways if bits >> level.safe_bits == 0 else _count_with_care(pattern, search, store, level)
