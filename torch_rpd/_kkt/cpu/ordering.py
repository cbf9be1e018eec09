"""An elimination order with little fill: the approximate minimum degree of Amestoy, Davis and Duff.

An eliminated node becomes an element, which stands for the clique of its neighbours. A node's list holds its elements
first and then its other neighbours. Nodes with equal lists are merged, and a node's weight counts those in it.
Unlike a library's, this stops as soon as the factor is known to cost too much.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np
from numba import types

from ..._kernels.cpu.compiling import entry_point, inlined

Nodes: TypeAlias = Annotated[np.ndarray, types.int64[:, ::1]]
Lists: TypeAlias = Annotated[np.ndarray, types.int32[::1]]

# Rows of the table of nodes. WEIGHT is 0 for an element or a merged node, and LENGTH is −1 for an absorbed element.
# For an element, DEGREE is the weight of its clique and OUTSIDE the part of that outside the newest one.
START, LENGTH, ELEMENTS, WEIGHT, DEGREE, OUTSIDE, SEEN, MARK = range(8)
# Linked lists: of the nodes of each degree, of those merged into one, and of those with each hash.
HEAD, NEXT, PREVIOUS, MERGED, LAST_MERGED, HASH, HASH_HEAD, HASH_NEXT = range(8, 16)
_DONE, _TOO_COSTLY, _OUT_OF_ROOM = range(3)


@inlined
def _link(nodes: np.ndarray, i: int) -> None:
    first = nodes[HEAD, nodes[DEGREE, i]]
    nodes[NEXT, i], nodes[PREVIOUS, i], nodes[HEAD, nodes[DEGREE, i]] = first, -1, i
    nodes[PREVIOUS, first] = i  # the last column takes what is written for −1


@inlined
def _unlink(nodes: np.ndarray, i: int) -> None:
    before, after = nodes[PREVIOUS, i], nodes[NEXT, i]
    nodes[PREVIOUS, after] = before
    if before < 0:
        nodes[HEAD, nodes[DEGREE, i]] = after
    else:
        nodes[NEXT, before] = after


@inlined
def _form_element(nodes: np.ndarray, lists: np.ndarray, pivot: int, end: int) -> int:
    """Write the pivot's clique from lists[end] on, and absorb its elements. Returns the new end."""
    first, start, elements = end, nodes[START, pivot], nodes[ELEMENTS, pivot]
    nodes[WEIGHT, pivot] = nodes[DEGREE, pivot] = 0
    for k in range(elements + 1):
        low, high = start + elements, start + nodes[LENGTH, pivot]
        if k < elements:
            element = lists[start + k]
            low, high = nodes[START, element], nodes[START, element] + nodes[LENGTH, element]
            nodes[LENGTH, element] = -1
        for place in range(low, high):
            i = lists[place]
            if nodes[WEIGHT, i] > 0 and nodes[MARK, i] != pivot:
                nodes[MARK, i], lists[end], end = pivot, i, end + 1
                nodes[DEGREE, pivot] += nodes[WEIGHT, i]
                _unlink(nodes, i)
    nodes[START, pivot], nodes[LENGTH, pivot] = first, end - first
    return end


@inlined
def _prune(nodes: np.ndarray, lists: np.ndarray, pivot: int, i: int) -> None:
    """Put the new element in the place of what it covers. DEGREE becomes a bound on the neighbours outside it."""
    start, elements, outside, total = nodes[START, i], 0, 0, 0
    end = start
    for place in range(start, start + nodes[LENGTH, i]):
        k, weight = lists[place], 0
        if place >= start + nodes[ELEMENTS, i]:
            weight = nodes[WEIGHT, k] if nodes[MARK, k] != pivot else 0
        elif nodes[LENGTH, k] >= 0:
            weight = nodes[OUTSIDE, k]
            elements += weight > 0
        if weight > 0:
            lists[end], end, outside, total = k, end + 1, outside + weight, total + k
    # The pivot or one of its elements has left the list, so there is room.
    lists[end] = lists[start + elements]
    lists[start + elements] = pivot
    nodes[LENGTH, i], nodes[ELEMENTS, i], nodes[HASH, i] = end + 1 - start, elements + 1, total % nodes.shape[1]
    nodes[DEGREE, i] = outside if outside < nodes[DEGREE, i] else nodes[DEGREE, i]


