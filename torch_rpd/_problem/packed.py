"""The one packed form of a problem with a matrix and built-in functions. Kernels, custom ops and backward take it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.pieces import Param
from .._support.tensors import (
    Shape,
    Value,
    count_items,
    download,
    flatten_batch,
    is_readable,
    like,
    to_float64,
    widest_dtype,
)
from ..functions._terms.packed import PackedTerm, as_integers, as_pieces, pack
from ..functions._terms.smooth import QuadraticForm, Smooth
from ..operators._dense import Dense
from ..operators._intercept import WithIntercept
from ..operators._sparse import Sparse
from .options import Options
from .problem import Saddle

STRUCTURE_SCHEMA = (
    "int[] h_pieces, int[] J_pieces, SymInt[] sizes, int[] runs, Tensor? indptr, Tensor? indices, "
    "Tensor? Q_indptr, Tensor? Q_indices"
)


def _matrix(values: Value, indptr: Tensor | None, indices: Tensor | None, columns: int) -> Dense | Sparse:
    assert isinstance(values, Tensor)
    return Dense(values) if indptr is None or indices is None else Sparse(values, indptr, indices, columns)


def _pattern(matrix: Dense | Sparse | None) -> tuple[Tensor | None, Tensor | None]:
    return (matrix.indptr, matrix.indices) if isinstance(matrix, Sparse) else (None, None)


def _item_dims(matrix: Dense | Sparse) -> int:
    return 2 if isinstance(matrix, Dense) else 1


def _mapped(values: Sequence[Value], change: Callable[[Value, int], Value]) -> list[Value]:
    """`change` gets each value and its place. Equal slopes are recognised by identity, which this keeps."""
    found: list[Value] = []
    for k, value in enumerate(values):
        found.append(found[-1] if k > 1 and value is values[k - 1] and k < len(values) - 1 else change(value, k))
    return found


class Structure(NamedTuple):
    """All of a `Packed` but its values, in the types of a custom op. `sizes` is (*batch, m, n)."""

    h_pieces: list[int]
    J_pieces: list[int]
    sizes: list[int]
    runs: list[int]
    indptr: Tensor | None
    indices: Tensor | None
    Q_indptr: Tensor | None
    Q_indices: Tensor | None

    def packed(self, values: Sequence[Value]) -> "Packed":
        h, J, n = as_pieces(self.h_pieces), as_pieces(self.J_pieces), self.sizes[-1]
        cut, end = 1 + Param.COUNT * len(h), 1 + Param.COUNT * (len(h) + len(J))
        A = _matrix(values[0], self.indptr, self.indices, n)
        Q = _matrix(values[end], self.Q_indptr, self.Q_indices, n) if len(values) > end else None
        blocks, batch = Blocks(tuple(zip(self.runs[::2], self.runs[1::2]))), tuple(self.sizes[:-2])
        return Packed(A, PackedTerm(h, values[1:cut]), PackedTerm(J, values[cut:end]), blocks, batch, Q)


class Packed(NamedTuple):
    """With a `Q`, which is symmetric, ½xᵀQx is added to h. With a `shift`, the matrix is `WithIntercept(A, shift)`."""

    A: Dense | Sparse
    h: PackedTerm
    J: PackedTerm
    blocks: Blocks
    batch: Shape
    Q: Dense | Sparse | None = None
    shift: Tensor | None = None

    def values(self) -> list[Value]:
        """Those of A, h, J and Q: all that a gradient can reach. Under torch.compile, numbers become tensors."""
        values = [self.A.values, *self.h.values, *self.J.values, *([] if self.Q is None else [self.Q.values])]
        return [like(value, self.A.values) for value in values] if torch.compiler.is_compiling() else values

    def structure(self) -> Structure:
        h = as_integers(self.h.pieces)
        J = as_integers(self.J.pieces)
        runs = [k for run in self.blocks.runs for k in run]
        return Structure(h, J, [*self.batch, *self.A.shape], runs, *_pattern(self.A), *_pattern(self.Q))

    def with_values(self, values: Sequence[Value]) -> "Packed":
        return self.structure().packed(values)

    def in_float64(self) -> "Packed":
        """A constant. Numbers are first rounded as the problem's tensors are."""
        dtype = self.A.values.dtype
        return self.with_values(
            _mapped(self.values(), lambda v, _: to_float64(v.detach() if isinstance(v, Tensor) else v, dtype))
        )

    def with_values_of(self, batch: Shape, change: Callable[[Tensor, int], Tensor]) -> "Packed":
        """For another batch. `change` gets each tensor that has batch dimensions, and the number of its other ones."""
        values, dims = self.values(), [1] * (len(self.h.values) + len(self.J.values))
        dims = [_item_dims(self.A), *dims, *([] if self.Q is None else [_item_dims(self.Q)])]
        values = _mapped(values, lambda v, k: change(v, dims[k]) if isinstance(v, Tensor) and v.dim() > dims[k] else v)
        return self.structure()._replace(sizes=[*batch, *self.A.shape]).packed(values)

    def flattened(self) -> "Packed":
        """With one batch dimension, which the tensors that all items share do not have."""

        def flat(value: Tensor, item_dims: int) -> Tensor:
            value = flatten_batch(value, self.batch, item_dims)
            return value[0] if len(value) == 1 else value

        return self.with_values_of((count_items(self.batch),), flat)

    def of_items(self, index: Tensor) -> "Packed":
        """Of a `flattened` problem."""
        return self.with_values_of((len(index),), lambda value, _: value.index_select(0, index))

    def on_host(self, *others: Tensor | None) -> tuple["Packed", list[Any]]:
        """A constant copy, and copies of these tensors, after one wait for the device."""
        structure, values, wide = self.structure(), self.values(), widest_dtype(self.A.values)
        patterns: list[Any] = list(structure[4:])
        # They travel among the floats, which must hold them exactly.
        away = [p if p is None or p.is_cpu else p.to(wide) if wide == torch.float64 else p.cpu() for p in patterns]
        found = download([*values, *away, *others])
        patterns = [p if p is None else own.to(p.dtype) for p, own in zip(patterns, found[len(values) :])]
        packed = Structure._make([*structure[:4], *patterns]).packed(_mapped(values, lambda _, k: found[k]))
        return packed, found[len(values) + len(patterns) :]

    def saddle(self) -> Saddle:
        prototype = torch.empty(0, dtype=self.A.values.dtype, device=self.A.values.device)
        h, J = self.h.term(prototype), self.J.term(prototype)
        if self.Q is not None:
            h = Smooth(h, (QuadraticForm(self.Q),), prototype.new_zeros(self.A.shape[1]))
        return Saddle(self.A, h, J, self.blocks, self.batch, prototype, prototype.dtype)


