"""Find a number in a slice of an array: by SIMD if the slice is short, and else by binary search.

Whoever makes a long slice sorts it with `merge_runs`.
Invariant: a slice longer than `UNSORTED` is sorted, and `SLACK` more items follow every slice.
"""

from fyke.native.compiler import inlined, kernel, noinline
from fyke.native.lanes import LANES, VECTOR_LANES, common_lanes, compress_lanes, equal_lanes
from fyke.native.layout import Int32, Vec
from fyke.native.machine import count_bits, low_bits, lowest_bit

SLACK = 2 * LANES
UNSORTED = 128  # Eight comparisons of vectors cost about what one binary search does.


@kernel
def _first_at_least(items: Vec[Int32], at: int, size: int, value: int) -> int:
    while size > 1:
        half = size >> 1
        at += half * (items[at + half - 1] < value)
        size -= half
    return at + (items[at] < value)


@kernel
def places_for(items: Vec[Int32], first: int, size: int, value: int) -> tuple[int, int]:
    """The start and the end of a part of the slice that holds every copy of the value."""
    if size <= UNSORTED:
        return first, first + size
    start = _first_at_least(items, first, size, value)
    stop = first + size
    if start == stop or items[start] != value:
        return start, start
    if start + 1 == stop or items[start + 1] != value:
        return start, start + 1
    return start, _first_at_least(items, start, stop - start, value + 1)


@noinline
def _copies_in_long(items: Vec[Int32], first: int, size: int, value: int) -> int:
    if size > UNSORTED:
        start, stop = places_for(items, first, size, value)
        return stop - start
    copies = 0
    while size > LANES:
        copies += count_bits(equal_lanes(items, first, value))
        first, size = first + LANES, size - LANES
    return copies + count_bits(equal_lanes(items, first, value) & ((1 << size) - 1))


@inlined
def copies_in(items: Vec[Int32], first: int, size: int, value: int) -> int:
    if size > 2 * LANES:
        return _copies_in_long(items, first, size, value)
    second = first + LANES * (size > LANES)  # Reading further than need be may miss the cache.
    found = equal_lanes(items, first, value) | equal_lanes(items, second, value) << LANES
    return count_bits(found & ((1 << size) - 1))


@inlined
def copy_common(
    target: Vec[Int32],
    to: int,
    items: Vec[Int32],
    first: int,
    size: int,
    others: Vec[Int32],
    other_first: int,
    other_size: int,
) -> int:
    """Copy the items of one slice that another has too, and count them. None may be zero.

    This compares every block with every block. It may overwrite `LANES` more of the target.
    """
    count = 0
    while True:
        found = common_lanes(items, first, others, other_first, other_size)
        for at in range(VECTOR_LANES, other_size, VECTOR_LANES):
            found |= common_lanes(items, first, others, other_first + at, other_size - at)
        found &= low_bits(size)
        compress_lanes(target, to + count, items, first, found)
        count, first, size = count + count_bits(found), first + VECTOR_LANES, size - VECTOR_LANES
        if size <= 0:
            return count


@kernel
def place_in(items: Vec[Int32], first: int, size: int, value: int) -> int:
    """Return the index of a value in the slice, or -1."""
    stop = first + size
    if size > UNSORTED:
        first = _first_at_least(items, first, size, value)
        return first if first < stop and items[first] == value else -1
    while first < stop:
        found = equal_lanes(items, first, value)
        if found != 0:
            return first + lowest_bit(found) if first + lowest_bit(found) < stop else -1
        first += LANES
    return -1


@kernel
def _rising_until(items: Vec[int], at: int) -> int:
    at = min(at + 1, len(items))
    while at < len(items) and items[at - 1] <= items[at]:
        at += 1
    return at


@kernel
def merge_runs(items: Vec[int], spare: Vec[int]) -> None:
    """Natural merge sort, which is fast for items that form a few ascending runs."""
    while _rising_until(items, 0) < len(items):
        spare.clear()
        left = 0
        while left < len(items):
            middle = right = _rising_until(items, left)
            end = _rising_until(items, middle)
            while left < middle and right < end:
                from_left = items[left] <= items[right]
                spare.push(items[left if from_left else right])
                left, right = left + from_left, right + (not from_left)
            spare.extend(items, left, middle - left)
            spare.extend(items, right, end - right)
            left = end
        items.copy(0, spare, 0, len(spare))
