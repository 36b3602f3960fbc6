"""Look-ups: the nodes for which a join wants a matcher's matches, and from which stamp on.

A matcher with a *demand* reports only the matches that have a demanded key: one node, or a pair.
It tests that like any condition. A look-up adds a key as of a stamp, and the matcher then reports
all of that key's matches as new. Or it drops a key, and they are all retracted.
Layout: a key is one number, with its first node in the upper half. Each node of a pair is also
counted by itself, so that a search can be cut short before it has both.
"""

from fyke.native import Int32, Struct, Vec, entry, intmap, kernel, struct
from fyke.native.intmap import IntMap
from fyke.native.machine import LOW_HALF


@struct
class LookUp(Struct):
    key: int
    stamp: Int32  # Between two phases. A key is added in the earlier, or dropped in the later.
    diff: Int32


@kernel
def apply_look_up(demanded: IntMap, look_up: LookUp) -> None:
    intmap.increase(demanded, look_up.key, look_up.diff)
    if look_up.key & LOW_HALF != 0:
        intmap.increase(demanded, look_up.key & ~LOW_HALF, look_up.diff)
        intmap.increase(demanded, look_up.key & LOW_HALF, look_up.diff)


@entry
def demand_at_once(demanded: IntMap, look_ups: Vec[LookUp]) -> None:
    """Give a matcher its keys before it is built."""
    for at in range(len(look_ups)):
        apply_look_up(demanded, look_ups[at])
    look_ups.free()
