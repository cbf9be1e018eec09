"""Steps through a `LearnedProx`: each epoch has its module, and a fixed-point residual stands in for the gap."""

import contextlib

import torch
from torch import Tensor

from .._formulas.certificate import Certificate
from .._kernels.plain import Steps
from .._kernels.stepper import Stepper
from .._problem.problem import Saddle
from .._problem.solution import Solution
from .._support.state import State
from .._support.tensors import divide
from ..functions._learned_prox import NO_OBJECTIVE, LearnedTerm, learned_terms


class FixedPoint(Certificate):
    """Both residuals are that of the fixed point, and all else is NaN."""

    def error(self) -> Tensor:
        return self.residual()


class LearnedSteps:
    """The modules are replayed by their terms. Autograd keeps the rest of each step, which is small beside them."""

    def __init__(self, terms: list[LearnedTerm], blocks: int) -> None:
        self.terms, self.blocks = terms, blocks

    @staticmethod
    def of(saddle: Saddle, total: int, sampling: str) -> "LearnedSteps | None":
        """None if the problem has no `LearnedProx`."""
        (m, n), blocks = saddle.A.shape, saddle.blocks.number
        terms, epochs = learned_terms(saddle.h, n), -(-total // blocks)
        if learned_terms(saddle.J, m):
            raise ValueError(NO_OBJECTIVE)
        if terms and sampling == "adaptive":
            raise ValueError(
                'sampling="adaptive" changes η, and with it the point that a LearnedProx leads to; use "shuffle"'
            )
        for term in terms:
            if not term.function.is_shared and (count := len(term.function.networks)) != epochs:
                raise ValueError(
                    f"LearnedProx has a list of {count} modules, but the layer takes {epochs} epochs; give a list of "
                    f"{epochs}, or one module for all epochs, or use RPDLayer(epochs={count})"
                )
        return LearnedSteps(terms, blocks) if terms else None

    def advance(self, stepper: Stepper, state: State, steps: Steps, first: int) -> State:
        """The steps from `first` on, which lie in one epoch."""
        if not first % self.blocks:
            start = state.x.detach(), state.y.detach()
            self.starts: list[tuple[Tensor, Tensor]] = [self.starts[1] if first else start, start]
        with contextlib.ExitStack() as stack:
            for term in self.terms:
                stack.enter_context(term.stepping(first // self.blocks))
            state = stepper.advance(state, steps)
        # Part of an epoch may move little, however far from a fixed point.
        self.before = self.starts[(first + steps.order.shape[0]) % self.blocks == 0]
        self.after, self.steps = (state.x.detach(), state.y.detach()), steps
        return state

    def judged(self, solution: Solution) -> Solution:
        """With ‖u − u_before‖/‖u‖ for the last iterate u = (x, y), in the norm η/p·‖x‖² + Σ τ_j·y_j²."""
        row = self.steps.table[..., -1, :].detach()
        weights = row[..., 1:2] / self.blocks, row[..., :1] * self.steps.row_steps.detach()

        def squared_norm(x: Tensor, y: Tensor) -> Tensor:
            return (weights[0] * x * x).sum(-1) + (weights[1] * y * y).sum(-1)

        change = squared_norm(*[new - old for new, old in zip(self.after, self.before)])
        residual = divide(change, squared_norm(*self.after), change.sign()).sqrt()
        residual = torch.where(solution.x.isnan().any(-1), torch.nan, residual)
        unknown = torch.full_like(residual, torch.nan)
        solution._known = FixedPoint(unknown, unknown, unknown, unknown, residual, residual)
        return solution
