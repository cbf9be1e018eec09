"""How good a point is: objectives, duality gap and residuals. docs/accuracy.md gives the definitions.

The formulas are plain arithmetic on a few sums for each item. They serve tensors, and the CPU kernels compile them.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from .elementwise import larger, ratio, square_root, where

if TYPE_CHECKING:
    from torch import Tensor

# The stand-in for a weight of 0 leaves less than this in the objective.
_NO_WEIGHT = 1e-110

# A relative error from this on says nothing of how close a point is.
_NO_CLOSER = 0.5
# An exact point near 0 counts as this share of the distance that its constraints hold it from.
_LEAST_SIZE = 1e-6


class Certificate(NamedTuple):
    """Each has shape (...). `gap` is absolute; the last three are relative."""

    objective: "Tensor"
    dual_objective: "Tensor"
    gap: "Tensor"
    relative_gap: "Tensor"
    primal_residual: "Tensor"
    dual_residual: "Tensor"

    def residual(self) -> "Tensor":
        return self.primal_residual.maximum(self.dual_residual)

    def error(self) -> "Tensor":
        """What `tol` bounds."""
        return self.relative_gap.maximum(self.residual())


class Sums(NamedTuple):
    """Over one side: (g, v, slope) is (h, x, −Aᵀy) or (J, y, Ax), and `inside` is the slope moved into dom g*."""

    value: float  # g(v)
    conjugate: float  # g*(inside)
    excess: float  # twice what that move may have gained
    coupling: float  # Σ|v·slope|
    squares: float  # ‖v‖²
    weighted_squares: float  # the same, weighted by the squared norms of A's rows or columns
    violation: float  # the largest |inside − slope|, over that norm
    size: float  # the largest |inside|, over that norm


class Constants(NamedTuple):
    """What a certificate needs of the problem, whatever the point."""

    eps: float  # of the dtype of x and y
    sum_eps: float  # of the dtype in which the sums are taken
    rows: float
    columns: float
    squared_norm: float  # of A, Frobenius
    offsets: float  # the magnitude of the constants in h and J
    has_constraints: bool  # whether f is infinite anywhere
    has_objective: bool  # false if there are constraints, and all points that meet them are equally good
    x_cold: float  # the root mean square of the cold start
    y_cold: float
    least_f: float  # −J(y) at the cold start: as a rule, the minimum of f
    least_objective: float  # the dual objective there, or −inf if that y is infeasible
    cold_loss: float  # how far f is above `least_f` there
    cold_violation: float = 0.0  # and Ax from dom f, as in `Sums`


def rounding_level(eps: Any) -> Any:
    """A relative change that rounding explains. In float64 an iteration's errors add up to several hundred eps."""
    return max(4 * eps, 1e-13)


def repair_level(eps: Any) -> Any:
    """A residual below this counts as none. Under a tiny L1 weight, rounding alone would spoil the repair of y."""
    return max(16 * eps, 1e-9)


def slope_rounding(y: Any, known: Any) -> Any:
    """How far rounding y moves an entry of Aᵀy, over its column's norm.

    A ridge λ adds that squared over 2λ to the gap, and beside large columns no y would certify anything. So an entry
    this close to a subgradient of h is moved there, and the move counts as a residual, as it does without the ridge.
    """
    return rounding_level(known.eps) * square_root(y.squares / max(known.rows, 1.0))


def weighted_size(side: Any, count: Any, squared_norm: Any) -> Any:
    """The root mean square of v, weighted by the squared norms of A's columns or rows, so it ignores short ones."""
    return square_root(ratio(side.weighted_squares, squared_norm, side.squares / max(count, 1.0)))


def cancellation_limit(eps: Any) -> Any:
    """How much larger than the data's own scale y may count. Along dependent rows it can be of any size."""
    return rounding_level(eps) ** -0.25


