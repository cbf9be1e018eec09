"""The three schedules of Dang and Lan. Their N is one more than the number of steps, and their t counts from 1."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._formulas.elementwise import INF, square_root
from .._problem.point import as_point, reported
from .._problem.problem import Problem, Saddle, check_problem
from .._problem.solution import starting_point
from .._support.checks import as_tensor, check_count, check_positive, require
from .._support.state import State
from .._support.tensors import Value, broadcast, count_items, divide, like, widest_dtype
from ._base import Plan, Schedule
from ._distances import Distance, check_distance, squared_norm, squared_reach

# Where the steps change all the time, a batch gets this many rows of them at once.
_TABLE_ROWS = 2**17


class _PaperPlan(Plan):
    """τ_t = tau·a_t, η_t = eta·b_t and q_t, with (a, b, q) and the weights γ functions of t alone.

    `tau` and `eta` have shape (..., 1). This class holds Corollaries 4 and 12: γ = 1/p but 1 at the end, q = p,
    a = 1 and b = 1/(pγ).
    """

    def __init__(self, given: Saddle, saddle: Saddle, count: int, tau: Tensor, eta: Tensor) -> None:
        super().__init__(saddle, saddle.prototype.new_ones(saddle.A.shape[0]))
        self.given, self.count, self.tau, self.eta, self.p = given, count, tau, eta, saddle.blocks.number
        self.steps_per_row = max(count - 1, 1)  # one row serves every step but the last

    def _gamma(self, t: Tensor) -> Tensor:
        return torch.where(t >= self.count, 1.0, torch.full_like(t, 1 / self.p))

    def _factors(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return torch.ones_like(t), 1 / (self.p * self._gamma(t)), torch.full_like(t, self.p)

    def total_weight(self) -> float:
        return (self.count - 1) / self.p + 1

    def coefficients(self) -> tuple[Tensor, Tensor, float]:
        """Of ‖x − x¹‖², ‖y − y¹‖² and the shortfall of y¹ in the bound on Σγ·E Q₀."""
        return self.eta / (2 * self.p), self.tau / 2, 1 - 1 / self.p

    def _times(self, first: int, stop: int) -> Tensor:
        return torch.arange(first, stop, dtype=widest_dtype(self.saddle.prototype), device=self.saddle.device)

    def steps(self, first: int, order: Tensor, state: State) -> Tensor:
        t = 1 + self.steps_per_row * self._times(
            first // self.steps_per_row, (first + order.shape[0] - 1) // self.steps_per_row + 1
        )
        a, b, q = (factor.to(self.tau.dtype) for factor in self._factors(t))
        return torch.stack(torch.broadcast_tensors(self.tau * a, self.eta * b, q), -1)

    def weights(self, first: int, count: int) -> Tensor:
        return self._gamma(self._times(first + 1, first + count + 1))

    def start(self, x: Tensor | None, y: Tensor | None) -> tuple[Tensor, Tensor]:
        x_cold, y_cold = self.given.cold_start()
        x = x_cold if x is None else x
        # The prescribed y¹ tends to lie on the boundary, which a Bregman distance puts infinitely far away.
        if y is None and self.saddle.J is self.given.J and y_cold.shape[-1]:
            best = self.given.J.maximizer(self.given.A.forward(x))
            y = torch.where(best.isfinite(), best, y_cold)
        return x, y_cold if y is None else y

    def shortfall(self, x: Tensor, y: Tensor) -> Tensor:
        """How far y is from maximising <Ax, y> − J(y): (..., 1). It is 0 at the prescribed start."""
        image, J = self.given.A.forward(x), self.given.J
        if self.p == 1:
            return self.saddle.prototype.new_zeros(1)  # its coefficient is 0, and it may be infinite
        return (J.dual_value(image) + J.value(y) - (image * y).sum(-1)).clamp(min=0.0).unsqueeze(-1)


class _SmoothPlan(_PaperPlan):
    """Corollary 8, with γ_t·η_t = `eta` throughout. `tau` is the modulus."""

    def __init__(self, given: Saddle, saddle: Saddle, count: int, tau: Tensor, eta: Tensor) -> None:
        super().__init__(given, saddle, count, tau, eta)
        self.steps_per_row, items = 1, count_items(eta.shape)
        self.span = max(_TABLE_ROWS // items, 64) if items > 1 else None

    def _gamma(self, t: Tensor) -> Tensor:
        return torch.where(t >= self.count, t + 3 * self.p, (t + 2 * self.p + 1) / self.p)

    def _factors(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        p = self.p
        return (t + p) / (2 * p), 1 / self._gamma(t), p * (t + 3 * p) / (t + 3 * p + 1)

    def total_weight(self) -> float:
        return self.count + 3 * self.p + (self.count - 1) * (self.count / 2 + 2 * self.p + 1) / self.p

    def coefficients(self) -> tuple[Tensor, Tensor, float]:
        theta = 3 * self.p + 1
        return self.eta / 2, self.tau * (theta * (3 * self.p - 1) / (2 * self.p)), theta * (1 - 1 / self.p)


class _PaperSchedule(Schedule):
    _sampling = "uniform"
    _output = "average"

    def __init__(self, primal_distance: Distance | None, dual_distance: Distance | None, **constants: Any) -> None:
        super().__init__()
        check_distance("primal_distance", primal_distance)
        check_distance("dual_distance", dual_distance)
        self.primal_distance, self.dual_distance = primal_distance, dual_distance
        self._names = tuple(constants)
        for name, value in constants.items():
            if not isinstance(value, Tensor):
                setattr(self, name, None if value is None else check_positive(name, value))
                continue
            require(name, "positive and finite", lambda v: ~((v > 0) & (v < INF)), as_tensor(name, value))
            if isinstance(value, torch.nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value)

    def _constant(self, name: str, saddle: Saddle, work_out: Callable[[], Tensor]) -> Tensor:
        """The given value, else the one worked out: (..., 1)."""
        given, shape = getattr(self, name, None), (*saddle.batch, 1)
        value = work_out() if given is None else like(given, saddle.prototype).to(saddle.prototype)
        if given is not None and broadcast(value.shape, shape) != shape:
            raise ValueError(f"{name} must be a scalar or have shape {shape}, got {tuple(value.shape)}")
        return torch.atleast_1d(value)

    def _norm(self, saddle: Saddle) -> Tensor:
        """‖A‖, or 1 for a matrix of zeros, which any step suits."""

        def work_out() -> Tensor:
            spectral = saddle.A._squared_norm(saddle.prototype) if saddle.A.shape[0] else saddle.prototype.new_zeros(())
            return square_root(squared_norm(saddle, spectral))

        norm = self._constant("norm", saddle, work_out)
        return torch.where(norm == 0, 1.0, norm)

    def _with_distances(self, saddle: Saddle) -> Saddle:
        (m, n), h, J = saddle.A.shape, saddle.h, saddle.J
        if self.primal_distance is not None:
            h = self.primal_distance._attached("primal_distance", h, n, saddle.prototype)
        if self.dual_distance is not None:
            J = self.dual_distance._attached("dual_distance", J, m, saddle.prototype)
        return saddle._replace(h=h, J=J)

    def _plan(self, saddle: Saddle, steps: int) -> _PaperPlan:
        raise NotImplementedError

    def _travel(self, problem: Problem, steps: int, at: Any, start: Any) -> tuple[_PaperPlan, Tensor, Tensor, Tensor]:
        """The plan, how far x and y may be from the start (squared), and the shortfall of y¹: each (..., 1)."""
        check_problem(problem)
        saddle = problem._lower()
        plan = self._plan(saddle, check_count("steps", steps))
        origin = plan.start(*starting_point(saddle, start))
        targets = (None, None) if at is None else as_point("at", at, saddle)
        squares = []
        for name, term, v, target in zip(("primal_diameter", "dual_diameter"), plan.saddle[1:3], origin, targets):
            reach = like(squared_reach(term, v.shape[-1], saddle.prototype, v, target), saddle.prototype)
            given = self._constant(name, saddle, lambda: like(INF, saddle.prototype)).square()
            squares.append(torch.where(given.isinf() | (at is not None) & reach.isfinite(), reach, given))
        return plan, squares[0], squares[1], plan.shortfall(*origin)

    def bound(self, problem: Problem, steps: int, *, at: Any = None, start: Any = None) -> Tensor:
        """The bound on E Q₀(ẑ, z) for the averaged output ẑ of this many steps from `start`: shape (...).

        It holds for every fixed z, and is infinite if a domain is unbounded; or, with distances from the start in
        place of diameters, for z = `at`. A y¹ other than the prescribed one adds a term: see docs/method.md.
        """
        plan, x_square, y_square, shortfall = self._travel(problem, steps, at, start)
        of_x, of_y, of_start = plan.coefficients()
        return _per_item((of_x * x_square + of_y * y_square + of_start * shortfall) / plan.total_weight(), plan.saddle)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in self._names if getattr(self, name) is not None)


def _per_item(value: Tensor, saddle: Saddle) -> Tensor:
    return reported((value + saddle.prototype.new_zeros(*saddle.batch, 1)).squeeze(-1), saddle)


class Bounded(_PaperSchedule):
    """Corollary 4, for bounded domains of h and of f's conjugate: E Q₀ ≤ p^1.5·‖A‖·Ω_X·Ω_Y/(steps + p − 1).

        τ = √p·‖A‖·Ω_X/Ω_Y,  η = p^1.5·‖A‖·Ω_Y/Ω_X,  q = p,  γ = 1/p;  the last step has η/p and γ = 1.

    `norm` ‖A‖ and the diameters Ω are worked out unless given, as numbers or as tensors (a scalar, or (B, 1)).
    A `Distance` on either side gives Algorithm 2 and Theorem 15, with Ω²/2 the largest distance from the start.
    """

    def __init__(
        self,
        *,
        norm: Any = None,
        primal_diameter: Any = None,
        dual_diameter: Any = None,
        primal_distance: Distance | None = None,
        dual_distance: Distance | None = None,
    ) -> None:
        super().__init__(
            primal_distance, dual_distance, norm=norm, primal_diameter=primal_diameter, dual_diameter=dual_diameter
        )

    def _diameter(self, name: str, saddle: Saddle) -> Tensor:
        def work_out() -> Tensor:
            is_primal = name == "primal_diameter"
            square: Value = squared_reach(
                saddle.h if is_primal else saddle.J, saddle.A.shape[is_primal], saddle.prototype
            )
            require(
                f"the diameter of the domain of {'h' if is_primal else 'the conjugate of f'}",
                f"finite for Bounded (use Unbounded, or Smooth if f is smooth; for a Function or Distance of your own, "
                f"give {name})",
                lambda v: v == INF,
                square,
            )
            return square_root(like(square, saddle.prototype))

        return self._constant(name, saddle, work_out)

    def _plan(self, saddle: Saddle, steps: int) -> _PaperPlan:
        stepped, p = self._with_distances(saddle), saddle.blocks.number
        ratio = divide(self._diameter("primal_diameter", stepped), self._diameter("dual_diameter", stepped))
        ratio, norm = torch.where(ratio == 0, 1.0, ratio), self._norm(stepped)  # any ratio suits a single point
        return _PaperPlan(saddle, stepped, steps, p**0.5 * norm * ratio, p**1.5 * norm / ratio)


class Unbounded(_PaperSchedule):
    """Corollary 12, for any problem that has a saddle point.

        τ = η = p^1.5·‖A‖,  q = p,  γ = 1/p;  the last step has η/p and γ = 1.

    `norm` ‖A‖ is worked out unless given, as a number or as a tensor (a scalar, or (B, 1)).
    """

    def __init__(self, *, norm: Any = None) -> None:
        super().__init__(None, None, norm=norm)

    def _plan(self, saddle: Saddle, steps: int) -> _PaperPlan:
        step = saddle.blocks.number**1.5 * self._norm(saddle)
        return _PaperPlan(saddle, saddle, steps, step, step)

    def _radius(self, problem: Problem, steps: int, at: Any, start: Any) -> tuple[_PaperPlan, Tensor, Tensor]:
        """The plan, the D² of (4.78) and the start's term in the bound."""
        if at is None:
            raise ValueError(
                "the bounds of Unbounded depend on a saddle point; give one as at=, such as solve(problem)"
            )
        plan, x_square, y_square, shortfall = self._travel(problem, steps, at, start)
        of_x, of_y, of_start = plan.coefficients()
        return plan, x_square + (of_y * y_square + of_start * shortfall) / of_x, of_start * shortfall

    def bound(self, problem: Problem, steps: int, *, at: Any = None, start: Any = None) -> Tensor:
        """5·p^1.5·‖A‖·D²/(steps + p − 1), shape (...), which bounds E[Q₀(ẑ, z) + <v, ẑ − z>] for every fixed z.

        `at` is a saddle point, D² = ‖x* − x¹‖² + p·‖y* − y¹‖², and v comes from `gaps.run_with_perturbation`.
        For p > 1 the bound is infinite if the prescribed y¹ does not exist, that is if f(Ax¹) is infinite.
        """
        plan, square, start_part = self._radius(problem, steps, at, start)
        return _per_item((5 * plan.eta / plan.p * square + start_part) / plan.total_weight(), plan.saddle)

    def perturbation_bound(self, problem: Problem, steps: int, *, at: Any, start: Any = None) -> Tensor:
        """p·(2p + 2√p + 1 + √2)·‖A‖·D/(steps + p − 1), shape (...), which bounds E‖v‖; D is as in `bound`.

        This is Theorem 11's bound. Corollary 12 prints 4√p for 2p + 2√p, which fails for large p.
        """
        plan, square, _ = self._radius(problem, steps, at, start)
        factor = (2 * plan.p + 2 * plan.p**0.5 + 1 + math.sqrt(2)) * plan.eta / plan.p**1.5
        return _per_item(factor * square_root(square) / plan.total_weight(), plan.saddle)


