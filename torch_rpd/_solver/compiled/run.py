"""The kernel as a `Run`."""

import numpy as np
import torch
from torch import Tensor

from ..._kernels.cpu.lanes import aligned_together, padded_length
from ..._kernels.cpu.primal import OFFSET
from ..._kernels.cpu.separable import as_arrays
from ..._problem.problem import Saddle
from ..._support import threads
from ..._support.tensors import count_items, to_numpy
from ..run import RUNNING, Outcome, Settings
from .control import solve_items
from .memory import ANCHOR, COLUMN_SLOTS, CONTROL, METRIC, RECORD_LENGTH, ROW_SLOTS
from .occupied import on_occupied_columns, widened

# The entries of A that a thread visits before it comes back to Python: about a tenth of a second.
_SLICE = 2e8
_TYPICAL_PASSES = 50
_EPS = {np.dtype(kind).itemsize: float(np.finfo(kind).eps) for kind in (np.float32, np.float64)}


class CompiledRun:
    def __init__(self, saddle: Saddle, start: tuple[Tensor, Tensor] | None, settings: Settings) -> None:
        self.saddle, (saddle, self.kept) = saddle, on_occupied_columns(saddle)
        count, (m, n) = count_items(saddle.batch), saddle.A.shape
        if start is not None and self.kept is not None:
            start = start[0][..., torch.from_numpy(self.kept)], start[1]
        self.problems, self.pattern = as_arrays(saddle)
        matrices = self.problems[2]
        self.results = np.empty((count, n), matrices.dtype), np.empty((count, m), matrices.dtype), np.empty((count, 6))
        for result, given in zip(self.results, start or ()):
            result.reshape(*saddle.batch, result.shape[-1])[...] = to_numpy(given)
        # Pages that are never touched cost nothing, and most items pass their memory on.
        lines = (COLUMN_SLOTS, padded_length(n)), (ROW_SLOTS, padded_length(m)), (OFFSET + 1, padded_length(n))
        shapes = [(count, *shape) for shape in (*lines, (m, RECORD_LENGTH))]
        self.memory = (*aligned_together(*shapes), np.empty((count, m), np.uint32))
        self.control, self.is_warm = np.zeros(count, CONTROL), start is not None
        first = {"status": RUNNING, "slot": -1, "random": settings.seed + 1, "all_columns": self.saddle.A.shape[1]}
        limits = {"tol": settings.tol, "max_epochs": settings.max_epochs, "eps": _EPS[matrices.itemsize]}
        for name, value in (first | limits | {"is_watched": settings.is_watched}).items():
            self.control[name] = value
        work = count * _TYPICAL_PASSES * (matrices[0].size + 30 * (m + n))
        self.ranges = threads.split(count, work, 4 + int(work / _SLICE))
        self.running, self.tol = count, settings.tol

    def count_on_from(self, earlier: "CompiledRun") -> None:
        for name in ("epochs", "steps"):
            self.control[name] = earlier.control[name]

    def _call(self, budget: float) -> None:
        arguments = self.problems, self.pattern, self.memory, self.results, self.control, self.is_warm, budget
        threads.run(lambda start, stop: solve_items(*arguments, start, stop), self.ranges)

    def advance(self) -> bool:
        self._call(_SLICE * min(len(self.ranges), torch.get_num_threads()) / max(self.running, 1))
        self.running = int(np.count_nonzero(self.control["status"] == RUNNING))
        return self.running > 0

    def has_converged(self) -> bool:
        return not np.count_nonzero(self.control["status"])

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.reshape(self.saddle.batch + array.shape[1:]))

    def outcome(self) -> Outcome:
        if self.running:
            self._call(0.0)
        x, y, fields = [result.copy() for result in self.results] if self.running else self.results
        epochs = np.ceil(self.control["epochs"]).astype(x.dtype)
        status = self.control["status"].copy()
        arrays = self._widened(x), y, status, epochs, fields.astype(x.dtype, copy=False)
        tables = self.problems[3:] if self.kept is None else None
        return Outcome._make([*map(self._tensor, arrays), self.has_converged(), tables])

    def most_epochs(self) -> float:
        return float(self.control["epochs"].max())

    def _widened(self, x: np.ndarray) -> np.ndarray:
        return widened(x, self.kept, self.saddle.A.shape[1])

    def _lines(self, side: int, slot: np.integer) -> np.ndarray:
        """A slot beside x (side 0) or y (side 1) for each item."""
        return self.memory[side][self.control["slot"], slot, : self.problems[1 - side]]

    def iterates(self) -> tuple[Tensor, Tensor]:
        return self._tensor(self._widened(self._lines(0, ANCHOR))), self._tensor(self._lines(1, ANCHOR))

    def steps(self) -> tuple[int, Tensor, Tensor, Tensor]:
        balance = self._tensor(self.control["balance"].copy())
        blocks = self._tensor(np.maximum(np.ceil(self.control["members"] / self.control["block"]), 1))
        tau = self._tensor(self._lines(1, METRIC)) / balance[..., None]
        return int(self.control["steps"].max()), tau, blocks * balance, balance

    def stop(self, items: Tensor, status: int) -> None:
        ending = to_numpy(items).reshape(-1) & (self.control["status"] == RUNNING)
        if not ending.any():
            return
        self._call(0.0)
        self.control["status"][ending & (self.control["status"] == RUNNING)] = status
        self.running = int(np.count_nonzero(self.control["status"] == RUNNING))
