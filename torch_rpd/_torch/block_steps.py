"""Algorithm 1 on the problem's blocks with a diagonal metric, in torch or Triton.

The unfinished items move in step, and a block sits out only if it is pinned in all of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._kernels.plain import Steps
from .._kernels.stepper import Stepper
from .._problem.measure import Point, Reductions
from .._problem.packed import pack_problem
from .._problem.problem import Saddle
from .._problem.setup import Setup
from .._rules.control import MEAN, NOTHING
from .._rules.survey import Scaling
from .._rules.working_set import shuffle
from .._support.state import State
from .._support.tensors import as_batch, flatten_batch, upload
from ..operators._dense import _ENTRIES_A_LAUNCH
from ..schedules._blockwise import ConstantPlan, step_table
from .iteration import Iterate, chosen, per_item, pinned_rows

# The torch operations of one step take as long as visiting this many entries of A.
LAUNCH_COST = 4e5
# A check launches about this many operations. Triton takes this many steps in the time of one, however short they are.
_CHECK_LAUNCHES, _STEPS_A_LAUNCH = 300, 4
# Longer rounds would delay restarts.
_MOST_EPOCHS = 100
# Finished items leave the steps once this share is left, as the others' data must then be copied.
_SHARE_LEFT = 0.5


class _Part:
    """Takes the steps for some items of a batch of built-in problems, and leaves the others where they are."""

    def __init__(self, saddle: Saddle, items: np.ndarray, backend: str) -> None:
        self.batch = saddle.batch
        self.index = upload(torch.from_numpy(items), saddle.device)
        packed = pack_problem(saddle)
        assert packed is not None
        matrix, *values = packed.values()
        own = [self._of(matrix, 2), *[self._of(value, 1) for value in values]]
        structure = packed.structure()._replace(sizes=[len(items), *saddle.A.shape])
        self.stepper = Stepper(structure.packed(own).saddle(), "auto" if backend == "verified" else backend)

    def _of(self, value: Any, item_dims: int) -> Any:
        if not isinstance(value, Tensor) or value.dim() <= item_dims:
            return value
        flat = flatten_batch(value, self.batch, item_dims)
        return flat[0] if len(flat) == 1 else flat.index_select(0, self.index)

    def advance(self, state: State, steps: Steps) -> State:
        whole, shape = state.packed(), self.stepper.saddle.A.shape
        own = {
            "row_steps": self._of(steps.row_steps, 1),
            "table": self._of(steps.table, 2),
            "metric": self._of(steps.metric, 1),
        }
        after = self.stepper.advance(State.unpacked(self._of(whole, 1), *shape), steps._replace(**own))
        whole.view(-1, whole.shape[-1]).index_copy_(0, self.index, after.packed())
        return State.unpacked(whole, *shape)


class BlockSteps:
    """An `Iteration`. `wide` is the problem in the dtype in which points are measured."""

    def __init__(
        self, saddle: Saddle, wide: Saddle, setup: Setup, start: Point, backend: str, rows: Reductions
    ) -> None:
        self.saddle, self.wide, self.rows, self.edges = saddle, wide, rows, saddle.blocks.edges()
        self.batch, self.stepper = saddle.batch, Stepper(saddle, backend)
        metrics = setup.of_columns(Scaling.METRIC), setup.of_rows(Scaling.METRIC)
        self.x_metric, self.y_metric = (as_batch(v, saddle.batch, wide.prototype) for v in metrics)
        x, y, z = (v.to(self._dtype()) for v in (start.x, start.y, -start.slope))
        self.state = State(x, x, z, y, torch.zeros_like(x), torch.zeros_like(y))
        self.anchor, self.order, self.earlier_image = (x, y), np.zeros(0, np.uint32), start.image
        setup.controls["problem"]["iteration_eps"] = torch.finfo(x.dtype).eps
        setup.controls["problem"]["launch_cost"] = LAUNCH_COST / len(setup.controls)
        self.least_epochs = 0
        self.part: _Part | None = None
        if self.stepper.backend in ("triton", "verified") and not saddle.prototype.is_cpu:
            entries = float(setup.controls["problem"]["entries"][0]) * len(setup.controls)
            launches = 2 * entries / _ENTRIES_A_LAUNCH + saddle.blocks.number / _STEPS_A_LAUNCH
            self.least_epochs = int(min(_CHECK_LAUNCHES / launches, _MOST_EPOCHS))
        # Finding the pinned blocks waits for the device, and those of a batch are seldom the same.
        setup.controls["problem"]["may_pin"] &= saddle.prototype.is_cpu or len(setup.controls) == 1

    def _dtype(self) -> torch.dtype:
        return self.stepper.prototype.dtype

    def _take_epochs(self, controls: np.ndarray, first: np.ndarray, epochs: int) -> State:
        """The lags of the result count the epochs from here. `first` is the control of the first unfinished item."""
        state, p, orders = self.stepper.refreshed(self.state), len(self.order), []
        for _ in range(epochs):
            shuffle(self.order, p, first)
            orders.append(self.order.astype(np.int32))
        lags = as_batch(np.arange(epochs * p)[None] // p, (), state.x)
        table = step_table(per_item(controls["balance"]["value"], self.batch, state.x), p)
        metrics = self.y_metric.to(state.x.dtype), self.x_metric.to(state.x.dtype)
        order = torch.from_numpy(np.concatenate(orders))
        controls["work"]["steps"] += epochs * p * (controls["status"] == RUNNING)
        steps = Steps(order, metrics[0], table, ConstantPlan.steps_per_row, 0, lags, metrics[1])
        running = np.flatnonzero(controls["status"] == RUNNING)
        if self.stepper.tables and len(running) <= _SHARE_LEFT * (len(self.part.index) if self.part else len(controls)):
            self.part = _Part(self.saddle, running, self.stepper.backend)
        return (self.part or self.stepper).advance(state, steps)

    def advance(self, controls: np.ndarray, epochs: int) -> None:
        before, first = self.state, controls[np.flatnonzero(controls["status"] == RUNNING)[:1]]
        self.state = after = self._take_epochs(controls, first, epochs)
        controls["random"] = first["random"]
        if controls["restart"]["sweeps"].any():
            time = per_item(controls["restart"]["sweeps"], self.batch, after.x)
            x_lag, y_lag = after.x_lag + time * (after.x - before.x), after.y_lag + time * (after.y - before.y)
            self.state = after._replace(x_lag=x_lag, y_lag=y_lag)

    def last(self) -> Iterate:
        return Iterate(self.state.x, self.state.y, -self.state.z)

    def mean(self, controls: np.ndarray) -> Iterate:
        state, time = self.state, per_item(np.maximum(controls["restart"]["sweeps"], 1), self.batch, self.state.x)
        return Iterate(state.x - state.x_lag / time, state.y - state.y_lag / time, -state.z)

    def lengths(self, controls: np.ndarray, point: Iterate, at: Point) -> Sequence[Tensor]:
        w, (h, J) = per_item(controls["balance"]["value"], self.batch, at.x), self.wide[1:3]
        x_move = h.step(at.x, -at.slope, w * self.x_metric) - at.x
        y_move = (J.step(at.y, -at.image, self.y_metric / w) if at.y.shape[-1] else at.y) - at.y
        x_step, x_travel = [(self.x_metric * v * v).sum(-1) for v in (w * x_move, point.x - self.anchor[0])]
        y_step, y_travel = self.rows.totals(
            *[(self.y_metric * v * v).sum(-1) for v in (y_move / w, point.y - self.anchor[1])]
        )
        return x_step, y_step, x_travel, y_travel

    def restart(self, controls: np.ndarray, source: np.ndarray, point: Iterate, at: Point) -> None:
        state = self.state
        if (source == MEAN).any():
            # The check has Aᵀy, unless it rounded y first.
            z = -at.slope.to(state.z) if self.saddle.dtype == state.z.dtype else self.saddle.A.adjoint(point.y)
            state = State(*chosen(source == MEAN, self.batch, (point.x, point.x, z, point.y, *state[4:]), state))
        fresh = [state.x, state.y, torch.zeros_like(state.x), torch.zeros_like(state.y)]
        x, y, x_lag, y_lag = chosen(source != NOTHING, self.batch, fresh, [*self.anchor, state.x_lag, state.y_lag])
        self.state, self.anchor = state._replace(x_lag=x_lag, y_lag=y_lag), (x, y)

        sizes, is_free = np.diff(self.edges), np.ones(len(self.edges) - 1, bool)
        if (controls["working_set"]["margin"][controls["status"] == RUNNING] < INF).all():
            t = self.y_metric / per_item(controls["balance"]["value"], self.batch, at.y)
            move = at.image - self.earlier_image
            at = at._replace(y=state.y.to(at.y))
            pinned = pinned_rows(controls, self.wide.J, at, move, t, self.y_metric, self.rows)
            is_free = ~np.logical_and.reduceat(pinned, self.edges[:-1]) if len(pinned) else is_free
            is_free[0] |= not is_free.any()  # x moves only in a step
        self.order, self.earlier_image = np.flatnonzero(is_free).astype(np.uint32), at.image
        (taken,), rows = self.rows.totals(int(sizes[is_free].sum())), controls["known"]["rows"][0]
        controls["working_set"]["size"] = len(self.order)
        controls["working_set"]["share"] = taken / rows if rows else 1.0

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self.y_metric
