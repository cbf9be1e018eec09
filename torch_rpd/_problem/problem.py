"""The problem as a user states it, and as the algorithm sees it."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.checks import check_count, join_batches
from .._support.memory import may_not_fit, require_memory
from .._support.pickles import renamed
from .._support.tensors import Shape, compute_dtype, count_items, like
from ..functions import Function, Zero
from ..functions._base import check_function, result_dtype
from ..functions._terms import Family, Term
from ..functions._terms.packed import can_pack
from ..operators import Operator
from ..operators._convert import as_operator
from ..operators._dense import FEW_BLOCKS

# The names of the arguments that hold NaN in some batch items, each with the mask of those items.
NanItems: TypeAlias = tuple[tuple[str, Tensor], ...]


class Saddle(NamedTuple):
    """min_x h(x) + max_y <Ax, y> − J(y), lowered for one call.

    `prototype` is an empty tensor with the dtype and device of the computation.
    """

    A: Operator
    h: Term
    J: Term
    blocks: Blocks
    batch: Shape
    prototype: Tensor
    result_dtype: torch.dtype
    has_nan: NanItems = ()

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
        return torch.stack([mask.expand(self.batch) for _, mask in self.has_nan]).any(0) if self.has_nan else None


def indivisible_blocks(term: Term, size: int) -> Blocks:
    """The finest blocks that cut no group of the term."""
    if not size or type(term) is Family:
        return Blocks(((1, size) if size else (0, 1),))
    runs = [(part.group, (stop - start) // part.group) for part, start, stop in term.parts(size)]
    is_even = len(runs) == 1 or all([run[0] == runs[0][0] for run in runs])
    return Blocks(((runs[0][0], size // runs[0][0]),) if is_even else tuple(runs))


def cuts_a_group(blocks: Blocks, term: Term, size: int) -> bool:
    edges = [0, *itertools.accumulate(blocks.sizes())]
    parts = [(part.group, start, stop) for part, start, stop in term.parts(size) if part.group > 1]
    return any([(edge - start) % group for group, start, stop in parts for edge in edges if start < edge < stop])


def part_blocks(A: Operator, h: Term) -> Blocks | None:
    """None unless A is a stack. A further draw also takes a prox of h, which pays only if that is built in."""
    sizes = A._part_sizes(can_pack(h, A.shape[1]))
    return None if sizes is None else Blocks.of(sizes or [0])


class Problem:
    """min h(x) + f(Ax), over x of shape (..., n).

    `A` is a dense tensor (..., m, n), a torch or SciPy sparse matrix, a NumPy array or an `Operator`. `blocks` cuts the
    rows: a count, a list of sizes, "parts" for the operators of a `Stack`, or None to choose. Leading dimensions of A
    and of the functions' tensors broadcast. Tensors are held by reference, so a problem follows its parameters as they
    are trained.
    """

    def __init__(
        self, A: Any, f: Function, h: Function | None = None, *, blocks: int | Sequence[int] | str | None = None
    ) -> None:
        check_function("f", f)
        if h is not None:
            check_function("h", h)
        operator, has_nan = as_operator("A", A)
        self._hold(A, operator, f, Zero() if h is None else h, () if has_nan is None else (("A", has_nan),))
        (m, n), (prototype, _) = operator.shape, self._model()
        of_f, of_h = _batch_of("f", f, m, "rows", prototype), _batch_of("h", self._h, n, "columns", prototype)
        self._set_batch(join_batches({"A": operator.batch_shape, "f": of_f, "h": of_h}))
        self._blocks = _checked_blocks(blocks, operator)
        if blocks is not None:
            self._lower()

    @staticmethod
    def _of_checked(A: Operator, f: Function, h: Function, batch: Shape, has_nan: NanItems) -> "Problem":
        """If the caller has made sure that the three fit each other and this batch."""
        problem = object.__new__(Problem)
        problem._hold(A, A, f, h, has_nan)
        problem._set_batch(batch)
        problem._blocks = None
        return problem

    def _hold(self, A: Any, operator: Operator, f: Function, h: Function, has_nan: NanItems) -> None:
        if operator.shape[1] == 0:
            raise ValueError(f"A must have at least one column, got shape {operator.shape}")
        self._A, self._operator, self._f, self._h, self._has_nan = A, operator, f, h, has_nan
        for argument in f._arguments() + h._arguments():
            if argument.has_nan is not None:
                self._has_nan += ((argument.name, argument.has_nan),)

    def _set_batch(self, batch: Shape) -> None:
        self._batch, (m, n) = batch, self._operator.shape
        if may_not_fit(numbers := count_items(batch) * (3 * n + m)):
            prototype, cure = self._model()[0], "solve a smaller batch at a time"
            require_memory("the iterates of this problem", numbers * prototype.element_size(), prototype.device, cure)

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
        """An empty tensor with the dtype and device of the computation, and the dtype of the result."""
        arguments, tensors = self._f._arguments() + self._h._arguments(), self._operator._leading()
        device, is_uniform = tensors[0].device if tensors else None, bool(tensors) and tensors[0].is_floating_point()
        for name, value, sets_dtype, _, _ in arguments:
            if sets_dtype and isinstance(value, Tensor) and value.dim():
                device, is_uniform = device or value.device, is_uniform and value.dtype == tensors[0].dtype
                if value.device != device:
                    raise ValueError(f"{name} is on {value.device} but A on {device}; use one device")
        leading = tensors[0] if tensors else torch.empty(0, dtype=torch.int64)
        dtype = leading.dtype if is_uniform else result_dtype(leading, arguments)
        return torch.empty(0, dtype=compute_dtype(dtype), device=device), dtype

    def _lower(self, model: tuple[Tensor, torch.dtype] | None = None) -> Saddle:
        prototype, dtype = model or self._model()
        A = self._operator._prepared(prototype)
        m, n = A.shape
        h, J = self._h._lower(n, prototype), self._f._lower(m, prototype).conjugate()
        return Saddle(A, h, J, self._partition(A, h, J), self._batch, prototype, dtype, self._has_nan)

    def _partition(self, A: Operator, h: Term, J: Term) -> Blocks:
        m, n = A.shape
        finest = indivisible_blocks(J, m)
        if self._blocks is None:
            number = A._default_blocks()
            if number > FEW_BLOCKS and not (can_pack(h, n) and can_pack(J, m)):
                number = FEW_BLOCKS
            return finest.merged(max(1, number))
        cure = "use fewer blocks, and on a Function of your own that is a sum over entries set separable = True"
        if isinstance(self._blocks, int):
            if self._blocks > finest.number:
                raise ValueError(f"blocks is {self._blocks}, but f splits into only {finest.number}; {cure}")
            return finest.merged(self._blocks)
        blocks = part_blocks(self._operator, h) if isinstance(self._blocks, str) else self._blocks
        if blocks is None or cuts_a_group(blocks, J, m):
            raise ValueError(f"blocks cuts through rows that f couples; align it with f's groups or {cure}")
        return blocks

    def __repr__(self) -> str:
        return f"Problem(A={(*self._operator.batch_shape, *self._operator.shape)}, f={self._f!r}, h={self._h!r})"


def _batch_of(name: str, function: Function, size: int, what: str, prototype: Tensor) -> Shape:
    try:
        return function._batch(size, prototype)
    except ValueError as error:
        raise ValueError(f"{name} does not fit A, which has {size} {what}: {error}") from None


def _checked_blocks(blocks: Any, A: Operator) -> Blocks | int | str | None:
    rows = A.shape[0]
    if blocks is None:
        return None
    if isinstance(blocks, str) and blocks == "parts":
        if A._part_sizes(False) is None:
            raise ValueError('blocks="parts" needs A to be an operators.Stack; for a matrix, give a count or the sizes')
        return blocks
    if isinstance(blocks, (Tensor, np.ndarray)):
        blocks = blocks.tolist()
    if isinstance(blocks, numbers.Number):
        if check_count("blocks", blocks) > max(rows, 1):
            raise ValueError(f"blocks must be at most {rows}, the number of rows of A, got {blocks}")
        return check_count("blocks", blocks)
    if not isinstance(blocks, Sequence) or isinstance(blocks, str):
        raise TypeError(f'blocks must be a count, a list of sizes, "parts" or None, got {blocks!r}')
    sizes = [check_count("each size in blocks", size) for size in blocks]
    if sum(sizes) != rows:
        raise ValueError(f"the sizes in blocks must add up to {rows}, the number of rows of A, got {sum(sizes)}")
    return Blocks.of(sizes) if sizes else None


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torch_rpd.Problem(A, f, h), got {type(problem).__name__}")
