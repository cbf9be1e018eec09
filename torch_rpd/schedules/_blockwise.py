"""Constant steps from the norms of the blocks."""

from typing import Any

import torch
from torch import Tensor

from .._problem.problem import Saddle
from .._support.checks import as_tensor, check_positive, require
from .._support.state import State
from .._support.tensors import broadcast, like
from ..functions._terms.combined import concatenate
from ._balance import default_balance
from ._base import Plan, Schedule


def block_steps(saddle: Saddle) -> Tensor:
    """‖A_i‖² on the rows of each block i: (..., m), positive, and constant within each group of J."""
    norms = saddle.A._block_norms(saddle.blocks, saddle.prototype)
    m = saddle.A.shape[0]
    if not m:
        return norms
    parts = saddle.J.parts(m)
    if any([part.group > 1 for part, _, _ in parts]):
        groups = [norms[..., start:stop].unflatten(-1, (-1, part.group)) for part, start, stop in parts]
        norms = concatenate([group.amax(-1, keepdim=True).expand_as(group).flatten(-2) for group in groups])
    # Any step suits a block of zeros; a typical one keeps the iteration independent of scale.
    typical = norms.mean(-1, keepdim=True)
    return torch.where(norms > 0, norms, torch.where(typical > 0, typical, 1.0))


def step_table(balance: Tensor, blocks: int) -> Tensor:
    """(τ, η, q) = (1/w, p·w, p): (..., rows) → (..., rows, 3)."""
    return torch.stack([1 / balance, blocks * balance, torch.full_like(balance, blocks)], -1)


class ConstantPlan(Plan):
    """One row of steps, (..., 1, 3), for the whole run."""

    steps_per_row = 2**62

    def __init__(self, saddle: Saddle, row_steps: Tensor, table: Tensor) -> None:
        super().__init__(saddle, row_steps)
        self.table = table

    def steps(self, first: int, order: Tensor, state: State) -> Tensor:
        return self.table


class Blockwise(Schedule):
    """η = p·w, τ_i = ‖A_i‖²/w and q = p, for p blocks A_i and the balance w. Any w > 0 converges.

    `balance` is a number, a tensor (a scalar, or (B, 1) for one per problem; an `nn.Parameter` is trained), or None to
    estimate it from the data. With adaptive draws, an estimated balance also follows the iterates.
    """

    def __init__(self, balance: Any = None) -> None:
        super().__init__()
        self.balance: Tensor | float | None
        if isinstance(balance, Tensor):
            require("balance", "positive and finite", lambda w: ~((w > 0) & (w < float("inf"))), balance)
        if isinstance(balance, Tensor) and not isinstance(balance, torch.nn.Parameter):
            self.register_buffer("balance", as_tensor("balance", balance))
        else:
            self.balance = (
                balance if balance is None or isinstance(balance, Tensor) else check_positive("balance", balance)
            )

    def _given_balance(self, saddle: Saddle) -> Tensor | None:
        """Shape (..., 1)."""
        if self.balance is None:
            return None
        balance, shape = like(self.balance, saddle.prototype).to(saddle.prototype), (*saddle.batch, 1)
        require("balance", "positive", lambda w: ~(w > 0), balance)
        if broadcast(balance.shape, shape) != shape:
            raise ValueError(f"balance must be a scalar or have shape {shape}, got {tuple(balance.shape)}")
        return torch.atleast_1d(balance)

    def _plan(self, saddle: Saddle, steps: int) -> Plan:
        row_steps, balance = block_steps(saddle), self._given_balance(saddle)
        if balance is None:
            balance = default_balance(saddle, row_steps)
        plan = ConstantPlan(saddle, row_steps, step_table(balance, saddle.blocks.number))
        plan.estimated_balance = balance if self.balance is None else None
        plan.allows_metric = True
        return plan

    def extra_repr(self) -> str:
        return f"balance={self.balance}"
