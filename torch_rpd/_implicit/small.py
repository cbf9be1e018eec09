"""Small dense problems as the active set kernel reads them, and the gradients of their solutions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cpu.active_set import SmallProblems, adjoint_small, scratch_size
from .._formulas.pieces import Param
from .._native import threads
from .._problem.packed import Packed
from .._support.tensors import to_float64

_NO_MATRICES = np.zeros((0, 0, 0))
# The parameters of h in the order of `Column`, and of J in that of `Row`.
_OF_H, _OF_J = (Param.CURVATURE, Param.RIGHT, Param.KINK, Param.OFFSET), (Param.LEFT, Param.RIGHT)


def _matrices(values: Tensor, batch: tuple[int, ...]) -> np.ndarray:
    array = values.numpy(force=True)
    if array.shape[:-2] != batch and array.size != array.shape[-2] * array.shape[-1]:
        array = np.broadcast_to(array, batch + array.shape[-2:])
    return np.ascontiguousarray(array, np.float64).reshape(-1, *array.shape[-2:])


def small_problems(packed: Packed) -> SmallProblems:
    (m, n), batch, tables, dtype = packed.A.shape, packed.batch, [], packed.A.values.dtype
    for term, slots, size in ((packed.h, _OF_H, n), (packed.J, _OF_J, m)):
        table, first = np.zeros((*batch, len(slots), size)), 0
        for piece in term.pieces:
            for row, slot in enumerate(slots):
                if type(value := term.values[first + slot]) is not float and isinstance(value, Tensor):
                    table[..., row, piece.start : piece.stop] = value.numpy(force=True)
                elif value:
                    table[..., row, piece.start : piece.stop] = to_float64(value, dtype)
            first += Param.COUNT
        tables.append(table.reshape(-1, len(slots), size))
    Q = _NO_MATRICES if packed.Q is None else _matrices(packed.Q.values, batch)
    return SmallProblems(_matrices(packed.A.values, batch), Q, *tables)


def over_items(kernel: Callable[..., int], problems: SmallProblems, *arguments: Any) -> int:
    (_, m, n), count = problems.A.shape, len(problems.rows)

    def task(start: int, stop: int) -> int:
        return kernel(problems, np.empty(scratch_size(m, n)), *arguments, start, stop)

    return task(0, 1) if count == 1 else sum(threads.spread(task, (), count, count * (m + n) * n * n))


class SmallSolution(NamedTuple):
    """x and y are (items, size) in float64, and 0 for the items that are not exact."""

    problems: SmallProblems
    x: np.ndarray
    y: np.ndarray
    is_exact: np.ndarray

    def is_on(self, tensor: Tensor) -> bool:
        return tensor.is_cpu

    def gradients(
        self, packed: Packed, needs: Sequence[bool], grads: Sequence[Tensor | None]
    ) -> tuple[list[Tensor | None], np.ndarray]:
        """As `Sliced.gradients`."""
        problems, x, y, is_covered = self
        u, v = [
            np.zeros(own.shape) if grad is None else grad.numpy(force=True).astype(np.float64, "C").reshape(own.shape)
            for grad, own in zip(grads, (x, y))
        ]
        has_own = needs[0] and len(problems.A) == len(x)
        of_A = np.zeros(problems.A.shape) if has_own else _NO_MATRICES
        if over_items(adjoint_small, problems, x, y, u, v, of_A) or 0 in is_covered.tobytes():
            is_covered = is_covered & ~np.isnan(u[:, 0])
            u[~is_covered] = v[~is_covered] = of_A[~is_covered[: len(of_A)]] = 0
        found: list[Tensor | None] = [None] * len(needs)
        if needs[0]:
            found[0] = _shaped(of_A if has_own else -(y.T @ u + v.T @ x), packed.A.values, packed.batch)
        if packed.Q is not None and needs[-1]:
            of_Q = -u[:, :, None] * x[:, None] if len(problems.Q) > 1 else -(u.T @ x)
            found[-1] = _shaped(of_Q, packed.Q.values, packed.batch)
        first = 1
        for term in packed.h, packed.J:
            for k, value in enumerate(term.values):
                if needs[first + k]:
                    piece, slot = term.pieces[k // Param.COUNT], k % Param.COUNT
                    if piece.is_quadratic and slot == Param.LEFT:
                        continue  # it is the tensor of RIGHT too
                    grad = _of_h(problems, slot, x, u) if first == 1 else _of_J(piece.is_quadratic, slot, y, v)
                    grad = grad if len(term.pieces) == 1 else grad[:, piece.start : piece.stop].copy()
                    found[first + k] = _shaped(grad, value, packed.batch)  # type: ignore[arg-type]
            first += len(term.values)
        return found, is_covered


def _of_h(problems: SmallProblems, slot: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    if slot == Param.CURVATURE:
        return u * (problems.columns[:, _OF_H.index(Param.KINK)] - x)
    if slot == Param.KINK:
        return u * problems.columns[:, _OF_H.index(Param.CURVATURE)]
    return -u if slot == Param.RIGHT else np.zeros(u.shape)


def _of_J(is_equality: int, slot: int, y: np.ndarray, v: np.ndarray) -> np.ndarray:
    return v if is_equality else v * (y > 0 if slot == Param.RIGHT else y < 0)


def _shaped(grad: np.ndarray, value: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Summed over what `value` is broadcast along."""
    if grad.size == value.numel():
        found = torch.from_numpy(grad.reshape(value.shape))
    else:
        found = torch.from_numpy(grad.reshape(batch + grad.shape[1:])).sum_to_size(value.shape)
    return found if found.dtype == value.dtype else found.to(value.dtype)
