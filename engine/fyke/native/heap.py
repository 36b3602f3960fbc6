"""A binary min-heap of (key, item) pairs in a Vec, ordered by key and then by item."""

from fyke.native.compiler import kernel
from fyke.native.layout import Struct, Vec, struct


@struct
class Ranked(Struct):
    key: int
    item: int


@kernel
def _precedes(ranked: Ranked, key: int, item: int) -> bool:
    return (ranked.key < key) | ((ranked.key == key) & (ranked.item <= item))


@kernel
def push(heap: Vec[Ranked], key: int, item: int) -> None:
    at = len(heap)
    heap.add()
    while at > 0 and not _precedes(heap[(at - 1) >> 1], key, item):
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at].key, heap[at].item = key, item


@kernel
def pop(heap: Vec[Ranked]) -> tuple[int, int]:
    smallest, last, at = (heap[0].key, heap[0].item), heap.pop(), 0
    key, item = last.key, last.item
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap):
            child += _precedes(heap[child + 1], heap[child].key, heap[child].item)
        if not _precedes(heap[child], key, item):
            break
        heap[at] = heap[child]
        at = child
    if at < len(heap):
        heap[at].key, heap[at].item = key, item
    return smallest