@inlined
def _merge_equals(nodes: np.ndarray, lists: np.ndarray, i: int, stamp: int) -> None:
    """Into i, the nodes that follow it with the same hash and have the same list. `stamp` is new, and negative."""
    length, other = nodes[LENGTH, i], nodes[HASH_NEXT, i]
    for place in range(nodes[START, i], nodes[START, i] + length if other >= 0 else 0):
        nodes[SEEN, lists[place]] = stamp
    while other >= 0:
        is_equal = nodes[WEIGHT, other] > 0 and nodes[LENGTH, other] == length
        for place in range(nodes[START, other], nodes[START, other] + length if is_equal else 0):
            is_equal &= nodes[SEEN, lists[place]] == stamp
        if is_equal:
            nodes[WEIGHT, i], nodes[WEIGHT, other] = nodes[WEIGHT, i] + nodes[WEIGHT, other], 0
            nodes[MERGED, nodes[LAST_MERGED, i]] = other
            nodes[LAST_MERGED, i] = nodes[LAST_MERGED, other]
        other = nodes[HASH_NEXT, other]


@entry_point
def _eliminate(nodes: Nodes, lists: Lists, end: int, order: Lists, full: int, most_work: float) -> int:
    """Fill `order` with the nodes of weight 1. `full` more are taken to be neighbours of all."""
    count = least = stamp = 0
    work = 0.0
    for i in range(nodes.shape[1] - 2, -1, -1):
        if nodes[WEIGHT, i]:
            _link(nodes, i)
    while count < len(order):
        while nodes[HEAD, least] < 0:
            least += 1
        pivot = nodes[HEAD, least]
        if end + len(order) - count > len(lists):
            return _OUT_OF_ROOM
        _unlink(nodes, pivot)
        first, end = end, _form_element(nodes, lists, pivot, end)
        member, height = pivot, float(nodes[DEGREE, pivot] + full)
        while member >= 0:
            order[count], count, member = member, count + 1, nodes[MERGED, member]
            work, height = work + height * height / 2, height + 1
        # The clique is still to be eliminated.
        if work + height * height * height / 6 > most_work:
            return _TOO_COSTLY
        for place in range(first, end):
            i = lists[place]
            for own in range(nodes[START, i], nodes[START, i] + nodes[ELEMENTS, i]):
                element = lists[own]
                rest = nodes[OUTSIDE, element] if nodes[SEEN, element] == count else nodes[DEGREE, element]
                nodes[OUTSIDE, element], nodes[SEEN, element] = rest - nodes[WEIGHT, i], count
        for place in range(first, end):
            i = lists[place]
            _prune(nodes, lists, pivot, i)
            nodes[HASH_NEXT, i], nodes[HASH_HEAD, nodes[HASH, i]] = nodes[HASH_HEAD, nodes[HASH, i]], i
        # Each node comes before those that follow it in its hash's list.
        for place in range(end - 1, first - 1, -1):
            i, stamp = lists[place], stamp - 1
            nodes[HASH_HEAD, nodes[HASH, i]] = -1
            if nodes[WEIGHT, i] > 0:
                _merge_equals(nodes, lists, i, stamp)
                degree, rest = nodes[DEGREE, i] + nodes[DEGREE, pivot], len(order) - count
                nodes[DEGREE, i] = (degree if degree < rest else rest) - nodes[WEIGHT, i]
                least = nodes[DEGREE, i] if nodes[DEGREE, i] < least else least
                _link(nodes, i)
    return _DONE


def minimum_degree(indptr: np.ndarray, indices: np.ndarray, most_work: float) -> np.ndarray | None:
    """The nodes of a symmetric graph without loops, in order; None if a factor would take more multiplications."""
    size, degrees = len(indptr) - 1, np.diff(indptr)
    # A few full lines would make every step slow, and come last in any good order.
    is_full = degrees > 10 * math.sqrt(size)
    full, room = int(np.count_nonzero(is_full)), 2 * len(indices) + 8 * size
    while full**3 / 6 <= most_work:
        nodes, order = np.full((HASH_NEXT + 1, size + 1), -1), np.empty(size, np.int32)
        nodes[START, :-1], nodes[WEIGHT, :-1], nodes[LAST_MERGED, :-1] = indptr[:-1], ~is_full, np.arange(size)
        nodes[LENGTH, :-1], nodes[DEGREE, :-1], nodes[ELEMENTS], nodes[SEEN] = degrees, degrees, 0, 0
        lists = np.empty(room, np.int32)
        lists[: len(indices)], order[size - full :] = indices, np.flatnonzero(is_full)
        status = _eliminate(nodes, lists, len(indices), order[: size - full], full, float(most_work))
        if status != _OUT_OF_ROOM:
            return order if status == _DONE else None
        room *= 4
    return None
