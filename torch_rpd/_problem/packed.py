"""The one packed form of a problem with a matrix and built-in functions. Kernels, custom ops and backward take it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.blocks import Blocks
from .._support.tensors import Shape, Value, is_readable, like, to_float64
from ..functions._terms.packed import SLOTS, PackedTerm, as_integers, as_pieces, pack
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .options import Options
from .problem import Saddle

STRUCTURE_SCHEMA = "int[] h_pieces, int[] J_pieces, int[] sizes, int[] runs, Tensor? indptr, Tensor? indices"


class Structure(NamedTuple):
    """All of a `Packed` but its values, in the types of a custom op. `sizes` is (*batch, m, n)."""

    h_pieces: list[int]
    J_pieces: list[int]
    sizes: list[int]
    runs: list[int]
    indptr: Tensor | None
    indices: Tensor | None

    def packed(self, values: Sequence[Value]) -> "Packed":
        matrix, h, J = values[0], as_pieces(self.h_pieces), as_pieces(self.J_pieces)
        assert isinstance(matrix, Tensor)
        cut, indptr, indices = 1 + SLOTS * len(h), self.indptr, self.indices
        A = Dense(matrix) if indptr is None or indices is None else Sparse(matrix, indptr, indices, self.sizes[-1])
        blocks, batch = Blocks(tuple(zip(self.runs[::2], self.runs[1::2]))), tuple(self.sizes[:-2])
        return Packed(A, PackedTerm(h, values[1:cut]), PackedTerm(J, values[cut:]), blocks, batch)


class Packed(NamedTuple):
    A: Dense | Sparse
    h: PackedTerm
    J: PackedTerm
    blocks: Blocks
    batch: Shape

    def values(self) -> list[Value]:
        """Those of A, h and J: all that a gradient can reach. Under torch.compile, numbers become tensors."""
        values = [self.A.values, *self.h.values, *self.J.values]
        return [like(value, self.A.values) for value in values] if torch.compiler.is_compiling() else values

    def structure(self) -> Structure:
        A, runs = self.A, [number for run in self.blocks.runs for number in run]
        pattern = (A.indptr, A.indices) if isinstance(A, Sparse) else (None, None)
        return Structure(
            as_integers(self.h.pieces), as_integers(self.J.pieces), [*self.batch, *A.shape], runs, *pattern
        )

    def in_float64(self) -> "Packed":
        """A constant. Numbers are first rounded as the problem's tensors are."""
        values = [v.detach() if isinstance(v, Tensor) else v for v in self.values()]
        return self.structure().packed([to_float64(v, self.A.values.dtype) for v in values])

    def saddle(self) -> Saddle:
        prototype = torch.empty(0, dtype=self.A.values.dtype, device=self.A.values.device)
        h, J = self.h.term(prototype), self.J.term(prototype)
        return Saddle(self.A, h, J, self.blocks, self.batch, prototype, prototype.dtype)


def pack_problem(saddle: Saddle) -> Packed | None:
    """None if A is an operator, or a function or a distance is the user's own."""
    A = saddle.A
    if not isinstance(A, (Dense, Sparse)):
        return None
    h, J = pack(saddle.h, A.shape[1]), pack(saddle.J, A.shape[0])
    return None if h is None or J is None else Packed(A, h, J, saddle.blocks, saddle.batch)


def with_matrix(saddle: Saddle, options: Options) -> Saddle:
    """With a built-in operator written out as a matrix, if the CPU kernels can then take the problem."""
    if (
        isinstance(saddle.A, (Dense, Sparse))
        or not options.runs_on_cpu(saddle.device)
        or not is_readable(saddle.prototype)
    ):
        return saddle
    matrix = saddle.A._as_matrix(saddle.prototype)
    return saddle if matrix is None or pack_problem(saddle._replace(A=matrix)) is None else saddle._replace(A=matrix)


def widened(saddle: Saddle) -> Saddle:
    """With the functions in float64, where they are built in and the device has it. A stays as it is."""
    if saddle.dtype == torch.float64 or saddle.prototype.is_mps:
        return saddle
    h, J, wide = pack(saddle.h, saddle.A.shape[1]), pack(saddle.J, saddle.A.shape[0]), saddle.prototype.double()
    if h is None or J is None:
        return saddle
    terms = [PackedTerm(g.pieces, [to_float64(v, saddle.dtype) for v in g.values]).term(wide) for g in (h, J)]
    return saddle._replace(h=terms[0], J=terms[1], prototype=wide)
