"""Smooth terms of h, which the method uses by their gradient."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._support.checks import is_checking_devices, join_batches
from .._support.tensors import Shape, Value, is_readable
from ..operators._base import Operator
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._patterns import Symmetriser
from ..operators._semidefinite import check_semidefinite
from ..operators._sparse import Sparse
from ._base import Argument, BuiltIn
from ._terms import Family, Term
from ._terms.smooth import QuadraticForm, Smooth, UserSmooth


class Quadratic(BuiltIn):
    """g(v) = ½vᵀQv + qᵀv, as h or a summand of h.

    `Q` is positive semidefinite: a dense tensor (..., n, n), a sparse matrix or an `Operator`. Only its symmetric part
    counts. `q` is (..., n) or a number.
    """

    separable = False

    def __init__(self, Q: Any, q: Any = 0) -> None:
        super().__init__()
        self._take("q", q)
        operator, has_nan = as_operator("Quadratic's Q", Q)
        if operator.shape[0] != operator.shape[1]:
            raise ValueError(f"Quadratic's Q must be square, (..., n, n), got {operator.shape}")
        self._keep(operator, isinstance(Q, (Tensor, Operator)), has_nan)
        if isinstance(operator, (Dense, Sparse)):
            values = operator.values
            self._check(values.new_empty(0, dtype=None if values.is_floating_point() else torch.float64), has_nan)

    def _check(self, prototype: Tensor, has_nan: Tensor | None = None) -> None:
        if is_readable(prototype) or is_checking_devices():
            with torch.no_grad():
                check_semidefinite("Quadratic's Q", self._symmetric(prototype), prototype, has_nan)

    def _calls_user(self) -> bool:
        return not isinstance(self._Q, (Dense, Sparse))

    @classmethod
    def _of_semidefinite(cls, Q: Dense | Sparse, q: Value) -> Self:
        """If the caller has checked both, and Q is symmetric."""
        function = cls._of_checked(q=q)
        function._Q, function._symmetriser, function._is_symmetric = Q, None, True
        function._of_matrix = [Argument("Q", Q.values, True, None)]
        return function

    def _keep(self, Q: Operator, sets_dtype: bool, has_nan: Tensor | None) -> None:
        self._Q, self._is_symmetric = Q, False
        self._symmetriser = Symmetriser(Q) if isinstance(Q, Sparse) else None
        self._of_matrix = [Argument("Quadratic's Q", tensor, sets_dtype, has_nan) for tensor in Q._tensors()[:1]]

    def _symmetric(self, prototype: Tensor) -> Operator:
        Q = self._Q._prepared(prototype)
        if isinstance(Q, Sparse) and self._symmetriser is not None:
            Q = self._symmetriser(Q.values)
            return Q if Q.values.device == prototype.device else _moved(Q, prototype.device)
        if isinstance(Q, Dense) and not self._is_symmetric:
            return Dense(((Q.values + Q.values.mT) / 2).to(prototype.device))
        return Q

    def _arguments(self) -> list[Argument]:
        return self._given + self._of_matrix

    def _size(self) -> int:
        return self._Q.shape[0]

    def _batch(self, size: int, prototype: Tensor) -> Shape:
        if size != self._size():
            raise ValueError(f"Quadratic's Q has shape {self._Q.shape}, but it must be {(size, size)}")
        if self._calls_user():
            self._check(prototype)
        return join_batches({"Quadratic's Q": self._Q.batch_shape, "Quadratic's q": super()._batch(size, prototype)})

    def _lower(self, size: int, prototype: Tensor) -> Term:
        (q,) = self._values(prototype)
        return Smooth(Family(q, q), (QuadraticForm(self._symmetric(prototype)),), prototype.new_zeros(size))


def _moved(Q: Sparse, device: torch.device) -> Sparse:
    return Sparse(Q.values.to(device), Q.indptr, Q.indices.to(device), Q.shape[1])


class Differentiable(BuiltIn):
    """g(v) = function(v), as h or a summand of h: any smooth convex map (..., n) → (...) of torch operations.

    `lipschitz` is a Lipschitz constant of its gradient, a number or a tensor (..., 1). If it is None, each step finds
    one that holds along that step, at the price of a second gradient.
    """

    separable = False

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: Any = None) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"Differentiable's function must be callable, as in lambda x: x.exp().sum(-1), got {function!r}"
            )
        self._function = function
        if lipschitz is not None:
            self._take_nonnegative("lipschitz", lipschitz)

    def _calls_user(self) -> bool:
        return True

    def _size(self) -> None:
        return None

    def _lengths(self, size: int) -> list[int]:
        return [1] * len(self._given)

    def _trial(self, size: int, prototype: Tensor) -> Tensor:
        found = self._function(prototype.new_zeros(size))
        if not isinstance(found, Tensor):
            raise TypeError(f"Differentiable's function must return a tensor, got {type(found).__name__}")
        return found

    def _batch(self, size: int, prototype: Tensor) -> Shape:
        shape = tuple(self._trial(size, prototype).shape)
        batch = join_batches({"Differentiable's function": shape, "its lipschitz": super()._batch(size, prototype)})
        # A sum over everything would pass on one point, and then tie the items of a batch together.
        wider = (2 if 2 not in (*shape, size) else 5, *shape)
        found = tuple(self._function(prototype.new_zeros(*wider, size)).shape)
        if found != wider:
            raise ValueError(
                f"Differentiable's function must map (..., {size}) to (...), but gave {found} for "
                f"{(*wider, size)}; reduce over the last dimension alone, as in .sum(-1)"
            )
        return batch

    def _lower(self, size: int, prototype: Tensor) -> Term:
        trial = self._trial(size, prototype)
        witness = trial.flatten()[:0].sum().to(prototype.dtype).expand(trial.shape)
        summand = UserSmooth(self._function, (*self._values(prototype), None)[0], witness)
        return Smooth(Family(), (summand,), prototype.new_zeros(size))

    def __repr__(self) -> str:
        return f"Differentiable({self._function!r})"
