"""A priority queue for small integer keys: a circular, doubly linked list for each key.

It is an array of links, (next, previous) for each item and then for the head of each list.
"""

from numba import uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import subroutine


@subroutine
def clear(links: Array, begin: int, end: int) -> None:
    """Empty the lists with these heads."""
    for head in range(begin, end):
        links[head, 0] = links[head, 1] = head


@subroutine
def push(links: Array, item: int, head: int) -> None:
    """Put an item first in a list."""
    following = links[uint64(head), 0]
    links[uint64(item), 0], links[uint64(item), 1] = following, head
    links[uint64(head), 0] = links[following, 1] = item


@subroutine
def remove(links: Array, item: int) -> None:
    """Take an item out of its list."""
    following, previous = links[uint64(item), 0], links[uint64(item), 1]
    links[previous, 0], links[following, 1] = following, previous
