"""An elimination order with little fill: the approximate minimum degree of Amestoy, Davis and Duff.

An eliminated node becomes an element, which stands for the clique of its neighbours. A node's list holds its elements
first and then its other neighbours. Nodes with equal lists are merged, and a node's weight counts those in it.
Unlike a library's, this stops as soon as the factor is known to cost too much.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np

from ..._native.annotations import Array, Slots
from ..._native.routines import entry_point, inlined

Nodes: TypeAlias = Annotated[np.ndarray, Array(np.int64, 2)]
Lists: TypeAlias = Annotated[np.ndarray, Array(np.int32, 1)]


class Node(Slots):
    START: int
    LENGTH: int  # −1 for an absorbed element
    ELEMENTS: int
    WEIGHT: int  # 0 for an element or a merged node
    DEGREE: int  # for an element, the weight of its clique
    OUTSIDE: int  # the part of that outside the newest one
    SEEN: int
    MARK: int
    # Linked lists: of the nodes of each degree, of those merged into one, and of those with each hash.
    HEAD: int
    NEXT: int
    PREVIOUS: int
    MERGED: int
    LAST_MERGED: int
    HASH: int
    HASH_HEAD: int
    HASH_NEXT: int


_DONE, _TOO_COSTLY, _OUT_OF_ROOM = range(3)


@inlined
def _link(nodes: np.ndarray, i: int) -> None:
    first = nodes[Node.HEAD, nodes[Node.DEGREE, i]]
    nodes[Node.NEXT, i], nodes[Node.PREVIOUS, i], nodes[Node.HEAD, nodes[Node.DEGREE, i]] = first, -1, i
    nodes[Node.PREVIOUS, first] = i  # the last column takes what is written for −1


@inlined
def _unlink(nodes: np.ndarray, i: int) -> None:
    before, after = nodes[Node.PREVIOUS, i], nodes[Node.NEXT, i]
    nodes[Node.PREVIOUS, after] = before
    if before < 0:
        nodes[Node.HEAD, nodes[Node.DEGREE, i]] = after
    else:
        nodes[Node.NEXT, before] = after


@inlined
def _form_element(nodes: np.ndarray, lists: np.ndarray, pivot: int, end: int) -> int:
    """Write the pivot's clique from lists[end] on, and absorb its elements. Returns the new end."""
    first, start, elements = end, nodes[Node.START, pivot], nodes[Node.ELEMENTS, pivot]
    nodes[Node.WEIGHT, pivot] = nodes[Node.DEGREE, pivot] = 0
    for k in range(elements + 1):
        low, high = start + elements, start + nodes[Node.LENGTH, pivot]
        if k < elements:
            element = lists[start + k]
            low, high = nodes[Node.START, element], nodes[Node.START, element] + nodes[Node.LENGTH, element]
            nodes[Node.LENGTH, element] = -1
        for place in range(low, high):
            i = lists[place]
            if nodes[Node.WEIGHT, i] > 0 and nodes[Node.MARK, i] != pivot:
                nodes[Node.MARK, i], lists[end], end = pivot, i, end + 1
                nodes[Node.DEGREE, pivot] += nodes[Node.WEIGHT, i]
                _unlink(nodes, i)
    nodes[Node.START, pivot], nodes[Node.LENGTH, pivot] = first, end - first
    return end


@inlined
def _prune(nodes: np.ndarray, lists: np.ndarray, pivot: int, i: int) -> None:
    """Put the new element in the place of what it covers. DEGREE becomes a bound on the neighbours outside it."""
    start, elements, outside, total = nodes[Node.START, i], 0, 0, 0
    end = start
    for place in range(start, start + nodes[Node.LENGTH, i]):
        k, weight = lists[place], 0
        if place >= start + nodes[Node.ELEMENTS, i]:
            weight = nodes[Node.WEIGHT, k] if nodes[Node.MARK, k] != pivot else 0
        elif nodes[Node.LENGTH, k] >= 0:
            weight = nodes[Node.OUTSIDE, k]
            elements += weight > 0
        if weight > 0:
            lists[end], end, outside, total = k, end + 1, outside + weight, total + k
    # The pivot or one of its elements has left the list, so there is room.
    lists[end] = lists[start + elements]
    lists[start + elements] = pivot
    nodes[Node.LENGTH, i], nodes[Node.ELEMENTS, i], nodes[Node.HASH, i] = (
        end + 1 - start,
        elements + 1,
        total % nodes.shape[1],
    )
    nodes[Node.DEGREE, i] = outside if outside < nodes[Node.DEGREE, i] else nodes[Node.DEGREE, i]


