"""The problem as a user states it, and as the algorithm sees it."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.checks import check_count, join_batches
from .._support.memory import require_memory
from .._support.pickles import renamed
from .._support.tensors import Shape, compute_dtype, count_items, like
from ..functions import Function, Zero
from ..functions._base import check_function, result_dtype
from ..functions._terms import Term
from ..functions._terms.packed import pack
from ..operators import Operator
from ..operators._convert import as_operator
from ..operators._dense import FEW_BLOCKS


class Saddle(NamedTuple):
    """min_x h(x) + max_y <Ax, y> − J(y), lowered for one call.

    `prototype` is an empty tensor with the dtype and device of the computation.
    `has_nan` names the arguments that hold NaN in some batch items, with the mask of those items.
    """

    A: Operator
    h: Term
    J: Term
    blocks: Blocks
    batch: Shape
    prototype: Tensor
    result_dtype: torch.dtype
    has_nan: tuple[tuple[str, Tensor], ...] = ()

    @property
    def dtype(self) -> torch.dtype:
        return self.prototype.dtype

    @property
    def device(self) -> torch.device:
        return self.prototype.device

    def tensors(self) -> list[Tensor]:
        return self.A._tensors() + self.h.tensors() + self.J.tensors()

    def cold_start(self) -> tuple[Tensor, Tensor]:
        """The points of dom h and dom J nearest h's center and 0: (..., n) and (..., m), possibly unbatched."""
        m, n = self.A.shape
        x = self.h.project(like(self.h.outline().kink, self.prototype) + self.prototype.new_zeros(n))
        return x, self.J.project(self.prototype.new_zeros(m))

    def into_domains(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest points of dom h and dom J. For a user's function, only the slope shows a point to be inside."""
        return self.h.nearest(x, -self.A.adjoint(y))[0], self.J.nearest(y, self.A.forward(x))[0]

    def nan_items(self) -> Tensor | None:
        masks = [mask.expand(self.batch) for _, mask in self.has_nan]
        return torch.stack(masks).any(0) if masks else None


def indivisible_blocks(term: Term, size: int) -> Blocks:
    """The finest blocks that cut no group of the term."""
    runs = [(part.group, (stop - start) // part.group) for part, start, stop in term.parts(size)]
    if not size:
        return Blocks(((0, 1),))
    return Blocks(((runs[0][0], size // runs[0][0]),) if all([run[0] == runs[0][0] for run in runs]) else tuple(runs))


class Problem:
    """min h(x) + f(Ax), over x of shape (..., n).

    `A` is a dense tensor (..., m, n), a torch or SciPy sparse matrix, a NumPy array or an `Operator`. `blocks` cuts the
    rows: a count, a list of sizes, or None to choose. Leading dimensions of A and of the functions' tensors broadcast.
    Tensors are held by reference, so a problem follows its parameters as they are trained.
    """

    def __init__(
        self, A: Any, f: Function, h: Function | None = None, *, blocks: int | Sequence[int] | None = None
    ) -> None:
        check_function("f", f)
        if h is not None:
            check_function("h", h)
        self._A, self._f, self._h = A, f, Zero() if h is None else h
        self._operator, has_nan = as_operator("A", A)
        m, n = self._operator.shape
        if n == 0:
            raise ValueError(f"A must have at least one column, got shape {(m, n)}")
        arguments = f._arguments() + self._h._arguments()
        masks = [("A", has_nan)] + [(argument.name, argument.has_nan) for argument in arguments]
        self._has_nan = tuple([(name, mask) for name, mask in masks if mask is not None])
        prototype, _ = self._model()
        self._batch = join_batches(
            {
                "A": self._operator.batch_shape,
                "f": _batch_of("f", f, m, "rows", prototype),
                "h": _batch_of("h", self._h, n, "columns", prototype),
            }
        )
        size = count_items(self._batch) * (3 * n + m) * prototype.element_size()
        require_memory("the iterates of this problem", size, prototype.device, "solve a smaller batch at a time")
        self._blocks = _checked_blocks(blocks, m)
        if blocks is not None:
            self._lower()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, _spoiled="_has_nan"))

    @property
    def A(self) -> Any:
        return self._A

    @property
    def f(self) -> Function:
        return self._f

    @property
    def h(self) -> Function:
        return self._h

    def _model(self) -> tuple[Tensor, torch.dtype]:
        arguments = self._f._arguments() + self._h._arguments()
        tensors = self._operator._tensors()
        given = [a.value for a in arguments if isinstance(a.value, Tensor) and a.sets_dtype and a.value.dim()]
        device = (tensors + given)[0].device if tensors or given else None
        for argument in arguments:
            value = argument.value
            if argument.sets_dtype and isinstance(value, Tensor) and value.dim() and value.device != device:
                raise ValueError(f"{argument.name} is on {value.device} but A on {device}; use one device")
        dtype = result_dtype(tensors[0] if tensors else torch.empty(0, dtype=torch.int64), arguments)
        return torch.empty(0, dtype=compute_dtype(dtype), device=device), dtype

    def _lower(self) -> Saddle:
        prototype, dtype = self._model()
        A = self._operator._prepared(prototype)
        m, n = A.shape
        h, J = self._h._lower(n, prototype), self._f._lower(m, prototype).conjugate()
        return Saddle(A, h, J, self._partition(A, h, J), self._batch, prototype, dtype, self._has_nan)

    def _partition(self, A: Operator, h: Term, J: Term) -> Blocks:
        m, n = A.shape
        finest = indivisible_blocks(J, m)
        if self._blocks is None:
            compiled = pack(h, n) is not None and pack(J, m) is not None
            return finest.merged(max(1, A._default_blocks() if compiled else min(A._default_blocks(), FEW_BLOCKS)))
        cure = "use fewer blocks, and on a Function of your own that is a sum over entries set separable = True"
        if isinstance(self._blocks, int):
            if self._blocks > finest.number:
                raise ValueError(f"blocks is {self._blocks}, but f splits into only {finest.number}; {cure}")
            return finest.merged(self._blocks)
        if finest.number < m and not set(self._blocks.edges().tolist()) <= set(finest.edges().tolist()):
            raise ValueError(f"blocks cuts through rows that f couples; align it with f's groups or {cure}")
        return self._blocks

    def __repr__(self) -> str:
        return f"Problem(A={(*self._operator.batch_shape, *self._operator.shape)}, f={self._f!r}, h={self._h!r})"


def _batch_of(name: str, function: Function, size: int, lines: str, prototype: Tensor) -> Shape:
    try:
        return function._batch(size, prototype)
    except ValueError as error:
        raise ValueError(f"{name} does not fit A, which has {size} {lines}: {error}") from None


def _checked_blocks(blocks: Any, rows: int) -> Blocks | int | None:
    if blocks is None:
        return None
    if isinstance(blocks, (Tensor, np.ndarray)):
        blocks = blocks.tolist()
    if isinstance(blocks, numbers.Number):
        if check_count("blocks", blocks) > max(rows, 1):
            raise ValueError(f"blocks must be at most {rows}, the number of rows of A, got {blocks}")
        return check_count("blocks", blocks)
    if not isinstance(blocks, Sequence):
        raise TypeError(f"blocks must be a count, a list of sizes or None, got {blocks!r}")
    sizes = [check_count("each size in blocks", size) for size in blocks]
    if sum(sizes) != rows:
        raise ValueError(f"the sizes in blocks must add up to {rows}, the number of rows of A, got {sum(sizes)}")
    return Blocks.of(sizes) if sizes else None


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torch_rpd.Problem(A, f, h), got {type(problem).__name__}")
