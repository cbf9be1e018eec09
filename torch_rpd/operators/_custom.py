"""A linear map given by two callables."""

from typing import Any

from torch import Tensor

from .._support.checks import check_choice
from ._base import Operator, checked_norm, checked_shape
from ._probes import Product


class Custom(Operator):
    """The map with the products `forward`, (..., n) → (..., m), and `adjoint`, (..., m) → (..., n).

    `shape` is (m, n), and `norm` an upper bound on the spectral norm, or None to estimate one. The products may leave
    autograd, as a projector in NumPy or C does: each is the derivative of the other. Gradients also reach every tensor
    that they use in torch. `check=False` admits an `adjoint` that is only close to the transpose.
    """

    def __init__(
        self, forward: Product, adjoint: Product, shape: tuple[int, int], *, norm: Any = None, check: bool = True
    ) -> None:
        for name, product in (("forward", forward), ("adjoint", adjoint)):
            if not callable(product):
                raise TypeError(f"Custom's {name} must be a function of one tensor, got {type(product).__name__}")
        self._forward, self._adjoint, self.shape = forward, adjoint, checked_shape("Custom", shape)
        check_choice("Custom's check", check, (True, False))
        self._has_exact_adjoint = check
        self.norm = None if norm is None else checked_norm(norm)

    def forward(self, x: Tensor) -> Tensor:
        return self._forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(y)
