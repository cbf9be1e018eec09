"""From the sums over a grid to its certificate, and to the rules."""

import numpy as np

from ..._formulas.certificate import Sums, certificate
from ..._formulas.elementwise import INF
from ..._native.annotations import Integers, Table
from ..._native.routines import entry_point, inlined
from ..._rules.acceleration import count_steps, plan_steps
from ..._rules.control import Control, Controls
from ..._rules.stopping import choose_best, propose_end, status_at_end
from .sweeps import Total


@inlined
def _side(c: Control, totals: np.ndarray, count: float) -> Sums:
    """Both conjugates are finite everywhere, so no slope has to be moved. The rows, and the columns, are alike."""
    squares = totals[Total.SQUARES]
    weighted = squares * c.known.squared_norm / count
    return Sums(totals[Total.VALUE], totals[Total.CONJUGATE], 0.0, totals[Total.COUPLING], squares, weighted, 0.0, 0.0)


@entry_point
def certify(controls: Controls, items: Integers, totals: Table, is_cold: bool, certificates: Table) -> None:
    """Set the certificates of these items, and their `final_error`. The cold start also gives the constants."""
    for k in range(len(items)):
        c, known = controls[items[k]], controls[items[k]].known
        x, y = _side(c, totals[k, : Total.COUNT], known.columns), _side(c, totals[k, Total.COUNT :], known.rows)
        if is_cold:
            known.x_cold, known.y_cold = np.sqrt(x.squares / known.columns), np.sqrt(y.squares / known.rows)
            known.least_f, known.least_objective = -y.value, -y.value - x.conjugate
            known.cold_loss = abs(y.conjugate + y.value)
        fields = certificate(x, y, x, y, 0.0, known)
        for column in range(len(fields)):
            certificates[items[k], column] = fields[column]
        c.last.objective, c.stopping.final_error = fields[0], fields[3] if abs(fields[2]) < INF else INF


@entry_point
def judge(controls: Controls, items: Integers) -> None:
    """After `certify`: whether each may end."""
    for b in items:
        c = controls[b]
        c.last.error = c.last.estimate = c.stopping.final_error
        c.last.x_step = 0.0 if c.last.error < INF else INF  # how the rules learn of an overflow
        count_steps(c)
        choose_best(c)
        propose_end(c)


@entry_point
def decide(controls: Controls, items: Integers) -> None:
    """After those that are ending have been certified as the caller gets them."""
    for b in items:
        c = controls[b]
        if c.stopping.is_ending:
            c.stopping.final_error = max(c.stopping.final_error, c.known.eps / 4)
            c.status = status_at_end(c)
        plan_steps(c)
