"""The conditions that the paper's theorems put on the steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._problem.problem import Problem, Saddle, check_problem
from .._support.checks import check_choice, check_count, check_positive
from .._support.state import State
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ._base import Plan, Schedule
from ._blockwise import block_steps
from ._distances import squared_norm


class _Sequences(NamedTuple):
    """Each is float64, (..., steps)."""

    tau: Tensor
    eta: Tensor
    q: Tensor
    gamma: Tensor


class _Condition(NamedTuple):
    """left = right or left ≥ right, where entry k of the last dimension belongs to step `first` + k."""

    label: str
    left: Tensor
    relation: str
    right: Tensor | float
    first: int = 1

    def first_broken_step(self, tolerance: float) -> int | None:
        excess, slack = self.left - self.right, tolerance * self.left.abs()
        holds = excess.abs() <= slack if self.relation == "=" else excess >= -slack
        broken = (~holds).nonzero()[:, -1]
        return self.first + int(broken.min()) if len(broken) else None


def _theorem_3(s: _Sequences, p: int, square: Tensor) -> list[_Condition]:
    product, last = s.gamma * s.eta, s.q.shape[-1]
    return [
        _Condition("3.26", s.q, "=", p),
        _Condition("3.27", p * s.gamma[..., :-1] + p - 1, "=", s.q[..., :-1]),
        _Condition("3.27", s.gamma[..., -1:], "=", 1.0, last),
        _Condition("3.28", s.tau[..., :-1], "≥", s.tau[..., 1:], 2),
        _Condition("3.29", product[..., :-1], "≥", product[..., 1:], 2),
        _Condition("3.30", p * product[..., :-1] * s.tau[..., 1:], "≥", s.q[..., :-1].square() * square),
        _Condition("3.31", (product * s.tau)[..., -1:], "≥", square, last),
    ]


def _constant_steps(s: _Sequences) -> list[_Condition]:
    return [_Condition("4.73", v[..., :-1], "=", v[..., 1:], 2) for v in (s.tau, s.gamma * s.eta, s.gamma[..., :-1])]


def _theorem_7(s: _Sequences, p: int, square: Tensor, modulus: Tensor) -> list[_Condition]:
    """θ is not part of a schedule: (3.54) gives θ_{t+1} (`later`), and (3.53) then θ_t (`earlier`)."""
    product, last, q = s.gamma * s.eta, s.q.shape[-1], s.q[..., :-1]
    later = p * s.gamma[..., :-1] / (q - p + 1)
    earlier = q * later / p
    return [
        _Condition("3.53", earlier[..., 1:], "=", later[..., :-1], 2),
        _Condition("3.54", later, "≥", 0.0),
        _Condition("3.55", s.gamma[..., 1:][..., -1:], "=", later[..., -1:], last),
        _Condition(
            "3.56", earlier * (modulus + s.tau[..., :-1]), "≥", later * (modulus * (1 - 1 / p) + s.tau[..., 1:])
        ),
        _Condition("3.57", product[..., :-1], "≥", product[..., 1:]),
        _Condition("3.58", p * product[..., :-1] * s.tau[..., 1:], "≥", q.square() * later * square, 2),
        _Condition("3.59", (s.eta * s.tau)[..., -1:], "≥", square, last),
    ]


def _block_norm(s: _Sequences, plan: Plan, square: Tensor, is_adaptive: bool) -> list[_Condition]:
    """`square` is the largest ‖A_i‖²/row_steps. A sweep of k blocks puts k for p on both sides, which cancels."""
    p = plan.saddle.blocks.number
    conditions = [_Condition("extrapolation", s.q, "=", p), _Condition("block norm", s.eta * s.tau, "≥", p * square)]
    for epoch in range(1, s.q.shape[-1] // p if is_adaptive else 0):
        if (momentum := plan.momentum(epoch)) is not None:
            conditions.append(_Condition("momentum", momentum.reshape(1), "=", 0.0, epoch * p + 1))
    return conditions


def _read_plan(plan: Plan, steps: int) -> Tensor:
    """(..., steps, 4)."""
    x, y = (v.expand(*plan.saddle.batch, v.shape[-1]) for v in plan.start(None, None))
    state = State(x, x, plan.saddle.A.adjoint(y), y, x[..., :0], y[..., :0])
    order, span = torch.arange(steps, dtype=torch.int32) % plan.saddle.blocks.number, plan.span or steps
    stretches = []
    for first in range(0, steps, span):
        rows = torch.arange(first, min(first + span, steps)) // plan.steps_per_row - first // plan.steps_per_row
        stretches.append(plan.steps(first, order[first : first + span], state)[..., rows, :].double())
    table = torch.cat(stretches, -2)
    return torch.cat([table, plan.weights(0, steps).expand(table.shape[:-1]).unsqueeze(-1)], -1)


def _read_rule(rule: Any, steps: int, prototype: Tensor) -> Tensor:
    expected = "schedule must be a Schedule, or a function from the step t to four numbers (tau, eta, q, gamma)"
    if not callable(rule) or isinstance(rule, type):
        raise TypeError(f"{expected}, got {rule!r}")
    rows = [rule(t) for t in range(1, steps + 1)]
    if any(not isinstance(row, (tuple, list)) or len(row) != 4 for row in rows):
        raise TypeError(f"{expected}, got a function that returns {rows[0]!r}")
    return torch.tensor(rows, dtype=torch.float64, device=prototype.device)


def _squared_spectral_norm(saddle: Saddle, row_steps: Tensor) -> Tensor:
    """‖diag(row_steps)^(−1/2)·A‖², shape (...): exact for a dense A, else an upper bound."""
    A = saddle.A
    if not A.shape[0]:
        return saddle.prototype.new_zeros(())
    if isinstance(A, Dense):
        return torch.linalg.matrix_norm(A.values * row_steps.rsqrt().unsqueeze(-1), 2).square()
    if isinstance(A, Sparse) and row_steps.dim() == 1:
        return A.with_values(A.values * row_steps.rsqrt()[A.rows()])._squared_norm(saddle.prototype)
    return A._squared_norm(saddle.prototype) / row_steps.amin(-1)


@torch.no_grad()
def broken_conditions(
    schedule: Schedule | Callable[[int], tuple[float, float, float, float]],
    problem: Problem,
    steps: int,
    *,
    theorem: int | str,
    norm: float | None = None,
    modulus: float | None = None,
) -> dict[str, int]:
    """Which conditions of Theorem 3, 7 or 11 a run of `steps` steps breaks, for any item of the batch.

    The result maps the paper's equation numbers, such as "3.58", to the first step t ≥ 1 that breaks them; it is
    empty if all hold. `schedule` may be a function t ↦ (τ, η, q, γ). Steps that differ by row count as a rescaling
    of y, and steps that react to the iterates are read at the starting point. `norm` and `modulus` replace the ‖A‖
    and the strong convexity of f's conjugate that are worked out.

    `theorem="block norm"` checks the condition of `Blockwise` and of adaptive draws, for k blocks in a sweep. Its keys
    are "block norm" (η·τ_i ≥ k·‖A_i‖²), "extrapolation" (q = k) and "momentum" (none); `norm` then bounds each ‖A_i‖.
    """
    check_problem(problem)
    check_count("steps", steps)
    check_choice("theorem", theorem, (3, 7, 11, "block norm"))
    given = problem._lower()
    (m, _), p, prototype = given.A.shape, given.blocks.number, given.prototype
    if isinstance(schedule, Schedule):
        plan = schedule._plan(given, steps)
        table = _read_plan(plan, steps)
    else:
        plan, table = Plan(given, prototype.new_ones(m)), _read_rule(schedule, steps, prototype)
    sequences = _Sequences(*table.unbind(-1))

    def least(values: Tensor) -> Tensor:
        smallest = torch.nn.functional.pad(values, (0, 1), value=INF).amin(-1, keepdim=True)
        return smallest.double().clamp(max=torch.finfo(torch.float32).max)

    if norm is None and theorem == "block norm":
        square = 1 / least(plan.row_steps / block_steps(given))
    elif norm is None:
        square = squared_norm(plan.saddle, _squared_spectral_norm(given, plan.row_steps)).double()
    else:
        square = check_positive("norm", norm) ** 2 / least(plan.row_steps)
    if theorem == "block norm":
        conditions = _block_norm(sequences, plan, square, getattr(schedule, "_sampling", None) == "adaptive")
    elif theorem == 7:
        each = (
            given.J.modulus(prototype) + prototype.new_zeros(m)
            if modulus is None
            else check_positive("modulus", modulus)
        )
        conditions = _theorem_7(sequences, p, square, least(each / plan.row_steps))
    else:
        conditions = _theorem_3(sequences, p, square) + (_constant_steps(sequences) if theorem == 11 else [])
    # In (3.54), q − p + 1 magnifies the rounding of q by p.
    tolerance = torch.finfo(prototype.dtype).eps * (64 + 8 * p * (theorem == 7))
    broken: dict[str, int] = {}
    for condition in conditions:
        step = condition.first_broken_step(tolerance)
        if step is not None:
            broken[condition.label] = min(step, broken.get(condition.label, step))
    return broken