def pack_problem(saddle: Saddle) -> Packed | None:
    """None if A is an operator, or a function or a distance is the user's own, or h has a smooth summand."""
    A = saddle.A
    if not isinstance(A, (Dense, Sparse)):
        return None
    h, J = pack(saddle.h, A.shape[1]), pack(saddle.J, A.shape[0])
    return None if h is None or J is None else Packed(A, h, J, saddle.blocks, saddle.batch)


def pack_with_quadratic(saddle: Saddle) -> Packed | None:
    """`pack_problem` for the solver and the implicit gradient, whose kernels also take a matrix Q."""
    if isinstance(saddle.A, WithIntercept):
        h, J = pack(saddle.h, saddle.A.shape[1]), pack(saddle.J, saddle.A.shape[0])
        return (
            None
            if h is None or J is None
            else Packed(saddle.A.X, h, J, saddle.blocks, saddle.batch, shift=saddle.A.shift)
        )
    if not isinstance(saddle.h, Smooth):
        return pack_problem(saddle)
    packed, Q = pack_problem(saddle._replace(h=saddle.h.inner)), saddle.h.matrix()
    return None if packed is None or Q is None else packed._replace(Q=Q)


def with_matrix(saddle: Saddle, options: Options) -> Saddle:
    """With a built-in operator written out as a matrix, if the CPU kernels can then take the problem."""
    if isinstance(saddle.A, (Dense, Sparse)) or not options.allows_kernels() or not is_readable(saddle.prototype):
        return saddle
    matrix = saddle.A._as_matrix(saddle.prototype)
    return (
        saddle
        if matrix is None or pack_with_quadratic(saddle._replace(A=matrix)) is None
        else saddle._replace(A=matrix)
    )


def widened(saddle: Saddle) -> Saddle:
    """With the functions in float64, where they are built in and the device has it. A stays as it is."""
    if saddle.dtype == torch.float64 or saddle.prototype.is_mps:
        return saddle
    h, J, wide = pack(saddle.h, saddle.A.shape[1]), pack(saddle.J, saddle.A.shape[0]), saddle.prototype.double()
    if h is None or J is None:
        return saddle
    terms = [PackedTerm(g.pieces, [to_float64(v, saddle.dtype) for v in g.values]).term(wide) for g in (h, J)]
    return saddle._replace(h=terms[0], J=terms[1], prototype=wide)
