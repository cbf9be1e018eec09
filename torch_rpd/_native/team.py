"""Threads that help one kernel call with the parts of a pass.

The caller posts the parts on a board, and takes those that no helper has taken. So the result depends on the number of
parts alone, and a helper that starts late or never costs only time.
"""

import contextlib
import os
from collections.abc import Iterator

import numpy as np

from . import threads
from .annotations import Slots
from .memory import padded_length, padded_zeros
from .routines import array_at, by_cell, compare_and_swap, entry_point, inlined, library_function, routine
from .routines import atomic_load as read


class Board(Slots):
    """Its words. Parts are numbered on through all passes."""

    POSTED: int  # the parts below this exist
    TAKEN: int  # those below this have a thread
    DONE: int
    FIRST: int  # the first part of this pass
    TASK: int
    ARGUMENTS: int
    IS_OPEN: int
    HAS_FAILED: int
    PARTS: int
    SCRATCH: int  # the address of a table for each part, and its width
    WIDTH: int


class Part(Slots):
    """The vectors as long as x that each part has to itself: its sum of rows, and as for `Epoch` and `Tape`."""

    Z: int
    RESPONSE: int
    X_BAR: int


def _task(arguments: int, part: int) -> None:
    """What a pass does with each part. `arguments` is an `address_of`."""


_call_task = by_cell(_task)
_yield = library_function("SwitchToThread" if os.name == "nt" else "sched_yield")


@inlined
def _add(board: int, index: int, amount: int) -> None:
    old = read(board, index)
    while not compare_and_swap(board, index, old, old + amount):
        old = read(board, index)


@inlined
def _take_part(board: int) -> None:
    """Or let another thread run, if there is none."""
    taken = read(board, Board.TAKEN)
    if taken < read(board, Board.POSTED) and compare_and_swap(board, Board.TAKEN, taken, taken + 1):
        _call_task(read(board, Board.TASK), read(board, Board.ARGUMENTS), taken - read(board, Board.FIRST))
        _add(board, Board.DONE, 1)
    else:
        _yield()


@routine
def spread(board: int, task: int, arguments: int, parts: int) -> None:
    """task(arguments, part) for each part. `task` is the cell of a routine."""
    first = read(board, Board.POSTED)
    for index, word in ((Board.FIRST, first), (Board.TASK, task), (Board.ARGUMENTS, arguments)):
        compare_and_swap(board, index, read(board, index), word)
    _add(board, Board.POSTED, parts)
    while read(board, Board.DONE) < first + parts:
        if read(board, Board.HAS_FAILED):
            raise RuntimeError("a thread that helped with this problem has failed")
        _take_part(board)


@entry_point
def _serve(board: int) -> None:
    while read(board, Board.IS_OPEN):
        _take_part(board)


@inlined
def scratch_of(board: int, part: int) -> tuple[np.ndarray]:
    """The table of a `Part`. A kernel may return a new array only inside a tuple."""
    width = read(board, Board.WIDTH)
    return (array_at(np.float64, read(board, Board.SCRATCH) + 8 * Part.COUNT * width * part, (Part.COUNT, width)),)


class Team:
    """A board for a problem with n columns. Kernels know it by its `address`."""

    def __init__(self, parts: int, n: int) -> None:
        self.board = np.zeros(Board.COUNT, np.int64)
        self.scratch = padded_zeros(parts, Part.COUNT, n, dtype=np.float64)
        self.parts, self.address = parts, self.board.ctypes.data
        self.board[[Board.PARTS, Board.SCRATCH, Board.WIDTH]] = parts, self.scratch.ctypes.data, padded_length(n)

    def _help(self) -> None:
        try:
            _serve(self.address)
        except BaseException:
            self.board[Board.HAS_FAILED] = 1
            raise

    @contextlib.contextmanager
    def helping(self) -> Iterator[None]:
        self.board[Board.IS_OPEN] = 1
        with threads.alongside(self._help, self.parts - 1):
            try:
                yield
            finally:
                self.board[Board.IS_OPEN] = 0
