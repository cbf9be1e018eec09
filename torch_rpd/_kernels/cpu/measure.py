"""The certificate of a point on the CPU. `_problem/measure.py` is the same in torch, and has the reasoning."""

import math
from typing import Annotated, Any, TypeAlias

import numba
import numpy as np

from ..._problem import certificate as formulas
from ..._problem.certificate import (
    Constants,
    Sums,
    certificate,
    needs_noise,
    repair_level,
    rounding_level,
    slope_rounding,
    weighted_size,
)
from .compiling import inlined, routine, share
from .lanes import larger, vectorised, where
from .matrix import Matrix, subtract_adjoint
from .sides import INSIDE, INVERSE_NORM, SIDE_SLOTS, SPARE, Side, assign, conjugate, erase, sums, value

INF = math.inf
# Beside y: the column of A for the free coordinate, if there is one.
FREE_COLUMN = SIDE_SLOTS
CONSTANTS = np.dtype(list(Constants.__annotations__.items()), align=True)
Known: TypeAlias = Annotated[np.record, numba.from_dtype(CONSTANTS)]
Fields: TypeAlias = tuple[float, float, float, float, float, float]

share(certificate, needs_noise, slope_rounding, repair_level, rounding_level, weighted_size, formulas.residual)
share(formulas.with_smooth_part, formulas.smooth_noise)


@routine
def _fields(x: Sums, y: Sums, dual_x: Sums, dual_y: Sums, noise: float, known: Known) -> Fields:
    return certificate(x, y, dual_x, dual_y, noise, known)


@routine
def both_sums(h: Side, J: Side, x: tuple[int, int], y: tuple[int, int], known: Known) -> tuple[Sums, Sums]:
    """For the slots of each side's point and slope."""
    of_y = sums(J, y[0], y[1], 0.0)
    return sums(h, x[0], x[1], slope_rounding(of_y, known)), of_y


@inlined
def error_of(fields: Fields) -> float:
    """What `tol` bounds; infinite in place of NaN."""
    return max(max(fields[3], fields[4]), fields[5]) if fields[3] + fields[4] + fields[5] < INF else INF


@vectorised(lanes=4)
def _perturb(slots: Any, source: Any, level: Any, plain: Any, by_norm: Any) -> None:
    v, inverse_norm = slots[source], slots[INVERSE_NORM]
    size = where(inverse_norm > 0, by_norm / inverse_norm, 0) + where(abs(inverse_norm) > 0, plain, 0)
    slots[SPARE] = v + level * (abs(v) + size)


@routine
def certify(
    h: Side, J: Side, point: int, slope: int, x: Sums, y: Sums, highest: float, known: Known, noise: float
) -> Fields:
    """With y as it is. `highest` is an objective from the start of the run, or infinity. `noise` is that of Q."""
    objective, level = x.value + y.conjugate, rounding_level(known.eps)
    before = value(h, SPARE, point) + y.conjugate if noise > 0 else objective
    if needs_noise(objective, highest, known):
        size = weighted_size(x, known.columns, known.squared_norm)
        for signed in (level, -level):
            _perturb(h.size, h.slots, point, signed, size, 0.0)
            _perturb(J.size, J.slots, slope, signed, 0.0, size)
            noise += value(h, SPARE, SPARE) + conjugate(J, SPARE) - before
    return _fields(x, y, x, y, noise if 0 < noise < INF else 0.0, known)


@vectorised(lanes=4, sums=2)
def _signed_sums(rows: Any, point: Any) -> tuple:
    terms = rows[FREE_COLUMN] * rows[point]
    return larger(terms, terms.zero()), larger(-terms, terms.zero())


@vectorised(lanes=4)
def _shrink_by_sign(rows: Any, point: Any, positive: Any, negative: Any) -> None:
    terms = rows[FREE_COLUMN] * rows[point]
    rows[SPARE] = rows[point] * where(terms > 0, positive, where(terms < 0, negative, 1))


@vectorised(lanes=4, maxima=1)
def _overshoot(columns: Any) -> Any:
    return where(abs(columns[INSIDE]) > 0, columns[SPARE] / columns[INSIDE], 0)


@routine
def repaired(
    A: Matrix, h: Side, J: Side, point: int, slope: int, x: Sums, y: Sums, plain: Fields, free: int, known: Known
) -> Fields:
    """With y made feasible, if it is not. The problem must allow that; `free` is its free coordinate, or −1."""
    if not plain[5] > repair_level(known.eps):
        return plain
    m, n, rows, columns = J.size, h.size, J.slots, h.slots
    assign(m, rows, SPARE, 1.0, point)
    assign(n, columns, SPARE, 1.0, slope)
    if free >= 0:
        erase(n, columns, SPARE)
        positive, negative = _signed_sums(m, rows, point)
        _shrink_by_sign(m, rows, point, min(positive, negative) / positive, min(positive, negative) / negative)
        subtract_adjoint(A, columns, SPARE, rows, SPARE)
        columns[SPARE, free] = 0
    conjugate(h, SPARE)
    shrink = 1 / max(1.0, _overshoot(n, columns))
    assign(m, rows, SPARE, shrink, SPARE)
    assign(n, columns, SPARE, shrink, SPARE)
    dual_x, dual_y = both_sums(h, J, (point, SPARE), (SPARE, slope), known)
    return _fields(x, y, dual_x, dual_y, 0.0, known)
