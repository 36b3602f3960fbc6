"""Many multisets of byte strings in one hash table. Each has an owner, such as a group.

Invariant: a string keeps its number for as long as it has copies. After its last copy goes, its
bytes stay readable until the next string is added.
Cost: linear in the string, in expectation.
"""

from fyke.native import Byte, Struct, Vec, interner, kernel, struct
from fyke.native.interner import PADDING, Interner

_OWNER_BYTES = 4


@struct
class Multisets(Struct):
    distinct: Interner  # Each entry is the owner's number and then the string.
    counts: Vec[int]
    draft: Vec[Byte]


@kernel
def add_unowned(
    multisets: Multisets, data: Vec[Byte], start: int, length: int, diff: int
) -> tuple[int, int]:
    """As `add_copies`, in a table that has only one multiset. `data` must end in padding."""
    number = interner.find(
        multisets.distinct, data, start, length, interner.key_of(data, start, length)
    )
    if number == 0:
        number = interner.intern(multisets.distinct, data, start, length)
        multisets.counts.resize(len(multisets.distinct.strings))
    multisets.counts[number] += diff
    if multisets.counts[number] == 0:
        interner.release(multisets.distinct, number)
    return number, multisets.counts[number]


@kernel
def add_copies(
    multisets: Multisets, owner: int, data: Vec[Byte], start: int, length: int, diff: int
) -> tuple[int, int]:
    """Add `diff` copies of a string. Return the string's number and its new count."""
    draft = multisets.draft
    draft.truncate(0)
    draft.stretch(_OWNER_BYTES + length + PADDING)
    for byte in range(_OWNER_BYTES):
        draft[byte] = owner >> 8 * byte
    draft.copy(_OWNER_BYTES, data, start, length)
    return add_unowned(multisets, draft, 0, _OWNER_BYTES + length, diff)


@kernel
def data_of(multisets: Multisets, number: int) -> tuple[int, int]:
    """The start and the length of a string in `multisets.distinct.data`."""
    start, length = interner.span_of(multisets.distinct, number)
    return start + _OWNER_BYTES, length - _OWNER_BYTES
