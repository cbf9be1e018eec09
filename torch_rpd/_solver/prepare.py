"""What the solver learns of a problem before the first step: its structure, the metrics, and a first balance.

It is array code on the host for every back end. A value is a number, or an array of shape (items or 1, size or 1).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._formulas.certificate import allows_repair
from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._problem.measure import AT_HAND, Lines, has_objective
from .._problem.options import Settings
from .._problem.problem import Saddle
from .._rules.control import Control
from .._rules.finish import FIRST_AIM
from .._rules.rays import FIRST_SEARCH
from .._support.blocks import Blocks
from .._support.tensors import Shape, count_items
from ..functions._terms import Term
from ..operators._dense import Dense
from ..operators._intercept import WithIntercept
from ..operators._sparse import Sparse
from ..schedules._blockwise import block_steps
from . import scaling
from .products import Products, as_batch, on_host

# A lazy step allows no column scaling. It is given up if a few columns make the rows this much longer, in squares;
# for a wide sparse matrix, where it saves the most, only at the second figure.
_MOST_SPREAD, _MOST_WIDE_SPREAD = 4.0, 100.0
# A free column's share of the squared length of a row, in lazy steps. More would shorten every dual step.
_FREE_SHARE = 0.1
# In a fit, up to this share of the columns may be free and count as intercepts, as with one for each class.
_INTERCEPT_SHARE = 1 / 16
# The estimate of how far y travels takes every row at its worst.
_TRAVEL_SHARE = 0.2
# An update of x costs about as much for each column as this many entries of A: vectorised in the scalar family, and
# one entry at a time outside it.
_COLUMN_COST, _GENERAL_COLUMN_COST = 0.5, 32.0
# Gathering fewer blocks than this saves less than the sweep costs.
_FEWEST_GATHERED = 4


class Setup(NamedTuple):
    """The arrays are (items or 1, size). `_kernels.cpu.sides` says what they mean."""

    controls: np.ndarray
    blocks: Blocks
    column_metric: np.ndarray
    row_metric: np.ndarray
    inverse_column_norms: np.ndarray
    inverse_row_norms: np.ndarray
    x_kink: np.ndarray


class _Survey(NamedTuple):
    """A term's `Outline`, the box around its conjugate's domain, its quadratic and constant parts, and its kind."""

    left: Any
    right: Any
    curvature: Any
    lower: Any
    upper: Any
    kink: Any
    dual_lower: Any
    dual_upper: Any
    quadratic: Any
    constant: Any
    is_family: bool
    is_built_in: bool


def _survey(term: Term, size: int, batch: Shape) -> _Survey:
    parts = term.parts(size)
    cores = [part.unwrapped() for part, _, _ in parts]
    found = [
        [on_host(v, batch) for v in (*g.outline(), *g.dual_domain(), g.quadratic_part(), g.constant_part())]
        for g, _, _ in parts
    ]

    def joined(values: tuple) -> Any:
        if all([isinstance(value, float) for value in values]) and len(set(values)) == 1:
            return values[0]
        whole = np.empty((max([len(v) for v in values if isinstance(v, np.ndarray)], default=1), size))
        for value, (_, start, stop) in zip(values, parts):
            whole[:, start:stop] = value
        return whole

    is_family = all([found.core.kernel == "family" and not found.wrappers for found in cores])
    slots = found[0] if len(parts) == 1 else map(joined, zip(*found))
    return _Survey._make([*slots, is_family, all([found.core.kernel for found in cores])])


def _all(mask: Any) -> Any:
    return mask.all(-1) if isinstance(mask, np.ndarray) else bool(mask)


def _any(mask: Any) -> Any:
    return mask.any(-1) if isinstance(mask, np.ndarray) else bool(mask)


def _total(value: Any, size: int) -> Any:
    if not isinstance(value, np.ndarray):
        return value * size if size else 0.0
    return value.sum(-1) * (size if value.shape[-1] == 1 else 1)


def _finite(value: Any) -> Any:
    """The magnitude, or 0 for infinity."""
    if not isinstance(value, np.ndarray):
        return abs(value) if abs(value) < INF else 0.0
    return np.where(np.isfinite(value), np.abs(value), 0.0)


def _smaller(first: Any, second: Any) -> Any:
    """0 stands for unknown."""
    return np.where((first == 0) | ((second > 0) & (second < first)), second, first)


def _classify(controls: np.ndarray, h: _Survey, J: _Survey, m: int, n: int, rows: Lines) -> Any:
    """Fill in what the terms decide. Returns the mask of the intercepts, or False if no item has one."""
    is_curved = _all(J.curvature > 0) & J.is_built_in
    has_edges = _any((J.left < J.right) | (J.lower > -INF) | (J.upper < INF)) & J.is_family
    is_constrained = _any((J.dual_lower > -INF) | (J.dual_upper < INF))
    flags = is_constrained & (m > 0), np.logical_not(is_curved) & (m > 0), has_edges & (m > 0)
    constrained, rough, edged, offsets = rows.totals(*flags, _total(J.constant, m))
    controls["known"]["has_constraints"], controls["known"]["offsets"] = constrained, offsets + _total(h.constant, n)
    controls["problem"]["is_smooth"], controls["problem"]["may_pin"], controls["problem"]["is_family"] = (
        rough == 0,
        rough + edged,
        J.is_family,
    )
    controls["problem"]["is_quadratic"] = h.is_family and _all(
        (h.left >= h.right) & (h.lower == -INF) & (h.upper == INF)
    )
    has_box = _any((h.dual_lower > -INF) | (h.dual_upper < INF))
    free: Any = False
    if has_box is not False and np.any(has_box):
        possible, free = allows_repair(h.dual_lower + np.zeros((1, n)), h.dual_upper + np.zeros((1, n)))
        controls["problem"]["can_repair"] = possible & has_box & (constrained == 0) & (rows.count(m) > 0)
        count = free.sum(-1)
        controls["problem"]["free"] = np.where(count == 1, free.argmax(-1), -1)
        free = free & ((count == 1) | ((count <= _INTERCEPT_SHARE * n) & (constrained == 0)))[:, None]
    return free if free is not False and free.any() else False


def _common_curvature(controls: np.ndarray, h: _Survey, free: Any) -> np.ndarray:
    """λ for the items whose h is λ/2·‖x‖² + linear, but for the intercepts; else 0."""
    if not isinstance(h.curvature, np.ndarray):
        return controls["problem"]["is_quadratic"] * h.curvature
    most = h.curvature.max(-1)
    least = (h.curvature if free is False else np.where(free, INF, h.curvature)).min(-1)
    return np.where(controls["problem"]["is_quadratic"] & (most <= least * (1 + 1e-14)), most, 0.0)


def _is_slow_by_rows(controls: np.ndarray, h: _Survey, J: _Survey) -> bool:
    """Constraints that are equalities, or that no curvature of h damps."""
    is_equality = (J.dual_lower == J.dual_upper) if controls["known"]["has_constraints"].any() else None
    return is_equality is not None and bool(np.any(is_equality) or not np.all(h.quadratic > 0))


def _factored_metric(saddle: Saddle, products: Products, curvature: np.ndarray, lines: tuple) -> np.ndarray:
    """The curvature, for an item that has one in each column. `lines` has the squared norms and the columns' counts."""
    (row_squares, column_squares, counts), is_curved = lines, (curvature > 0).all(-1, keepdims=True)
    metric = curvature / curvature.mean(-1, keepdims=True)
    if not is_curved.all():
        general = scaling.by_norms(column_squares, counts)
        general = scaling.for_constraints(saddle, products, np.sqrt(row_squares), general, AT_HAND)
        metric = np.where(is_curved, metric, general)
    return scaling.constant_in_groups(metric, saddle.h)


