"""A priority queue that kernels can keep from one call to the next.

Row 0 of the array (rows, 2) holds how many entries follow. Each has a key and an item.
"""

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.compiled import kernel


def new_heap(most: int) -> Array:
    """An empty one."""
    heap = np.empty((most + 1, 2))
    heap[0, 0] = 0
    return heap


@kernel
def push(heap: Array, key: float, item: int) -> None:
    """There must be room."""
    heap[0, 0] += 1
    at = int(heap[0, 0])
    while at > 1 and heap[at // 2, 0] > key:
        heap[at, 0], heap[at, 1] = heap[at // 2, 0], heap[at // 2, 1]
        at //= 2
    heap[at, 0], heap[at, 1] = key, item


@kernel
def pop(heap: Array) -> tuple[float, int]:
    """The least key and its item. There must be one."""
    least, item, last, at = heap[1, 0], int(heap[1, 1]), int(heap[0, 0]), 1
    heap[0, 0] -= 1
    while 2 * at < last:
        child = 2 * at
        if child + 1 < last and heap[child + 1, 0] < heap[child, 0]:
            child += 1
        if heap[child, 0] >= heap[last, 0]:
            break
        heap[at, 0], heap[at, 1], at = heap[child, 0], heap[child, 1], child
    heap[at, 0], heap[at, 1] = heap[last, 0], heap[last, 1]
    return least, item
