"""A multiple of A, which makes a harder problem of the same family to train on."""

from torch import Tensor

from .._formulas.blocks import Blocks
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse


class Scaled(Operator):
    """factor·`source`, which has been prepared."""

    def __init__(self, source: Operator, factor: float) -> None:
        self.source, self.factor, self.shape, self.batch_shape = source, factor, source.shape, source.batch_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.source.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * self.source.adjoint(y)

    def _tensors(self) -> list[Tensor]:
        return self.source._tensors()

    def _squared_norm(self, prototype: Tensor) -> Tensor:
        return self.factor**2 * self.source._squared_norm(prototype)

    def _block_norms(self, blocks: Blocks, prototype: Tensor) -> Tensor:
        return self.factor**2 * self.source._block_norms(blocks, prototype)


def scaled(A: Operator, factor: float) -> Operator:
    """A plain matrix stays one, so that the kernels can take it."""
    return A.with_values(factor * A.values) if isinstance(A, Dense) or type(A) is Sparse else Scaled(A, factor)