def residual(side: Any, other: Any, count: Any, cold_size: Any, most: Any, known: Any) -> Any:
    """How far the slope of `side` is from its domain, beside the size of the other point, which has `count` entries.

    That size counts up to `most`, unless this is 0, and beyond it excuses only its rounding.
    """
    typical = square_root(other.squares / max(count, 1.0))
    size = larger(side.size, typical)
    # Badly scaled columns make this small: the entries of short ones are then huge, and would excuse any violation.
    # They excuse only their rounding.
    skew = ratio(weighted_size(other, count, known.squared_norm), typical, 1.0)
    beyond_rounding = side.violation - rounding_level(known.eps) * size
    skewed = ratio(beyond_rounding, size * where(skew < known.eps, known.eps, skew), 0.0)
    relative = larger(larger(ratio(side.violation, size, 1.0), skewed), ratio(beyond_rounding, most, 0.0))
    # A point near 0 has no size of its own, but the rounding errors of the start that it was computed from.
    beside_start = ratio(side.violation, cold_size, where(side.violation == 0, 0.0, relative))
    return where((beside_start <= rounding_level(known.eps)) & (beside_start < relative), beside_start, relative)


def with_smooth_part(x: Any, value: Any, product: Any, size: Any) -> Any:
    """The `Sums` of h + s, from those of h with the slope −Aᵀy − ∇s(x). That is Wolfe's dual.

    `product` is <∇s(x), x>, and `size` the largest entry of ∇s over its column's norm.
    """
    conjugate, coupling = x.conjugate + product - value, x.coupling + abs(product)
    return Sums(
        x.value + value, conjugate, x.excess, coupling, x.squares, x.weighted_squares, x.violation, larger(x.size, size)
    )


def smooth_noise(squares: Any, trace: Any, x: Any, known: Any) -> Any:
    """The `noise` of s, by cancellation in s and by rounding x, whose small entries have the errors of its large ones.

    `trace` is that of the Hessian, and `squares` the sum of x² times its diagonal.
    """
    level, size = rounding_level(known.eps), weighted_size(x, known.columns, known.squared_norm)
    return (level**2 + 16 * known.sum_eps) * squares + (rounding_level(known.sum_eps) * size) ** 2 * trace


def needs_noise(objective: Any, highest: Any, known: Any) -> Any:
    """It takes four passes, and matters only once the objective has come most of the way from `highest`."""
    floor = where(known.least_objective > -math.inf, known.least_objective, 0.0)
    return abs(objective - floor) <= rounding_level(known.eps) ** 0.5 * abs(highest - floor)


