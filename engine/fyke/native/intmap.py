"""A hash table from 64-bit keys to non-zero 32-bit values.

Layout: open addressing with linear probing. A slot whose value is zero is empty.
Invariant: at most two thirds of the slots are full, and no empty slot lies between a key's `home`
and its place. Removal shifts later keys back, so churn leaves no tombstones.
Cost: one cache miss a lookup, as a rule.
"""

from fyke.native.compiler import kernel
from fyke.native.layout import Int32, Struct, UInt32, Vec, struct
from fyke.native.machine import shift_right

# 2**64 divided by the golden ratio, as a signed word: it spreads keys that differ in few bits.
SPREAD = 0x9E3779B97F4A7C15 - (1 << 64)
_FIRST_SLOTS = 8


@struct
class Slot(Struct):
    # The key is in halves so that a slot takes 12 bytes, not 16.
    low: UInt32
    high: Int32
    value: Int32


@struct
class IntMap(Struct):
    slots: Vec[Slot]
    spare: Vec[Slot]  # Holds the old slots while the table doubles.
    count: int


@kernel
def key_of(slot: Slot) -> int:
    return slot.high << 32 | slot.low


@kernel
def home(table: IntMap, key: int) -> int:
    """The slot at which the search for a key starts."""
    mixed = (key ^ shift_right(key, 29)) * SPREAD
    return shift_right(mixed, 32) & (len(table.slots) - 1)


@kernel
def probe(table: IntMap, key: int, at: int) -> int:
    """The first slot from `at` on that is empty or has this key. The table must have slots."""
    last = len(table.slots) - 1
    at &= last
    while table.slots[at].value != 0 and key_of(table.slots[at]) != key:
        at = (at + 1) & last
    return at


@kernel
def get(table: IntMap, key: int) -> int:
    """The key's value, or zero."""
    if table.count == 0:
        return 0
    return table.slots[probe(table, key, home(table, key))].value


@kernel
def _place(table: IntMap, key: int, value: int) -> None:
    at = home(table, key)
    while table.slots[at].value != 0:
        at = (at + 1) & (len(table.slots) - 1)
    slot = table.slots[at]
    slot.low, slot.high, slot.value = key, key >> 32, value


@kernel
def _double(table: IntMap) -> None:
    slots, old = table.slots, len(table.slots)
    size = max(2 * old, _FIRST_SLOTS)
    table.spare.extend(slots, 0, old)
    slots.clear()
    slots.resize(size)
    for at in range(old):
        if table.spare[at].value != 0:
            _place(table, key_of(table.spare[at]), table.spare[at].value)
    table.spare.free()


@kernel
def add(table: IntMap, key: int, value: int) -> None:
    """Add a pair, even if the key is there already."""
    table.count += 1
    if 3 * table.count > 2 * len(table.slots):
        _double(table)
    _place(table, key, value)


@kernel
def remove(table: IntMap, key: int, value: int) -> None:
    """Remove a pair that is there."""
    slots, last = table.slots, len(table.slots) - 1
    hole = probe(table, key, home(table, key))
    while slots[hole].value != value:
        hole = probe(table, key, hole + 1)
    at = (hole + 1) & last
    while slots[at].value != 0:
        if (at - home(table, key_of(slots[at]))) & last >= (at - hole) & last:
            slots[hole] = slots[at]
            hole = at
        at = (at + 1) & last
    slots[hole].value = 0
    table.count -= 1


@kernel
def increase(table: IntMap, key: int, diff: int) -> int:
    """Add to a key's value, where no value counts as zero. Return the new value."""
    slot = probe(table, key, home(table, key)) if table.count != 0 else 0
    old = table.slots[slot].value if table.count != 0 else 0
    if old == 0:
        if diff != 0:
            add(table, key, diff)
    elif old + diff == 0:
        remove(table, key, old)
    else:
        table.slots[slot].value = old + diff
    return old + diff


@kernel
def prefetch(table: IntMap, key: int) -> None:
    table.slots.prefetch(home(table, key))


@kernel
def remove_all(table: IntMap) -> None:
    table.slots.free()
    table.count = 0
