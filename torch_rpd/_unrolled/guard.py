"""The guard on learned steps: an item whose residual grows returns to its best point, and goes on with safe steps."""

import torch
from torch import Tensor

from .._support.state import State
from ..schedules._base import Plan

# Trained steps raise the squared residual on purpose for an epoch or two, but by less than this.
_MOST_GROWTH = 10.0
# Growth is counted from no lower than this share of the first residual. Below it, a jump is a resting block that has
# begun to move, or rounding.
_SETTLED = 1e-5


class Guard:
    """`has_fallen` (..., 1) marks the items on safe steps, and `went_back` those that fell at the last check.

    `undone` (..., 1) is the log of the squared distance that an item was taken back, and 0 if it has not fallen.
    """

    def __init__(self, plan: Plan, safe_steps: Tensor, start: State) -> None:
        self.saddle, self.safe_steps, self.best = plan.saddle, safe_steps, start
        tau = safe_steps[..., 0].detach()
        self.tau, self.eta = tau * plan.row_steps.detach(), 1 / tau
        self.least = torch.full_like(start.x[..., :1].detach(), torch.inf)
        self.has_fallen = self.went_back = self.least < 0
        self.settled: Tensor | None = None
        self.undone = torch.zeros_like(self.least)

    def steps(self, table: Tensor) -> Tensor:
        return torch.where(self.has_fallen.unsqueeze(-1), self.safe_steps, table)

    @torch.no_grad()
    def _residual(self, state: State, images: Tensor) -> Tensor:
        """The squared length of a safe step on all of x and y, with the images that the steps saw in place of Ax."""
        x, z, y = state.x.detach(), state.z.detach(), state.y.detach()
        x_step = self.saddle.h.step(x, z, self.eta) - x
        y_step = self.saddle.J.step(y, -images, self.tau) - y if y.shape[-1] else y
        return self._squared_length(x_step, y_step)

    def _squared_length(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.eta * x * x).sum(-1, keepdim=True) + (self.tau * y * y).sum(-1, keepdim=True)

    def checked(self, state: State, images: Tensor) -> State:
        return self.judged(state, self._residual(state, images))

    def judged(self, state: State, residual: Tensor, is_on_host: bool = False) -> State:
        """The state to go on from. With `is_on_host` the flags can be read, which saves passes if no item falls."""
        self.settled = _SETTLED * residual if self.settled is None else self.settled
        self.went_back = ~(residual <= _MOST_GROWTH * self.least.maximum(self.settled)) & ~self.has_fallen
        self.has_fallen = self.has_fallen | self.went_back
        is_calm = is_on_host and not self.went_back.any()
        if torch.is_grad_enabled() and not is_calm:
            ways = state.x - self.best.x, state.y - self.best.y
            distance = self._squared_length(*[torch.where(self.went_back, way, 0.0) for way in ways])
            self.undone = self.undone + torch.where((distance > 0) & distance.isfinite(), distance, 1.0).log()
        is_best = residual < self.least
        self.least = torch.where(is_best, residual, self.least)
        self.best = State(*[torch.where(is_best, new, old) for new, old in zip(state, self.best)])
        if is_calm:
            return state
        # Lags of 0 give all the weight of the average so far to the best point.
        back = [*self.best[:4], *[torch.zeros_like(lag) for lag in state[4:]]]
        return State(*[torch.where(self.went_back, old, new) for old, new in zip(back, state)])