def certificate(x: Any, y: Any, dual_x: Any, dual_y: Any, noise: Any, known: Any) -> tuple:
    """The fields of a `Certificate`, from the `Sums` of both sides and the `Constants`.

    The dual objective comes from `dual_x` and `dual_y`, where y may have been repaired. `noise` is how much the
    objective can rise by rounding x: the second difference over a change of x and Ax at the `rounding_level`.
    """
    objective, dual = x.value + y.conjugate, -dual_y.value - dual_x.conjugate
    gap = objective - dual + y.excess + dual_x.excess
    primal_residual = residual(y, x, known.columns, known.x_cold, 0 * known.squared_norm, known)
    # Without a loss, only the slopes of h say how large y needs to be.
    most_y = where(known.has_constraints & (known.cold_loss == 0), cancellation_limit(known.eps) * dual_x.size, 0.0)
    dual_residual = residual(dual_x, dual_y, known.rows, known.y_cold, most_y, known)

    # Where y tends to 0 its relative residual does not, but then y = 0 itself closes the gap. Nothing in this test
    # depends on y or on earlier iterates, which can be of any size.
    resolution = rounding_level(known.sum_eps) * (abs(x.value) + abs(y.conjugate) + known.offsets)
    # An error in Ax of rounding beside the cold start's leaves this much of a quadratic loss.
    resolution = resolution + rounding_level(known.eps) ** 2 * known.cold_loss + _NO_WEIGHT
    # An x that has run off has rounding errors of any size, and they excuse no loss above that of the cold start.
    noise = where(y.conjugate - known.least_f <= 2 * known.cold_loss + resolution, noise, 0.0)
    closes = (objective - known.least_objective <= resolution + noise) & (resolution + noise < math.inf)
    # y = 0 puts no price on a violation. So an infeasible x could run off until that is small beside it, and its size
    # counts only up to a multiple of the distance that the data call for.
    most_x = cancellation_limit(known.eps) ** 0.5 * larger(known.x_cold, known.cold_violation + 0 * known.x_cold)
    is_unpriced = closes & (known.cold_loss == 0) & (known.cold_violation > 0)
    primal_residual = larger(primal_residual, ratio(y.violation, where(is_unpriced, most_x, 0.0), 0.0))
    # And x may be at the floor only because of a violation, however small.
    is_doubtful = closes & known.has_objective & (primal_residual > repair_level(known.eps))
    closes = closes ^ is_doubtful
    gap, dual = where(closes, objective - known.least_objective, gap), where(closes, known.least_objective, dual)
    # Only rounding makes the gap negative. If it does so by much, as at a point that has run off, it proves nothing.
    is_slight = closes | (-gap <= rounding_level(known.eps) ** 0.5 * abs(objective))
    gap, dual_residual = where((gap < 0) & is_slight, 0.0, abs(gap)), where(closes, 0.0, dual_residual)

    # A loss's own constant, such as Poisson's, must not loosen the gap, so the objective also counts from its floors.
    size = larger(abs(objective), abs(dual))
    own_size = larger(abs(objective - known.least_f), abs(dual - known.least_f))
    above_floor = objective - known.least_objective
    own_size = where(known.has_constraints | (own_size < above_floor), own_size, larger(above_floor, gap))
    coupling = x.coupling + y.coupling
    resolution = resolution + rounding_level(known.sum_eps) * (abs(y.value) + abs(x.conjugate) + coupling)
    relative = ratio(gap, where((own_size < size) & (gap > resolution + noise), own_size, size), 1.0)

    # The objective counts as 0, where a relative gap has no meaning, if rounding x and y can change it by as much.
    products = square_root(ratio(x.weighted_squares * y.weighted_squares, known.squared_norm, 0.0))
    negligible = resolution + noise + rounding_level(known.eps) * (coupling + products)
    # Multipliers can cancel to any extent, so what the data and x alone explain sets a limit.
    own_terms = abs(x.value) + abs(y.conjugate) + known.offsets + known.cold_loss + x.coupling
    own_terms = own_terms + square_root(x.weighted_squares) * x.size
    most = noise + _NO_WEIGHT + rounding_level(known.eps) * cancellation_limit(known.eps) * own_terms
    negligible = where(known.has_constraints & (negligible > most), most, negligible)
    is_zero = (size <= negligible) & (gap <= negligible) & (negligible < math.inf)
    relative = where(is_zero, known.eps * ratio(gap, negligible, 0.0), relative)
    relative = where(is_doubtful, 1.0, relative)
    return objective, dual, gap, relative, primal_residual, dual_residual


def allows_repair(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Whether y can be shrunk until −Aᵀy is in dom h*, given the box (..., n) around that; and the free coordinates.

    It must have 0 in its interior, as for a norm. One coordinate of x may be free instead, as an intercept is.
    """
    free = (lower == 0) & (upper == 0)
    return (free | ((lower < 0) & (upper > 0))).all(-1) & (free.sum(-1) <= 1), free


def is_useful_start(error: Any, objective: Any, cold_objective: Any, x: Any, y: Any, known: Any) -> Any:
    """Whether to go on from a caller's start, with this error and these `Sums`, and not from the cold one."""
    y_size = square_root(y.squares / max(known.rows, 1.0))
    is_inflated = (known.cold_loss == 0) & (y_size > cancellation_limit(known.sum_eps) * x.size)
    with_constraints = (error < _NO_CLOSER) & (is_inflated ^ True)
    without = (error < _NO_CLOSER) | (objective <= cold_objective)
    return (known.has_constraints & with_constraints) | ((known.has_constraints ^ True) & without)


def exact_fields(objective: Any, gap: Any, primal: Any, dual: Any, x_size: Any, force: Any, pull: Any) -> tuple:
    """The fields of a `Certificate` at a point that should be exact, from its absolute gap and residuals.

    `x_size` is the unit of `primal`, and `force` that of `dual`; their product is that of the objective. `pull` is how
    far x would move without its constraints, of which a point near 0 keeps the rounding errors.
    """
    # As above, an objective counts as 0 if rounding x can change it by as much.
    negligible = 1e-13 * x_size * force
    relative = where((abs(objective) <= negligible) & (gap <= negligible), 0.0, ratio(gap, abs(objective), 1.0))
    primal = ratio(primal, larger(x_size, _LEAST_SIZE * pull), where(primal == 0, 0.0, 1.0))
    return objective, objective - gap, gap, relative, primal, ratio(dual, force, where(dual == 0, 0.0, 1.0))
