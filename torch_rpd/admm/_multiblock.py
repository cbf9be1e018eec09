"""What `torch_rpd.admm` exports."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._problem.callbacks import Callback
from .._problem.problem import Problem
from .._problem.solution import Solution, starting_point, warn_of_nan_items
from .._support.checks import as_tensor, check_count, check_positive, join_batches, screen
from .._support.modes import full_precision
from .._support.tensors import norm
from .._unrolled.layer import RPDLayer
from ..functions import Concat, Conjugate, Function, Linear
from ..functions._base import check_function
from ..functions._terms.combined import concatenate
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._blockwise import block_steps


class MultiBlock:
    """min Σ functions[i](x_i) subject to Σ matrices[i]·x_i = b.

    Matrix i is dense (..., m, n_i) or sparse (m, n_i), and b has shape (..., m). Leading dimensions broadcast, and
    tensors are held by reference, as in a `Problem`.
    """

    def __init__(self, functions: Sequence[Function], matrices: Sequence[Any], b: Any) -> None:
        for name, given in ("functions", functions), ("matrices", matrices):
            if not isinstance(given, (list, tuple)) or not given:
                raise TypeError(f"{name} must be a non-empty list with an item for each block, got {given!r}")
        if len(functions) != len(matrices):
            raise ValueError(f"give one function for each matrix, got {len(functions)} and {len(matrices)}")
        self._matrices, self._b = list(matrices), b
        shapes = [operator.shape for operator in self._operators()]
        if any(as_tensor("b", b).shape[-1:] != (rows,) or not columns for rows, columns in shapes):
            raise ValueError(
                f"each matrix must have a row for each entry of b and at least one column, got shapes {shapes} "
                f"and b of shape {tuple(as_tensor('b', b).shape)}"
            )
        screen("b", as_tensor("b", b), 1)
        self._sizes = [columns for _, columns in shapes]
        for index, (function, size) in enumerate(zip(functions, self._sizes)):
            check_function(f"functions[{index}]", function)
            if function._size() not in (None, size):
                raise ValueError(
                    f"functions[{index}] has {function._size()} entries, but matrices[{index}] has {size} columns"
                )
        self._f = Conjugate(Concat(list(functions), list(self._sizes)))
        self._dual()

    def _operators(self) -> list[Dense | Sparse]:
        operators: list[Dense | Sparse] = []
        for index, matrix in enumerate(self._matrices):
            operator, has_nan = as_operator(f"matrices[{index}]", matrix)
            if not isinstance(operator, (Dense, Sparse)):
                raise TypeError(f"matrices[{index}] must be a dense or sparse matrix, got {type(matrix).__name__}")
            # The Problem is to see the NaN of a batch item, and a sparse tensor is to keep its gradient.
            prepared = operator._prepared(operator.values) if has_nan is None else Dense(as_tensor("matrix", matrix))
            assert isinstance(prepared, (Dense, Sparse))
            operators.append(prepared)
        return operators

    def _dual(self) -> Problem:
        """min over λ of <b, λ> + max over x of −<λ, Σ A_i x_i> − Σ f_i(x_i): its x is λ, and its y the blocks."""
        operators = self._operators()
        if all([isinstance(operator, Dense) for operator in operators]):
            batch = join_batches({f"matrices[{i}]": operator.batch_shape for i, operator in enumerate(operators)})
            joined = torch.cat([A.values.expand(*batch, *A.shape).mT for A in operators], -2)
        else:
            joined = _sparse_transposes(operators)
        return Problem(-joined, self._f, Linear(self._b), blocks=self._sizes)

    def _start(self, start: Any) -> Any:
        """`start` in the terms of the dual problem."""
        if start is None or isinstance(start, Result):
            return start and start._solution
        if not isinstance(start, (tuple, list)) or len(start) != 2:
            raise TypeError(f"start must be a Result or a pair (blocks, multiplier), either may be None, got {start!r}")
        length = as_tensor("b", self._b).shape[-1]
        if start[1] is not None and (shape := tuple(as_tensor("start's multiplier", start[1]).shape))[-1:] != (length,):
            raise ValueError(f"start's multiplier must have shape (..., {length}), as b has, got {shape}")
        if start[0] is None:
            return start[1], None
        blocks = [as_tensor("each of start's blocks", block) for block in start[0]]
        if [block.shape[-1:] for block in blocks] != [(size,) for size in self._sizes]:
            raise ValueError(f"start's blocks must have lengths {self._sizes}, got {[tuple(v.shape) for v in blocks]}")
        join_batches({f"start's block {i}": block.shape[:-1] for i, block in enumerate(blocks)})
        return start[1], concatenate(blocks)


def _entries(A: Dense | Sparse) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, the columns and the values."""
    if isinstance(A, Sparse):
        return A.rows(), A.indices.long(), A.values
    if A.batch_shape:
        raise ValueError(f"matrices must not mix sparse ones with a batch, got batch shape {A.batch_shape}; use dense")
    # Every entry is kept, so that zeros get their gradient too.
    rows, columns = torch.ones_like(A.values, dtype=torch.bool).nonzero().T
    return rows, columns, A.values.flatten()


