"""The thresholds that the CPU's and torch's linear solves have in common."""

# Beside its diagonal entry, a smaller pivot is rounding error.
LEAST_PIVOT = 1e-15
# Beside the inverse step, a smaller curvature is the rounding error of 1/S less that step. Likewise for S itself.
FLAT = 1e-13
# Refinement keeps this many directions. Each resolves one direction that the factor's regularisation hides.
DIRECTIONS = 12
# A direction that the system shrinks by this much lies in its null space, as that of dependent rows does.
NULL = 1e-14
# The residual at which refinement ends: a share of the right-hand side, and for a Newton step also one of the point.
REFINED, STEP_REFINED, STEP_FLOOR = 1e-12, 1e-10, 5e-16
# Refinement is begun anew from the true residual this often for a gradient, and once for a Newton step.
CYCLES = 4
# A point near 0 would make the balance extreme. So x counts as at least this share of its distance from h's center, and
# y as this share of what J's bounds and curvature let it reach.
LEAST_SIZE = 1e-6
# The kept factors of one call take this many bytes at most. Past that, backward factors again.
MOST_KEPT_BYTES = 2**28
# Whatever the solver's `tol`: a small ridge or nearly dependent rows magnify the residual many times.
MINRES_TOL = 1e-10
# Above this relative error, of the solution or of the adjoint, a gradient comes with a warning.
TRUSTED = 1e-3
# With ρ this small a flat direction is followed to its end, and σ/ρ stays within what a float64 factor resolves.
RHO, MOST_SIGMA = 1e-7, 1e6
# A factor serves until one of its weights has changed by this share.
STALE = 0.05
# A group's directions must be this near those of the factor, since it weighs them up to a million times apart.
MOST_TURN = 1e-4
# An entry of x or Ax is on a kink if, beside the size of the solution, it is within this multiple of the finish's
# residual. The residual counts as at least the second number, and at most the third.
TIE, LEAST_TIE_ERROR, MOST_TIE_ERROR = 300.0, 3e-17, 3e-14


def minres_tol(eps: float) -> float:
    return max(MINRES_TOL, 8 * eps)


# Other solvers' users write bounds from this size on for infinity.
HUGE = 1e10


# The largest relative residual of a point that counts as exact.
EXACT = 1e-12