@inlined
def _merge_equals(nodes: np.ndarray, lists: np.ndarray, i: int, stamp: int) -> None:
    """Into i, the nodes that follow it with the same hash and have the same list. `stamp` is new, and negative."""
    length, other = nodes[Node.LENGTH, i], nodes[Node.HASH_NEXT, i]
    for place in range(nodes[Node.START, i], nodes[Node.START, i] + length if other >= 0 else 0):
        nodes[Node.SEEN, lists[place]] = stamp
    while other >= 0:
        is_equal = nodes[Node.WEIGHT, other] > 0 and nodes[Node.LENGTH, other] == length
        for place in range(nodes[Node.START, other], nodes[Node.START, other] + length if is_equal else 0):
            is_equal &= nodes[Node.SEEN, lists[place]] == stamp
        if is_equal:
            nodes[Node.WEIGHT, i], nodes[Node.WEIGHT, other] = nodes[Node.WEIGHT, i] + nodes[Node.WEIGHT, other], 0
            nodes[Node.MERGED, nodes[Node.LAST_MERGED, i]] = other
            nodes[Node.LAST_MERGED, i] = nodes[Node.LAST_MERGED, other]
        other = nodes[Node.HASH_NEXT, other]


@entry_point
def _eliminate(nodes: Nodes, lists: Lists, end: int, order: Lists, full: int, most_work: float) -> int:
    """Fill `order` with the nodes of weight 1. `full` more are taken to be neighbours of all."""
    count = least = stamp = 0
    work = 0.0
    for i in range(nodes.shape[1] - 2, -1, -1):
        if nodes[Node.WEIGHT, i]:
            _link(nodes, i)
    while count < len(order):
        while nodes[Node.HEAD, least] < 0:
            least += 1
        pivot = nodes[Node.HEAD, least]
        if end + len(order) - count > len(lists):
            return _OUT_OF_ROOM
        _unlink(nodes, pivot)
        first, end = end, _form_element(nodes, lists, pivot, end)
        member, height = pivot, float(nodes[Node.DEGREE, pivot] + full)
        while member >= 0:
            order[count], count, member = member, count + 1, nodes[Node.MERGED, member]
            work, height = work + height * height / 2, height + 1
        # The clique is still to be eliminated.
        if work + height * height * height / 6 > most_work:
            return _TOO_COSTLY
        for place in range(first, end):
            i = lists[place]
            for own in range(nodes[Node.START, i], nodes[Node.START, i] + nodes[Node.ELEMENTS, i]):
                element = lists[own]
                rest = (
                    nodes[Node.OUTSIDE, element] if nodes[Node.SEEN, element] == count else nodes[Node.DEGREE, element]
                )
                nodes[Node.OUTSIDE, element], nodes[Node.SEEN, element] = rest - nodes[Node.WEIGHT, i], count
        for place in range(first, end):
            i = lists[place]
            _prune(nodes, lists, pivot, i)
            nodes[Node.HASH_NEXT, i] = nodes[Node.HASH_HEAD, nodes[Node.HASH, i]]
            nodes[Node.HASH_HEAD, nodes[Node.HASH, i]] = i
        # Each node comes before those that follow it in its hash's list.
        for place in range(end - 1, first - 1, -1):
            i, stamp = lists[place], stamp - 1
            nodes[Node.HASH_HEAD, nodes[Node.HASH, i]] = -1
            if nodes[Node.WEIGHT, i] > 0:
                _merge_equals(nodes, lists, i, stamp)
                degree, rest = nodes[Node.DEGREE, i] + nodes[Node.DEGREE, pivot], len(order) - count
                nodes[Node.DEGREE, i] = (degree if degree < rest else rest) - nodes[Node.WEIGHT, i]
                least = nodes[Node.DEGREE, i] if nodes[Node.DEGREE, i] < least else least
                _link(nodes, i)
    return _DONE


def minimum_degree(indptr: np.ndarray, indices: np.ndarray, most_work: float) -> np.ndarray | None:
    """The nodes of a symmetric graph without loops, in order; None if a factor would take more multiplications."""
    size, degrees = len(indptr) - 1, np.diff(indptr)
    # A few full rows would make every step slow, and come last in any good order.
    is_full = degrees > 10 * math.sqrt(size)
    full, room = int(np.count_nonzero(is_full)), 2 * len(indices) + 8 * size
    while full**3 / 6 <= most_work:
        nodes, order = np.full((Node.COUNT, size + 1), -1), np.empty(size, np.int32)
        nodes[Node.START, :-1] = indptr[:-1]
        nodes[Node.WEIGHT, :-1] = ~is_full
        nodes[Node.LAST_MERGED, :-1] = np.arange(size)
        nodes[Node.LENGTH, :-1] = degrees
        nodes[Node.DEGREE, :-1] = degrees
        nodes[Node.ELEMENTS] = 0
        nodes[Node.SEEN] = 0
        lists = np.empty(room, np.int32)
        lists[: len(indices)], order[size - full :] = indices, np.flatnonzero(is_full)
        status = _eliminate(nodes, lists, len(indices), order[: size - full], full, float(most_work))
        if status != _OUT_OF_ROOM:
            return order if status == _DONE else None
        room *= 4
    return None