class Smooth(_PaperSchedule):
    """Corollary 8, repaired, for an f whose gradient is 1/μ-Lipschitz: E Q₀ = O(1/steps²). At step t = 1, 2, ...

        τ = μ·(t + p)/(2p),  η = 2c·p²·‖A‖²/(μ·γ),  q = p·(t + 3p)/(t + 3p + 1),  γ = (t + 2p + 1)/p,

    with c = (3p + 1)/(p + 1); the last step has γ = t + 3p. `norm` ‖A‖ and `modulus` μ, the strong convexity of f's
    conjugate, are worked out unless given, as numbers or as tensors (a scalar, or (B, 1)).
    """

    def __init__(self, *, norm: Any = None, modulus: Any = None, primal_distance: Distance | None = None) -> None:
        super().__init__(primal_distance, None, norm=norm, modulus=modulus)

    def _plan(self, saddle: Saddle, steps: int) -> _PaperPlan:
        def work_out() -> Tensor:
            each = saddle.J.modulus(saddle.prototype) + saddle.prototype.new_zeros(saddle.A.shape[0])
            least = torch.nn.functional.pad(each, (0, 1), value=INF).amin(-1, keepdim=True)
            require(
                "the strong convexity of f's conjugate",
                "positive for Smooth (for an f that is not smooth use Bounded if both domains are bounded, else "
                "Unbounded; for a smooth Function of your own, give modulus)",
                lambda v: v == 0,
                least,
            )
            return torch.where(least.isinf(), 1.0, least)

        stepped, p = self._with_distances(saddle), saddle.blocks.number
        modulus = self._constant("modulus", saddle, work_out)
        product = 2 * (3 * p + 1) / (p + 1) * p**2 * self._norm(stepped).square() / modulus
        return _SmoothPlan(saddle, stepped, steps, modulus, product)
