"""Allocate ranges of an array that the caller keeps, and reuse the ranges that come back.

Layout: sizes are rounded up to 1, 2, 3, 4, 6, 8, 12, 16 and so on, and each such size has a stack
of free ranges, called holes. No range starts at zero, so zero can mean "none".
Cost: constant. Rounding wastes at most a third of a range.
"""

from fyke.native.compiler import kernel
from fyke.native.layout import Int32, Struct, Vec, struct
from fyke.native.machine import leading_zeros


@struct
class Hole(Struct):
    start: int
    below: Int32  # The next hole on the same stack, counted from 1.


@struct
class Pool(Struct):
    last: int  # The last index handed out so far: the array needs one item more.
    idle: int  # How many items lie in holes.
    stacks: Vec[Int32]
    holes: Vec[Hole]
    unused_holes: Vec[Int32]

    free_lists = ("holes", "unused_holes")


@kernel
def rounded(size: int) -> int:
    """The size of the range that `take` gives for this size."""
    step = 1 << max(0, 62 - leading_zeros(size))
    return (size + step - 1) & -step


@kernel
def _stack_of(size: int) -> int:
    octave = 63 - leading_zeros(size)
    return 2 * octave + (size > 1 << octave)


@kernel
def take(pool: Pool, size: int) -> int:
    """Allocate at least `size` items, which must be positive, and return the range's start."""
    size = rounded(size)
    stack = _stack_of(size)
    if stack >= len(pool.stacks) or pool.stacks[stack] == 0:
        pool.last += size
        return pool.last - size + 1
    top = pool.stacks[stack]
    pool.stacks[stack] = pool.holes[top - 1].below
    pool.unused_holes.push(top)
    pool.idle -= size
    return pool.holes[top - 1].start


@kernel
def give_back(pool: Pool, start: int, size: int) -> None:
    size = rounded(size)
    stack = _stack_of(size)
    if stack >= len(pool.stacks):
        pool.stacks.resize(stack + 1)
    if len(pool.unused_holes) == 0:
        pool.holes.add()
        pool.unused_holes.push(len(pool.holes))
    top = pool.unused_holes.pop()
    hole = pool.holes[top - 1]
    hole.start, hole.below = start, pool.stacks[stack]
    pool.stacks[stack] = top
    pool.idle += size


@kernel
def forget_holes(pool: Pool, last: int) -> None:
    """Start afresh, after the caller has packed every range into the indexes up to `last`."""
    pool.last, pool.idle = last, 0
    pool.stacks.clear()
    pool.holes.free()
    pool.unused_holes.free()
