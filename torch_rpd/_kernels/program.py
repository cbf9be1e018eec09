"""What a back end is given: a few tensors, and the integers that say how to read them."""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._formulas.blocks import Blocks
from .._formulas.pieces import Piece


class Program(NamedTuple):
    """The differentiable inputs of a run of S steps on B problems. A leading 1 in place of B means shared.

    matrix: (B, m, n), or the values of a sparse matrix (1, nonzeros). It may be float32 while the rest is float64.
    h, J: tables (B, SLOTS, n) and (B, SLOTS, m).
    row_steps: (B, m).
    steps: (B, rows, 3), holding τ, η and q.
    lags: (1, S), the sum of the averaging weights before each step, or (1, 0) without averaging.
    state: (B, ...), a packed `State`, never shared.
    """

    matrix: Tensor
    h: Tensor
    J: Tensor
    row_steps: Tensor
    steps: Tensor
    lags: Tensor
    state: Tensor


class Layout(NamedTuple):
    """Step s updates block order[s] with the steps in row (offset + s) // steps_per_row.

    `order` is int32 and on the CPU. `indptr` and `indices` are those of `Sparse`, or None for a dense matrix.
    A checkpoint is the state before each step whose number is a multiple of `every`; 0 keeps none.
    `metric` (B, n) is a factor on η for each column. It is for the solver's steps in torch and Triton, which are never
    reversed.
    With `is_adaptive`, `order` holds consecutive step numbers, which each item turns into blocks as `sweeps.py` says.
    Its state then ends in two constants: its sets (p + 3), and each row's last <A_j, x̄> (m), which the steps write.
    """

    order: Tensor
    indptr: Tensor | None
    indices: Tensor | None
    blocks: Blocks
    h_pieces: tuple[Piece, ...]
    J_pieces: tuple[Piece, ...]
    steps_per_row: int
    offset: int
    every: int
    is_adaptive: bool = False
    metric: Tensor | None = None

    def split(self, state: Tensor) -> list[Tensor]:
        """A packed `State`, the sets and the images. The last two are empty unless the draws are adaptive."""
        sets, images = (self.blocks.number + 3, self.blocks.spans()[-1][1]) if self.is_adaptive else (0, 0)
        return list(state.split([state.shape[-1] - sets - images, sets, images], -1))

    def checkpoints(self) -> int:
        return -(-self.order.shape[0] // self.every) if self.every else 0


class Backend(Protocol):
    """A module with the two operations. Neither changes its inputs or is recorded by autograd."""

    def advance(self, program: Program, layout: Layout) -> tuple[Tensor, Tensor]:
        """The state after all steps (B, ...), and the checkpoints (B, checkpoints, ...)."""

    def reverse(
        self, program: Program, layout: Layout, checkpoints: Tensor, state_grad: Tensor, needs: tuple[bool, ...]
    ) -> list[Tensor | None]:
        """For each tensor of the program that `needs` one, its gradient, in its shape and dtype; else None."""
