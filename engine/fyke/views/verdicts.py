"""What a view has found out about edges, in two bits each, so that it need not read them again.

Invariant: a verdict holds from the stamp at which it was noted until the edge's number is reused.
A version of an edge never changes, and one that has left a window does not come back.
"""

from fyke.native import Struct, Vec, inlined, kernel, struct
from fyke.store.model import Store

# An approved edge passes every condition on its type. A dismissed one fits nothing any more.
UNJUDGED, APPROVED, DISMISSED = range(3)


@struct
class Verdicts(Struct):
    words: Vec[int]


@inlined
def verdict_on(verdicts: Verdicts, edge: int) -> int:
    if edge >> 5 >= len(verdicts.words):
        return UNJUDGED
    return verdicts.words[edge >> 5] >> 2 * (edge & 31) & 3


@kernel
def note_verdict(verdicts: Verdicts, edge: int, verdict: int) -> None:
    words, shift = verdicts.words, 2 * (edge & 31)
    words.resize(max(len(words), (edge >> 5) + 1))
    words[edge >> 5] = words[edge >> 5] & ~(3 << shift) | verdict << shift


@kernel
def forget_added(verdicts: Verdicts, store: Store, start: int, stop: int) -> None:
    """The edges that these changes add may have the numbers of ones that were judged."""
    for stamp in range(start, stop if len(verdicts.words) > 0 else start):
        if verdict_on(verdicts, store.log[stamp].added) != UNJUDGED:
            note_verdict(verdicts, store.log[stamp].added, UNJUDGED)
