"""The constraints Gx ≤ h and Ax = b of a layer, as rows and a function of them."""

from typing import Any, NamedTuple

from torch import Tensor

from .._formulas.elementwise import INF
from .._support.tensors import as_dtype
from ..functions import Box, Concat, Function, SquaredL2
from ..functions._base import BuiltIn
from ..functions._terms import Dual, Family, Term
from ..operators import Operator, Stack
from ..operators._dense import Dense
from ..operators._patterns import as_sparse, stacked
from ..operators._sparse import Sparse
from ..operators._stack import joined
from ._inputs import Inputs


class Constraints(NamedTuple):
    matrix: Operator
    side: Tensor
    is_equality: bool


def is_absent(given: Any) -> bool:
    return given is None or getattr(given, "shape", ()) == (0,)


def checked_constraints(
    inputs: Inputs, names: str, matrix: Operator | None, side: Any, n: int, source_of_n: str
) -> list[Constraints]:
    """`names` is "Gh" or "Ab". The list is empty if there are no rows."""
    name, side_name = names[0], names[1]
    if matrix is None:
        if side is not None and not is_absent(side):
            raise ValueError(f"{side_name} needs {name}, which is empty or None; give both or neither")
        return []
    if matrix.shape[1] != n:
        shape = (*matrix.batch_shape, *matrix.shape)
        raise ValueError(f"{name} must have shape (..., rows, {n}) to match {source_of_n}, got {shape}")
    if side is None:
        raise ValueError(f"{name} needs {side_name}, got None; give both or neither")
    side = inputs.vector(side_name, side, matrix.shape[0], f"each row of {name}", INF if name == "G" else None)
    return [Constraints(matrix, side, name == "A")] if matrix.shape[0] else []


def stacked_rows(constraints: list[Constraints], q: Tensor) -> Any:
    """G over A: a `Dense` or a `Sparse` in the dtype of q, or a `Stack` if either is an operator."""
    if not all([isinstance(own.matrix, (Dense, Sparse)) for own in constraints]):
        return Stack([own.matrix for own in constraints])
    matrices: list[Any] = [own.matrix._prepared(q) for own in constraints] or [Dense(q.new_zeros(0, q.shape[-1]))]
    if len(matrices) == 1:
        return matrices[0]
    if all([isinstance(matrix, Dense) for matrix in matrices]):
        return Dense(joined([matrix.values for matrix in matrices], 2))
    return stacked([as_sparse(matrix) for matrix in matrices])


def row_function(constraints: list[Constraints], q: Tensor, price: float | None, factor_rows: int = 0) -> Function:
    """f, which may end in the squared loss on the rows of F. With a `price`, the constraints are elastic."""
    parts: list[Function] = []
    sizes = [own.matrix.shape[0] for own in constraints]
    for _, side, is_equality in constraints:
        side = as_dtype(side, q.dtype)
        if price is None:
            box = Box._of_checked(lower=side if is_equality else -INF, upper=side)
            box._is_equality = is_equality
            parts.append(box)
        else:
            parts.append(Violation._of_checked(lower=side if is_equality else -INF, upper=side, price=price))
    if factor_rows:
        parts, sizes = [*parts, SquaredL2()], [*sizes, factor_rows]
    return Concat(parts, sizes) if len(parts) > 1 else parts[0] if parts else Box()


class Violation(BuiltIn):
    """g(v) = price·Σ max(lower − v, 0, v − upper). Its conjugate is that of the `Box`, on |y| ≤ price."""

    def _lower(self, size: int, prototype: Tensor) -> Term:
        lower, upper, price = self._values(prototype)
        return Dual(Family(lower, upper, lower=-price, upper=price))