def _block_metric(saddle: Saddle, blocks: Blocks, metric: np.ndarray | None) -> np.ndarray:
    """‖A_i·M^(−1/2)‖² on the rows of each block."""
    A = saddle.A
    if metric is not None and isinstance(A, (Dense, Sparse)):
        scale = as_batch(metric**-0.5, saddle.batch, saddle.prototype)
        A = A.with_values(A.values * (scale[..., A.indices] if isinstance(A, Sparse) else scale.unsqueeze(-2)))
    return np.ascontiguousarray(on_host(block_steps(saddle._replace(A=A, blocks=blocks)), saddle.batch))


def _inverse_norms(squares: np.ndarray, rows: Lines | None) -> np.ndarray:
    norms = np.sqrt(squares)
    return 1 / norms if rows is None and norms.all() else np.where(norms > 0, 1.0, -1.0) / scaling.filled(norms, rows)


def _first_balance(
    h: _Survey, J: _Survey, products: Products, metrics: tuple[Any, np.ndarray], ridge: np.ndarray, rows: Lines
) -> np.ndarray:
    """A rough ‖y* − y⁰‖/‖x* − x⁰‖ in the metrics, from the cold start, as in `schedules/_balance.py`; or 0."""
    (columns, metric), width = metrics, _finite(J.upper - J.lower) / 2
    m, n = rows.count(metric.shape[-1]), columns.shape[-1]
    start = np.clip(h.kink, h.lower, h.upper)
    image = products.multiply(start + np.zeros((1, n))) if np.any(start) else 0.0
    travel = _finite(image - J.left)
    travel = travel if J.right is J.left else _smaller(travel, _finite(image - J.right))
    if np.any(J.curvature):
        width = _smaller(width, _finite(travel / np.asarray(J.curvature)))
    x_size, y_allowed = rows.totals((travel * travel / metric).sum(-1), (metric * width * width).sum(-1))
    y_needed = curvature = 0.0
    if not ridge.all():
        y_needed = ((_finite(h.left) ** 2 + _finite(h.right) ** 2) / (2 * columns)).sum(-1) * (ridge == 0)
        x_size = np.where((x_size > 0) | (ridge > 0), x_size, (columns * _finite(h.upper - h.lower) ** 2).sum(-1) / 4)
        curvature = (h.curvature / columns).mean(-1)
    y_size = np.sqrt(y_needed) + np.sqrt(max(0.0, 1 - n / max(m, 1)) * y_allowed)
    y_size = np.where(y_size + ridge + curvature > 0, _smaller(y_size, np.sqrt(y_allowed)), np.sqrt(y_allowed))
    return _finite(np.atleast_1d(_TRAVEL_SHARE * y_size / np.sqrt(x_size * min(1.0, n / max(m, 1)))))


