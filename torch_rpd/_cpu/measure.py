"""The certificate of a point on the CPU. `_problem/measure.py` is the same in torch, and has the reasoning."""

from typing import Any, TypeAlias

from .._formulas.certificate import (
    Sums,
    certificate,
    needs_noise,
    repair_level,
    rounding_level,
    slope_rounding,
    weighted_size,
)
from .._formulas.elementwise import INF
from .._native.lanes import larger, vectorised, where
from .._native.routines import inlined, routine
from .._rules.control import Known
from .linalg.matrix import subtract_adjoint
from .linalg.storage import Matrix
from .sides import Side, Slot, assign, conjugate, erase, sums, value
from .state import Rows

Fields: TypeAlias = tuple[float, float, float, float, float, float]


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


@vectorised()
def _perturb(slots: Any, source: Any, level: Any, plain: Any, by_norm: Any) -> None:
    v, inverse_norm = slots[source], slots[Slot.INVERSE_NORM]
    size = where(inverse_norm > 0, by_norm / inverse_norm, 0) + where(abs(inverse_norm) > 0, plain, 0)
    slots[Slot.SPARE] = v + level * (abs(v) + size)


@routine
def certify(
    h: Side, J: Side, point: int, slope: int, x: Sums, y: Sums, highest: float, known: Known, noise: float
) -> Fields:
    """With y as it is. `highest` is an objective from the start of the run, or infinity. `noise` is that of Q."""
    objective, level = x.value + y.conjugate, rounding_level(known.eps)
    before = value(h, Slot.SPARE, point) + y.conjugate if noise > 0 else objective
    if needs_noise(objective, highest, known):
        size = weighted_size(x, known.columns, known.squared_norm)
        for signed in (level, -level):
            _perturb(h.size, h.slots, point, signed, size, 0.0)
            _perturb(J.size, J.slots, slope, signed, 0.0, size)
            noise += value(h, Slot.SPARE, Slot.SPARE) + conjugate(J, Slot.SPARE) - before
    return _fields(x, y, x, y, noise if 0 < noise < INF else 0.0, known)


@vectorised(sums=2)
def _signed_sums(rows: Any, point: Any) -> tuple:
    terms = rows[Rows.FREE_COLUMN] * rows[point]
    return larger(terms, terms.zero()), larger(-terms, terms.zero())


@vectorised()
def _shrink_by_sign(rows: Any, point: Any, positive: Any, negative: Any) -> None:
    terms = rows[Rows.FREE_COLUMN] * rows[point]
    rows[Slot.SPARE] = rows[point] * where(terms > 0, positive, where(terms < 0, negative, 1))


@vectorised(maxima=1)
def _overshoot(columns: Any) -> Any:
    return where(abs(columns[Slot.INSIDE]) > 0, columns[Slot.SPARE] / columns[Slot.INSIDE], 0)


@routine
def repaired(
    A: Matrix, h: Side, J: Side, point: int, slope: int, x: Sums, y: Sums, plain: Fields, free: int, known: Known
) -> Fields:
    """With y made feasible, if it is not. The problem must allow that; `free` is its free coordinate, or −1."""
    if not plain[5] > repair_level(known.eps):
        return plain
    m, n, rows, columns = J.size, h.size, J.slots, h.slots
    assign(m, rows, Slot.SPARE, 1.0, point)
    assign(n, columns, Slot.SPARE, 1.0, slope)
    if free >= 0:
        erase(n, columns, Slot.SPARE)
        positive, negative = _signed_sums(m, rows, point)
        _shrink_by_sign(m, rows, point, min(positive, negative) / positive, min(positive, negative) / negative)
        subtract_adjoint(A, columns, Slot.SPARE, rows, Slot.SPARE)
        columns[Slot.SPARE, free] = 0
    conjugate(h, Slot.SPARE)
    shrink = 1 / max(1.0, _overshoot(n, columns))
    assign(m, rows, Slot.SPARE, shrink, Slot.SPARE)
    assign(n, columns, Slot.SPARE, shrink, Slot.SPARE)
    dual_x, dual_y = both_sums(h, J, (point, Slot.SPARE), (Slot.SPARE, slope), known)
    return _fields(x, y, dual_x, dual_y, 0.0, known)
