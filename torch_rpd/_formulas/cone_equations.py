"""The scalar equations in the projections on the exponential and the power cone.

They are plain arithmetic, so they serve tensors, and the CPU kernels compile them. The entries are at most 2 in size.
"""

from typing import Any

from .elementwise import exp, larger, log, square_root, where

# In place of the moves before the first; half of it bounds the first Newton steps.
FIRST_MOVES = 8.0
# A root takes about 5.
MOST_MOVES = 64
# If the exponential cone's root is further than this from 0 and from its bound, x and y are negligible beside z.
_SPAN = 100.0
# An eigenvalue counts as positive above this multiple of eps times the largest magnitude, so that rounding does not
# decide the derivative at a singular matrix.
ZERO_EIGENVALUE = 8.0


def clamp(v: Any, low: Any, high: Any) -> Any:
    return where(v < low, low, where(v > high, high, v))


def negligible(eps: float) -> float:
    """A ratio well below rounding, whose cube does not underflow."""
    return eps**1.25


def refine(at: Any, low: Any, high: Any, earlier: Any, value: Any, slope: Any, noise: Any, eps: float) -> tuple:
    """Newton's step for a rising function, or a bisection unless that is half as long as the move before the last.

    Returns the next point, the narrower bracket, and whether that point is the root to rounding. A value within
    `noise` counts as 0.
    """
    value = where(abs(value) <= noise, 0.0, value)
    low, high = where(value < 0, at, low), where(value > 0, at, high)
    newton, reach = clamp(at - value / slope, low, high), 2 + abs(at)
    is_done = abs(newton - at) <= eps**0.5 / 32 * reach
    halved = at + clamp((low + high) / 2 - at, -reach, reach)
    return where(is_done | (abs(newton - at) <= earlier / 2), newton, halved), low, high, is_done


def exponential_regions(x: Any, y: Any, z: Any) -> tuple:
    """Whether the point is in the cone's interior, in the polar's curved part, or projects on the face y = 0."""
    is_above, is_below = (y > 0) & (z > 0), (x > 0) & (z < 0)
    side = where(is_above, y, where(is_below, x, 1.0))
    height = side * (log(where(is_above | is_below, abs(z), 1.0)) - log(side))
    return is_above & (x < height), is_below & (y <= x + height), (x <= 0) & (y <= 0)


def exponential_bracket(x: Any, y: Any, eps: float) -> tuple:
    """The ρ at which (x, y, z) has positive parts along both the ray and the normal."""
    most = 1 / negligible(eps)
    low = where(x > 0, clamp(1 - y / where(x > 0, x, 1.0), -most, most), -most)
    high = where(y > 0, clamp(x / where(y > 0, y, 1.0), -most, most), most)
    return larger(low, where(high < 0, high, 0.0) - _SPAN), -larger(-high, -where(low > 0, low, 0.0) - _SPAN)


def _exponentials(rho: Any) -> tuple:
    """exp(min(ρ, 0)) and exp(−max(ρ, 0))."""
    small = exp(where(rho > 0, -rho, rho))
    return where(rho > 0, 1.0, small), where(rho > 0, small, 1.0)


def exponential_equation(rho: Any, x: Any, y: Any, z: Any, eps: float) -> tuple:
    """The value, slope and noise, times one positive factor, of a·exp(ρ) − b·exp(−ρ) − z.

    Here a and b give x and y along the ray (ρ, 1, exp(ρ)) of the cone and its normal (1, 1 − ρ, −exp(−ρ)).
    """
    (up, down), divisor = _exponentials(rho), rho * (rho - 1) + 1
    a, b, growth = (rho - 1) * x + y, x - rho * y, (2 * rho - 1) / divisor
    slope = (a * (1 - growth) + x) * up * up + (b * (1 + growth) + y) * down * down
    return a * up * up - b * down * down - divisor * z * up * down, larger(slope, negligible(eps) ** 2), 0.0


def exponential_frame(rho: Any, x: Any, y: Any, z: Any, eps: float) -> tuple:
    """The unit ray and normal at ρ, the point's parts along them, and the projection's derivative across both."""
    up, down = _exponentials(rho)
    ray = square_root((rho * rho + 1) * down * down + up * up)
    normal = square_root(((1 - rho) * (1 - rho) + 1) * up * up + down * down)
    e, n = (rho * down / ray, down / ray, up / ray), (up / normal, (1 - rho) * up / normal, -down / normal)
    a, b = larger(x * e[0] + y * e[1] + z * e[2], 0.0), larger(x * n[0] + y * n[1] + z * n[2], 0.0)
    # How fast the two parts turn with ρ, up to one factor.
    own, other = a * down * normal / ray, b * up * (ray / normal) ** 2
    return e, n, a, b, own / larger(own + other, negligible(eps) ** 3)


def power_regions(x: Any, y: Any, height: Any, alpha: Any, least: float) -> tuple:
    """Whether (x, y, ±height) is in the cone's interior, and whether in its polar; and a guess at the root s.

    The `least` height stands for 0.
    """
    is_above, is_below = (x > 0) & (y > 0), (x < 0) & (y < 0)
    first = where(is_above, x, where(is_below, -x / alpha, 1.0))
    second = where(is_above, y, where(is_below, -y / (1 - alpha), 1.0))
    excess = alpha * log(first / height) + (1 - alpha) * log(second / height)
    is_polar = (is_below & (excess >= 0)) | ((x <= 0) & (y <= 0) & (height <= least))
    # Near either boundary the equation is flat, and from 0 Newton's method would creep towards its root.
    depth = log(clamp(-excess, least, 1.0))
    return is_above & (excess > 0), is_polar, where(is_above, -depth, where(is_below, depth, 0.0))


def _factors(v: Any, product: Any) -> tuple:
    """The positive p and q with p − q = v and this product."""
    large = (where(v > 0, v, -v) + square_root(v * v + 4 * product)) / 2
    return where(v > 0, large, product / large), where(v > 0, product / large, large)


def power_parts(s: Any, x: Any, y: Any, height: Any, alpha: Any) -> tuple:
    """(x, y, height) as the sum of (px, py, a) and (−qx, −qy, b), which are orthogonal, with a/b = exp(s)."""
    odds = exp(s)
    a, b = height / (1 + 1 / odds), height / (1 + odds)  # in this form their derivatives do not cancel
    (px, qx), (py, qy) = _factors(x, alpha * a * b), _factors(y, (1 - alpha) * a * b)
    return px, py, a, qx, qy, b


def power_equation(s: Any, x: Any, y: Any, height: Any, alpha: Any, eps: float) -> tuple:
    """The value, slope and noise of log(a/(px^α·py^(1−α))). At its root both parts are on their cones' boundaries."""
    px, py, a, qx, qy, b = power_parts(s, x, y, height, alpha)
    slope = alpha * (b * px + a * qx) / (px + qx) + (1 - alpha) * (b * py + a * qy) / (py + qy)
    first, second = alpha * log(px / a), (1 - alpha) * log(py / a)
    return -first - second, slope / height, 2 * eps * (1 + abs(first))
