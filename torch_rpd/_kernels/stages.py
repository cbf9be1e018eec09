"""The work between two stages of adaptive draws, by the CPU kernels."""

import numpy as np
import torch
from torch import Tensor

from .._cpu.terms import Buffer
from .._cpu.unrolled.batch import UNIFORM
from .._cpu.unrolled.stages import Beginning, Ending, History, Line, Measure, Memory, Term, change_stage
from .._native import threads
from .._native.memory import padded_zeros
from .._support.state import State
from .._support.tensors import as_array, count_items, flatten_batch
from .cpu import as_term
from .stepper import Stepper

# The work for a row, in multiplications.
_ROW_WORK = 100


class CompiledStages:
    """It keeps each row's image and travel, and each block's age, and changes them in place."""

    def __init__(self, stepper: Stepper, row_steps: Tensor) -> None:
        self.batch, blocks = stepper.saddle.batch, stepper.saddle.blocks
        (self.m, self.n), self.items, self.stages = stepper.saddle.A.shape, count_items(self.batch), 0
        h, J = (Term(*as_term(table, pieces)) for table, pieces in stepper.tables)
        self.dtype, none, no_counts = h.table.dtype, np.zeros((0, 0), h.table.dtype), np.zeros(0, np.int64)
        images, travel = np.zeros((2, self.items, self.m), self.dtype)
        age = np.zeros((self.items, blocks.number), np.int64)
        self.history = History(h, J, self._flat(row_steps), blocks.edges(), images, travel, age)
        self.no_ending = Ending._make([none] * len(Ending._fields))
        self.no_beginning = Beginning(none, none, none, none, no_counts, no_counts, 0.0, 0.0, 0.0, none)

    def _flat(self, v: Tensor) -> np.ndarray:
        return as_array(flatten_batch(v, self.batch, 1)).astype(self.dtype, copy=False)

    def _run(self, ending: Ending, beginning: Beginning) -> None:
        def task(start: int, stop: int) -> None:
            size, has_pieces = max(self.m, self.n), len(self.history.h.pieces) + len(self.history.J.pieces) > 0
            lines, buffer = (
                padded_zeros(Line.COUNT, size, dtype=self.dtype),
                np.zeros((Buffer.COUNT, size * has_pieces)),
            )
            counts = [np.empty(length, np.int64) for length in (self.history.age.shape[1], self.stages + 2)]
            kernel = change_stage[UNIFORM[self.dtype.type]]
            kernel(self.history, ending, beginning, Memory(lines, buffer, *counts), start, stop)

        threads.run(task, threads.split(self.items, self.items * (self.m + self.n) * _ROW_WORK))

    def end(self, origin: State, state: State, seen: Tensor, safe_tau: Tensor | None) -> tuple[Tensor, ...]:
        """Take note of a stage. Returns the columns of `Measure`, each (..., 1)."""
        measures = np.zeros((self.items, Measure.COUNT), self.dtype)
        x_before, y_before, x, y, images = map(self._flat, (origin.x, origin.y, state.x, state.y, seen))
        ending = self.no_ending._replace(x_before=x_before, y_before=y_before, x=x, y=y, seen=images, measures=measures)
        if safe_tau is not None:
            ending = ending._replace(z=self._flat(state.z), safe_tau=self._flat(safe_tau))
        self._run(ending, self.no_beginning)
        self.stages += 1
        return torch.from_numpy(measures).view(*self.batch, Measure.COUNT).split(1, -1)

    def sets(
        self,
        y: Tensor,
        tau: Tensor,
        takes_all: Tensor,
        reshuffled: Tensor,
        rank: Tensor,
        lengths: Tensor,
        *levels: float,
    ) -> Tensor:
        """(..., p + 3). The arguments are those of `Beginning`; block i has the place rank[i] in a shuffled sweep."""
        sets = np.empty((self.items, len(rank) + 3), self.dtype)
        numbers = as_array(rank).argsort(), as_array(lengths), *levels
        self._run(self.no_ending, Beginning._make([*map(self._flat, (y, tau, takes_all, reshuffled)), *numbers, sets]))
        return torch.from_numpy(sets).view(*self.batch, -1)
