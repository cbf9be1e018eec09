"""What the conjugates of the exponential losses share: they are entropies, whose prox takes Newton steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def newton(
    improve: Callable[[Tensor, Tensor, Tensor], Tensor], s: Tensor, c: Tensor, goal: Tensor, steps: int = 7
) -> Tensor:
    """Iterate to the root, then twice more under autograd, which makes two orders of derivatives exact."""
    s, fixed_c, fixed_goal = s.detach(), c.detach(), goal.detach()
    for _ in range(steps):
        s = improve(s, fixed_c, fixed_goal)
    return improve(improve(s, c, goal), c, goal)


def above_root(c: Tensor, goal: Tensor) -> Tensor:
    """A close upper bound on the root of s + c·exp(s) = goal. From above, Newton's method is monotone."""
    return torch.minimum(goal, (goal + c.log()).clamp(min=1.0).log() - c.log())


def exp_beside(factor: Tensor, s: Tensor) -> Tensor:
    """exp(s), to be multiplied by `factor`. Where that is 0 it saturates, so that the product stays 0."""
    most = -0.4 * math.log(torch.finfo(s.dtype).tiny)
    return torch.where((factor == 0) & (s > most), most, s).exp()


def solve_exponent(c: Tensor, goal: Tensor) -> Tensor:
    """The s with s + c·exp(s) = goal."""

    def improve(s: Tensor, c: Tensor, goal: Tensor) -> Tensor:
        scaled = c * exp_beside(c, s)
        return s - (s + scaled - goal) / (1 + scaled)

    return newton(improve, above_root(c, goal), c, goal, steps=5)


def solve_exponential(c: Tensor, goal: Tensor) -> Tensor:
    """exp(s) for the s with s + c·exp(s) = goal."""
    return exp_beside(c, solve_exponent(c, goal))


def entropy(share: Tensor) -> Tensor:
    """share·log(share), with a finite gradient at 0."""
    return share * torch.where(share > 0, share, 1.0).log()