@np.errstate(all="ignore")
def prepare(
    saddle: Saddle,
    products: Products,
    blocks: Blocks,
    settings: Settings,
    rows: Lines = AT_HAND,
    can_factor: Callable[[], bool] | None = None,
    smooth: np.ndarray | None = None,
) -> Setup:
    """`blocks` are those of the steps. With `rows`, the problem has this process's rows of a larger one.

    `can_factor` tells whether a factor is cheap. `smooth` is the diagonal of a Q that `saddle` leaves out.
    """
    (m, n), A, batch, spread_rows = saddle.A.shape, saddle.A, saddle.batch, None if rows is AT_HAND else rows
    h, J, controls = (
        _survey(saddle.h, n, batch),
        _survey(saddle.J, m, batch),
        np.zeros(count_items(batch), Control.dtype),
    )
    controls["problem"]["free"] = -1
    free = _classify(controls, h, J, m, n, rows)
    is_evident = smooth is not None or np.all(h.quadratic > 0) or not controls["known"]["has_constraints"].any()
    controls["known"]["has_objective"] = is_evident or _any(on_host(has_objective(saddle, rows)[..., None], batch))
    is_matrix, row_squares, column_squares = isinstance(A, (Dense, Sparse, WithIntercept)), *products.squared_norms()
    entries = (A._tensors()[0].numel() // max(count_items(A.batch_shape), 1)) if is_matrix else 0
    counts = products.column_counts() + np.zeros((1, n))
    column_squares, counts, all_entries, operators = rows.totals(column_squares, counts, entries, not is_matrix)

    column_cost = _COLUMN_COST if h.is_family else _GENERAL_COLUMN_COST
    gathered = int(column_cost * n * blocks.number / (2 * max(entries, m, 1)))
    gathered = gathered if gathered >= _FEWEST_GATHERED and not settings.has_fixed_blocks else 1
    ridge, metric = _common_curvature(controls, h, free), None
    is_factored = smooth is not None or (can_factor is not None and _is_slow_by_rows(controls, h, J) and can_factor())
    if is_factored:
        curvature = h.quadratic + (np.zeros((1, n)) if smooth is None else smooth)
        metric, ridge = _factored_metric(saddle, products, curvature, (row_squares, column_squares, counts)), 0 * ridge
        controls["problem"]["can_repair"] &= smooth is None
    elif not operators:
        others = column_squares if free is False else column_squares * ~free
        if ridge.any():
            ridge = ridge * ~(scaling.spread(others, counts) > (_MOST_WIDE_SPREAD if gathered > 1 else _MOST_SPREAD))
        if free is not False:
            share = free.sum(-1, keepdims=True) * column_squares / (_FREE_SHARE * others.sum(-1, keepdims=True))
            metric = np.where(free & (share > 0) & (share < INF), share, 1.0)
        if not ridge.all():
            general, is_constrained = scaling.by_norms(column_squares, counts), controls["known"]["has_constraints"]
            if is_constrained.any():
                equilibrated = scaling.for_constraints(saddle, products, np.sqrt(row_squares), general, rows)
                general = (
                    equilibrated if is_constrained.all() else np.where(is_constrained[:, None], equilibrated, general)
                )
            general = scaling.constant_in_groups(general, saddle.h)
            metric = (
                np.where(ridge[:, None] > 0, 1.0 if metric is None else metric, general) if ridge.any() else general
            )
    if is_factored:
        row_metric = row_squares  # the kernels find their own, and the balance
    elif blocks.number < m or not is_matrix:
        row_metric = _block_metric(saddle, blocks, metric)
    else:
        row_metric = row_squares if metric is None else products.squares_by_row(1 / metric)
    row_metric, metric = scaling.filled(row_metric, spread_rows), np.ones((1, n)) if metric is None else metric

    # A free column has no curvature, so beside one the balance may fall below that of the others.
    least, usual, estimate = ridge if free is False else ridge * ~free.any(-1), ridge, np.zeros(1)
    if not (ridge.all() or is_factored):
        least = np.where(ridge > 0, least, (h.quadratic / metric).min(-1))
        usual = np.where(ridge > 0, ridge, (h.curvature / metric).mean(-1))
    # In a projection nothing bounds y or pulls on it, and the estimate would be 0.
    if not is_factored and (spread_rows or not ridge.all() or np.any(J.curvature) or np.any(J.upper - J.lower < INF)):
        estimate = _first_balance(h, J, products, (metric, row_metric), ridge, rows)
    balance = np.where(estimate > 0, estimate + least, usual)
    balance = rows.agreed(np.where((balance > 0) & (balance < INF), balance, 1.0))

    if free is not False:
        ridge = ridge * (free.sum(-1) <= 1)  # lazy steps allow for one intercept
    eps = torch.finfo(saddle.dtype).eps
    known = {"eps": eps, "rows": rows.count(m), "columns": n, "squared_norm": column_squares.sum(-1)}
    for name, value in (known | {"sum_eps": math.ulp(1.0)}).items():
        controls["known"][name] = value
    may_floor = h.is_family and blocks.number >= m and not settings.has_fixed_blocks
    first = {
        **{"status": RUNNING, "slot": -1, "tol": settings.tol, "max_epochs": settings.max_epochs},
        **{"random": settings.seed + 1, "iteration_eps": math.ulp(1.0), "next_look": FIRST_SEARCH},
        **{"entries": all_entries, "columns": n, "blocks": rows.totals(blocks.number)[0], "column_cost": column_cost},
        **{"has_fixed_blocks": settings.has_fixed_blocks, "ridge": 0.0 if settings.has_fixed_blocks else ridge},
        **{"gathered": gathered if gathered == 1 else np.where(ridge > 0, 1, gathered), "gathered_if_full": gathered},
        **{"may_floor": may_floor and _any(h.curvature > 0), "best_error": INF, "last_estimate": INF},
        **{"is_factored": is_factored, "factor_due": INF, "balance_limit": 1.0, "parts": 1, "most_parts": 1},
        **{"balance": balance, "first_balance": balance},
        **{"finish_cost": INF, "aim": FIRST_AIM, "met_epochs": INF, "pending": RUNNING},
        # A problem with no solution would drive the balance to overflow.
        **{"least_balance": np.maximum(least, 1e-14 * balance), "most_balance": 1e8 * balance},
    }
    for name, value in first.items():
        from ._tmp import F

        (controls[F[name][0]] if name in F else controls)[F[name][1] if name in F else name] = value
    inverse_norms = _inverse_norms(column_squares, None), _inverse_norms(row_squares, spread_rows)
    return Setup(controls, blocks, metric, row_metric, *inverse_norms, h.kink + np.zeros((1, n)))
