"""The scalar part of Paige and Saunders' MINRES. Plain arithmetic, so that it serves numbers and tensors alike."""

from typing import Any


def rotate(alpha: Any, beta: Any, cosine: Any, sine: Any, pending: Any) -> tuple:
    """Take the next column (α, β) of the Lanczos matrix into its QR factorisation, after the rotation (cosine, sine).

    Returns R's diagonal entry and the one above it, the next column's entry two above the diagonal and its pending
    one, the new rotation, and ‖K·r‖/‖r‖ for the residual r before this step.
    """
    above, remainder = cosine * pending + sine * alpha, sine * pending - cosine * alpha
    diagonal = (remainder * remainder + beta * beta) ** 0.5
    response = (remainder * remainder + (cosine * beta) ** 2) ** 0.5
    return diagonal, above, sine * beta, -cosine * beta, remainder / diagonal, beta / diagonal, response


def null_level(eps: float) -> float:
    """A residual that K shrinks by this much lies in its null space. Further steps would only magnify rounding."""
    return eps**0.45


def most_iterations(unknowns: int) -> int:
    return min(50 * unknowns + 100, 20_000)


def error_estimate(residual: Any, goal: Any, solution: Any, response: Any) -> Any:
    """Of the solution, relative, from three norms and the least ‖K·r‖/‖r‖ of any residual, which estimates 1/‖K⁻¹‖."""
    return residual / goal + residual / (response * (solution + goal))