def _sparse_transposes(operators: list[Dense | Sparse]) -> Tensor:
    """One above the other. `torch.cat` of sparse tensors has no backward."""
    indices, values, offset = [], [], 0
    for A in operators:
        rows, columns, entries = _entries(A)
        indices.append(torch.stack([columns + offset, rows]))
        values.append(entries)
        offset += A.shape[1]
    shape = offset, operators[0].shape[0]
    return torch.sparse_coo_tensor(torch.cat(indices, 1), torch.cat(values), shape, check_invariants=False)


class Result:
    """The blocks `x`, each (..., n_i), and the `multiplier` λ (..., m) of Σ f_i(x_i) + <λ, Σ A_i x_i − b>."""

    def __init__(self, problem: MultiBlock, solution: Solution) -> None:
        self.x, self.multiplier = solution.y.split(problem._sizes, -1), solution.x
        self._b, self._solution = as_tensor("b", problem._b), solution

    @property
    def objective(self) -> Tensor:
        """Σ f_i(x_i), shape (...)."""
        saddle, (multiplier, x) = self._solution._saddle, self._solution._point()
        return saddle.J.nearest(x, saddle.A.forward(multiplier))[1].to(saddle.result_dtype)

    @property
    def residual(self) -> Tensor:
        """‖Σ A_i x_i − b‖₂, shape (...)."""
        saddle, (_, x) = self._solution._saddle, self._solution._point()
        return norm(saddle.A.adjoint(x) + self._b.to(x)).to(saddle.result_dtype)

    @property
    def converged(self) -> Tensor:
        """As `Solution.converged`."""
        return self._solution.converged

    def __repr__(self) -> str:
        return f"Result(x={[tuple(block.shape) for block in self.x]}, multiplier={tuple(self.multiplier.shape)})"


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, MultiBlock):
        raise TypeError(f"problem must be an admm.MultiBlock(functions, matrices, b), got {type(problem).__name__}")


def randomized(
    problem: MultiBlock,
    solver: Callable[..., Solution] | None = None,
    *,
    start: Any = None,
    generator: torch.Generator | None = None,
    callback: Callback | None = None,
) -> Result:
    """The paper's Algorithm 3, which converges for any number of blocks. Each step draws a block i:

        x_i ← argmin f_i(u) + <λ̄, A_i u> + τ/2·‖u − x_i‖²
        λ⁺  ← λ + (Σ A_j x_j − b)/η
        λ̄, λ ← λ⁺ + q·(λ⁺ − λ), λ⁺

    `solver` is an `RPDLayer` (by default `RPDLayer()`) or `torch_rpd.solve`, and decides steps and gradient.
    `start` is a `Result` or a pair (blocks, multiplier). `callback` sees λ as x, and the joined blocks as y.
    """
    _check_problem(problem)
    solver = RPDLayer() if solver is None else solver
    if not callable(solver):
        raise TypeError(f"solver must be an RPDLayer, such as RPDLayer(epochs=100), or torch_rpd.solve, got {solver!r}")
    return Result(problem, solver(problem._dual(), start=problem._start(start), generator=generator, callback=callback))


def proximal(
    problem: MultiBlock, sweeps: int, *, penalty: float = 1.0, tau: float | None = None, start: Any = None
) -> Result:
    """The paper's Algorithm 4, proximal ADMM, differentiable. With r = Σ A_j x_j − b and ρ = `penalty`, a sweep is

        x_i ← argmin f_i(u) + <λ + ρ·r, A_i u> + τ/2·‖u − x_i‖²    for i = 1, ..., p in turn
        λ   ← λ + ρ·r

    By default τ = ρ·‖A_i‖², which for blocks of one column is the direct extension of ADMM. With three or more
    blocks it may diverge: read `converged`, or use `randomized`.
    """
    _check_problem(problem)
    sweeps, penalty = check_count("sweeps", sweeps), check_positive("penalty", penalty)
    saddle = problem._dual()._lower()
    warn_of_nan_items(saddle)
    given_multiplier, given_x = starting_point(saddle, problem._start(start))
    with full_precision(saddle.device):
        multiplier, joined = saddle.cold_start()
        multiplier = multiplier if given_multiplier is None else given_multiplier
        joined = (joined if given_x is None else given_x).expand(*saddle.batch, joined.shape[-1])
        steps = penalty * block_steps(saddle) if tau is None else torch.full_like(joined, check_positive("tau", tau))
        edges, products = saddle.blocks.edges().tolist(), saddle.A._split(saddle.blocks)
        # The products are those of −A_iᵀ.
        blocks = [(*products(i), saddle.J.narrow(*span)) for i, span in enumerate(zip(edges, edges[1:]))]
        x, taus = list(joined.split(problem._sizes, -1)), steps.split(problem._sizes, -1)
        residual = -saddle.A.adjoint(joined) - saddle.h.outline().right
        for _ in range(sweeps):
            for i, (forward, adjoint, f) in enumerate(blocks):
                moved = f.step(x[i], -forward(multiplier + penalty * residual), taus[i])
                residual, x[i] = residual - adjoint(moved - x[i]), moved
            multiplier = multiplier + penalty * residual
    return Result(problem, Solution(saddle, multiplier, torch.cat(x, -1), sweeps))
