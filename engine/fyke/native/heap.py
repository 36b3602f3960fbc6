"""A binary heap of integers in a Vec, with the smallest on top."""

from fyke.native.compiler import kernel
from fyke.native.layout import Vec


@kernel
def push(heap: Vec[int], value: int) -> None:
    at = len(heap)
    heap.push(value)
    while at > 0 and heap[(at - 1) >> 1] > value:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = value


@kernel
def pop(heap: Vec[int]) -> int:
    smallest, value, at = heap[0], heap.pop(), 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        child += child + 1 < len(heap) and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at], at = heap[child], child
    if at < len(heap):
        heap[at] = value
    return smallest
