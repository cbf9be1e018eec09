"""What the solver learns of a problem before the first step, on the host for every back end."""

import math

import numpy as np

from .._cpu.plan import TermTables
from .._cpu.scaling import Matrices, complete_items, scale_items
from .._formulas.pieces import Param
from .._native import threads
from .._native.memory import padded_zeros
from .._rules.control import Control
from .._rules.setup import MAY_LACK_OBJECTIVE, SCALED_APART, classify
from .._rules.survey import Outlines, Request, Scaling, Survey
from .._support.tensors import Shape, Value, to_numpy
from ..functions._terms.base import Term
from ..functions._terms.family import Family
from .host import term_values
from .measure import AT_HAND, Reductions, has_objective
from .problem import Saddle

_FAMILY_TAIL = [0.0, 0.0, math.nan]


def _outline_values(term: Term, size: int) -> list[Value]:
    """The rows of `Rough` for each part."""
    values: list[Value] = []
    for part, _, _ in term.parts(size):
        if type(part) is Family:
            values += [*part.parameters, *_FAMILY_TAIL]
        else:
            values += [*part.outline(), part.constant_part(), *part.dual_domain(), part.quadratic_part()]
    return values


class _TermOutlines:
    """With tables of its own, unless the term is of the scalar family and its `tables` are given."""

    def __init__(self, term: Term, size: int, tables: np.ndarray | None) -> None:
        cores = [part.unwrapped() for part, _, _ in term.parts(size)]
        self.groups = np.array([(start, stop, part.group) for part, start, stop in term.parts(size)], np.int64)
        self.is_built_in = all([found.core.kernel for found in cores])
        self.is_family = all([found.core.kernel == "family" and not found.wrappers for found in cores])
        self.size, self.own = size, dict[Shape, TermTables]()
        self.given = None if tables is None or not self.is_family else self._with(tables)

    def _with(self, tables: np.ndarray) -> Outlines:
        return Outlines(self.size, self.is_family, self.is_built_in, tables, self.groups)

    def of(self, term: Term, batch: Shape) -> Outlines:
        values, batch = term_values(_outline_values(term, self.size), batch)
        own = self.own.get(batch) or self.own.setdefault(batch, TermTables(self.groups.tolist(), batch))
        own.fill(values)
        return self._with(own.tables)


class Setup:
    """The controls and the metrics of a batch. It can serve one problem after another, if they have one structure."""

    def __init__(self, h: Term, J: Term, shape: tuple[int, int], count: int, tables: tuple = (None, None)) -> None:
        self.terms = _TermOutlines(h, shape[1], tables[0]), _TermOutlines(J, shape[0], tables[1])
        self.columns, self.rows = (padded_zeros(count, Scaling.COUNT, size, dtype=np.float64) for size in shape[::-1])
        self.controls, self.totals = np.zeros(count, Control.dtype), np.zeros(2)
        self.control_bytes, self.scalings, self.findings = self.controls.view(np.uint8), count, 0
        own_tables = 0 if all([term.given for term in self.terms]) else 8 * Param.COUNT * count * sum(shape)
        self.nbytes = self.columns.nbytes + self.rows.nbytes + self.controls.nbytes + own_tables

    def classify(self, saddle: Saddle, request: Request, rows: Reductions = AT_HAND, join: int = 0) -> None:
        """`saddle` has no Q that the kernels take. With `rows` and `join`, it has only this process's rows."""
        h, J = self.terms
        outlines = h.given or h.of(saddle.h, saddle.batch), J.given or J.of(saddle.J, saddle.batch)
        self.survey = Survey(*outlines, self.columns, self.rows, self.totals, join, rows.count(J.size))
        self.control_bytes.fill(0)
        self.findings = classify(self.survey, request, self.controls)
        if self.findings & MAY_LACK_OBJECTIVE:
            found = to_numpy(has_objective(saddle, rows).expand(saddle.batch))
            self.controls["known"]["has_objective"] |= found.reshape(-1)

    def scale(self, matrices: Matrices, is_shared: bool) -> None:
        """`is_shared` says that the items have the same A and Q."""
        self.scalings = count = 1 if is_shared and not self.findings & SCALED_APART else len(self.controls)
        threads.spread(scale_items, (self.survey, matrices, self.controls), count, count * matrices.A.entries / 4)

    def complete(self, matrices: Matrices) -> None:
        complete_items(self.survey, matrices, self.controls, self.scalings)

    def of_columns(self, slot: int) -> np.ndarray:
        """(items or 1, n)."""
        return self.columns[: self.scalings, slot, : self.terms[0].size]

    def of_rows(self, slot: int) -> np.ndarray:
        return self.rows[: self.scalings, slot, : self.terms[1].size]
