"""Threads that help one kernel call with the parts of a pass.

The caller posts the parts on a board, and takes those that no helper has taken. So the result depends on the number of
parts alone, and a helper that starts late or never costs only time.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._support import threads
from .compiling import TypeArgument, by_address, entry_point, inlined, routine
from .lanes import aligned, padded_length

# The words of the board. Parts are numbered on through all passes: those below POSTED exist, below TAKEN have a
# thread, and below DONE are counted as finished. FIRST is the first of this pass.
POSTED, TAKEN, DONE, FIRST, TASK, ARGUMENTS, IS_OPEN, PARTS, SCRATCH, WIDTH, YIELD = range(11)
# The addresses of the two tasks.
PRODUCT_TASK, SWEEP_TASK, _WORDS = range(YIELD + 1, YIELD + 4)
# Vectors as long as x that each part has to itself.
SCRATCH_SLOTS = 3


def _word(builder: Any, board: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(board, ir.IntType(64).as_pointer()), [index])


def _read(typing_context: Any, board: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word(builder, *arguments), "acquire", 8)

    return types.int64(types.int64, types.int64), generate


def _replace(typing_context: Any, board: Any, index: Any, old: Any, new: Any) -> Any:
    """Compare and swap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(_word(builder, *arguments[:2]), *arguments[2:], "seq_cst"), 1)

    return types.boolean(*[types.int64] * 4), generate


def _call_c(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.int32(types.int64), generate


read: Any = intrinsic(_read)
replace: Any = intrinsic(_replace)
call_c: Any = intrinsic(_call_c)


def _task(dtype: TypeArgument, index: TypeArgument, arguments: int, part: int) -> None:
    """What a pass does with each part. `arguments` is an `address_of`."""


_call_task = by_address(_task)


@inlined
def _add(board: int, index: int, amount: int) -> None:
    old = read(board, index)
    while not replace(board, index, old, old + amount):
        old = read(board, index)


@inlined
def _take_part(board: int) -> None:
    """Or let another thread run, if there is none."""
    taken = read(board, TAKEN)
    if taken < read(board, POSTED) and replace(board, TAKEN, taken, taken + 1):
        _call_task(read(board, TASK), None, None, read(board, ARGUMENTS), taken - read(board, FIRST))
        _add(board, DONE, 1)
    else:
        call_c(read(board, YIELD))


@routine
def spread(board: int, task: int, arguments: int, parts: int) -> None:
    """task(arguments, part) for each part. `task` is the address of a routine."""
    first = read(board, POSTED)
    for index, word in ((np.int64(FIRST), first), (np.int64(TASK), task), (np.int64(ARGUMENTS), arguments)):
        replace(board, index, read(board, index), word)
    _add(board, POSTED, parts)
    while read(board, DONE) < first + parts:
        _take_part(board)


@entry_point
def _serve(board: int) -> None:
    while read(board, IS_OPEN):
        _take_part(board)


def _yield_address() -> int:
    function = ctypes.cdll.kernel32.SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Team:
    """A board for a problem with n columns. Kernels know it by its `address`."""

    def __init__(self, parts: int, n: int) -> None:
        self.board, self.scratch = (
            np.zeros(_WORDS, np.int64),
            aligned(parts, SCRATCH_SLOTS, padded_length(n), allocate=np.zeros),
        )
        self.parts, self.address = parts, self.board.ctypes.data
        self.board[[PARTS, SCRATCH, WIDTH, YIELD]] = parts, self.scratch.ctypes.data, padded_length(n), _yield_address()

    @contextlib.contextmanager
    def helping(self) -> Iterator[None]:
        self.board[IS_OPEN] = 1
        _serve.load()
        with threads.alongside(lambda: _serve(self.address), self.parts - 1):
            try:
                yield
            finally:
                self.board[IS_OPEN] = 0
