"""The solver's kernels in torch, for any device, function and operator. The steps may run on Triton.

The whole batch moves in step, and a block sits out only if it is pinned in every unfinished item.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.plain import Steps
from .._problem.measure import AT_HAND, Certifier, Lines
from .._problem.packed import pack_problem, widened
from .._problem.problem import Saddle
from .._problem.solution import RUNNING
from .._support.state import State
from .._support.tensors import INF, to_numpy
from .._unrolled.stepper import Stepper
from ..schedules._blockwise import ConstantPlan, step_table
from .control import CANDIDATE, CERTIFICATE_FIELDS, COLD, LAST, MEAN, NOTHING
from .loop import is_acceptable, take_round
from .prepare import Setup
from .products import as_batch
from .rules import UNMOVED, shuffle, squared_allowance

# The torch operations of one step take as long as visiting this many entries of A.
_LAUNCH_COST = 4e5


class _Found(NamedTuple):
    """A measured point. `numbers` (..., fields + 1) are the fields of a candidate, and the error with y repaired."""

    x: Tensor
    y: Tensor
    image: Tensor
    certificate: Tensor
    numbers: Tensor


class TorchBackend:
    """An item's numbers have shape (..., 1). Points are measured as the caller gets them, in `wide` arithmetic."""

    def __init__(
        self, saddle: Saddle, setup: Setup, start: tuple[Tensor, Tensor] | None, backend: str, rows: Lines = AT_HAND
    ) -> None:
        self.saddle, self.rows, self.edges, self.eps = saddle, rows, setup.blocks.edges(), torch.finfo(saddle.dtype).eps
        self.wide, is_built_in = self._widened()
        self.certifier, self.stepper = Certifier(self.wide, rows, is_built_in), Stepper(saddle, backend)
        self.x_metric, self.y_metric = (as_batch(v, saddle.batch, self.wide.prototype) for v in setup[2:4])
        zeros = self.wide.prototype.new_zeros(*saddle.batch, 1)
        x, y = [v.to(zeros) + zeros for v in start or self.wide.cold_start()]
        self.state = self._state_at(*self.wide.into_domains(x, y))
        self.anchor, self.order = (self.state.x, self.state.y), np.zeros(0, np.uint32)
        self.earlier_image = zeros
        # The best point with its certificate and error, and what the last check found of the last point and its rival.
        self.kept = [x.to(saddle.dtype), y.to(saddle.dtype), zeros.expand(*saddle.batch, CERTIFICATE_FIELDS)]
        self.kept_errors = np.full(len(setup.controls), INF)
        self.found: list[_Found] = []
        setup.controls["iteration_eps"] = torch.finfo(self.state.x.dtype).eps
        setup.controls["launch_cost"] = _LAUNCH_COST / len(setup.controls)
        x_cold = self.certifier.x_cold + zeros
        setup.controls["known"]["x_cold"] = to_numpy(x_cold.square().mean(-1).sqrt()).reshape(-1)

    def _widened(self) -> tuple[Saddle, bool]:
        """The problem in which to measure, and whether it is built in."""
        return (self.saddle, False) if pack_problem(self.saddle) is None else (widened(self.saddle), True)

    def _state_at(self, x: Tensor, y: Tensor) -> State:
        return self.stepper.state_at(x, y, averaged=True)

    def _per_item(self, numbers: np.ndarray, like: Tensor) -> Tensor:
        return as_batch(numbers[:, None].astype(np.float64), self.saddle.batch, like)

    def _chosen(self, mask: np.ndarray, new: list[Tensor], old: list[Tensor]) -> list[Tensor]:
        if mask.all() or not mask.any():
            return new if mask.any() else old
        where = self._per_item(mask, new[0]) > 0
        return [torch.where(where, a, b) for a, b in zip(new, old)]

    def _take_epochs(self, controls: np.ndarray, first: np.ndarray, epochs: int) -> State:
        """The lags of the result count the epochs from here. `first` is the control of the first unfinished item."""
        state, p, orders = self.stepper.refreshed(self.state), len(self.order), []
        for _ in range(epochs):
            shuffle(self.order, p, first)
            orders.append(self.order.astype(np.int32))
        lags = (torch.arange(epochs * p, device=state.x.device) // p).to(state.x.dtype)
        table = step_table(self._per_item(controls["balance"], state.x), p)
        metrics = self.y_metric.to(state.x.dtype), self.x_metric.to(state.x.dtype)
        order = torch.from_numpy(np.concatenate(orders))
        controls["steps"] += epochs * p * (controls["status"] == RUNNING)
        return self.stepper.advance(
            state, Steps(order, metrics[0], table, ConstantPlan.steps_per_row, 0, lags, metrics[1])
        )

    def advance(self, controls: np.ndarray) -> bool:
        running = np.flatnonzero(controls["status"] == RUNNING)
        epochs, before, first = int(controls["round_epochs"][running].min()), self.state, controls[running[:1]]
        if epochs:
            after = self._take_epochs(controls, first, epochs)
            time = self._per_item(controls["since_restart"], after.x)
            x_lag, y_lag = after.x_lag + time * (after.x - before.x), after.y_lag + time * (after.y - before.y)
            self.state, controls["random"] = after._replace(x_lag=x_lag, y_lag=y_lag), first["random"]
            controls["round_epochs"] = epochs
            for name in ("since_restart", "in_all"):
                controls[name][running] += epochs
        return True

    def _measure(self, controls: np.ndarray, x: Tensor, y: Tensor) -> _Found:
        returned = [v.to(self.saddle.dtype) for v in (x, y)]
        wide, (h, J) = self.wide.prototype, self.wide[1:3]
        at = self.certifier.projected(returned[0].to(wide), returned[1].to(wide), -self.state.z.to(wide))
        highest = self._per_item(controls["most_objective"], wide)[..., 0] if controls["in_all"].all() else None
        plain, repaired = self.certifier.both(at, self.eps, highest)
        w = self._per_item(controls["balance"], wide)
        x_move = h.step(at.x, -at.slope, w * self.x_metric) - at.x
        y_move = (J.step(at.y, -at.image, self.y_metric / w) if at.y.shape[-1] else at.y) - at.y
        x_step, x_travel = [(self.x_metric * v * v).sum(-1) for v in (w * x_move, x - self.anchor[0])]
        y_step, y_travel = self.rows.totals(
            *[(self.y_metric * v * v).sum(-1) for v in (y_move / w, y - self.anchor[1])]
        )
        # The products with A are taken in its own dtype, and cannot show a smaller error.
        error, final = [found.error().nan_to_num(INF, INF).clamp(min=self.eps / 4) for found in (plain, repaired)]
        estimate = torch.where(plain.relative_gap <= float(controls["tol"][0]), final, error)
        fields = plain.objective, error, estimate, at.x.square().mean(-1).sqrt(), x_step, y_step, x_travel, y_travel
        return _Found(
            x, y, at.image, torch.stack(repaired, -1), torch.stack(torch.broadcast_tensors(*fields, final), -1)
        )

    def _mean(self, controls: np.ndarray) -> list[Tensor]:
        state, time = self.state, self._per_item(np.maximum(controls["since_restart"], 1), self.state.x)
        return [state.x - state.x_lag / time, state.y - state.y_lag / time]

    def measure(self, controls: np.ndarray) -> None:
        state, is_running = self.state, controls["status"] == RUNNING
        self.found = [self._measure(controls, state.x, state.y)]
        if (controls["rival"][is_running] != NOTHING).any():
            cold = [self.certifier.x_cold.to(state.x).expand_as(state.x), state.y]
            self.found.append(
                self._measure(controls, *self._chosen(controls["rival"] == COLD, cold, self._mean(controls)))
            )
        numbers = self.rows.agreed(to_numpy(torch.stack([found.numbers for found in self.found])).astype(np.float64))
        numbers = numbers.reshape(len(self.found), len(controls), -1)
        for name, own in zip(("last", "other"), numbers):
            controls[name][is_running] = np.ascontiguousarray(own[is_running, :-1]).view(CANDIDATE)[:, 0]
        self.errors = numbers[..., -1]

    def keep(self, controls: np.ndarray) -> None:
        keeps = np.where(controls["status"] == RUNNING, controls["keeps"], NOTHING)
        for found, errors, mask in zip(self.found, self.errors, (keeps == LAST, keeps > LAST)):
            point = [found.x.to(self.saddle.dtype), found.y.to(self.saddle.dtype), found.certificate]
            self.kept, self.kept_errors[mask] = self._chosen(mask, point, self.kept), errors[mask]
        controls["final_error"] = self.kept_errors

    def _pinned_rows(self, controls: np.ndarray, image: Tensor) -> np.ndarray:
        """(m,), in every unfinished item."""
        y, move, is_running = self.state.y.to(image), image - self.earlier_image, controls["status"] == RUNNING
        typical = (
            self.rows.totals((move * move / self.y_metric).sum(-1))[0].unsqueeze(-1) / controls["known"]["rows"][0]
        )
        if not y.shape[-1]:
            return np.zeros(0, bool)
        reach = squared_allowance(move, self.y_metric, typical, self._per_item(controls["caution"], y)).sqrt()
        t, reach = self.y_metric / self._per_item(controls["balance"], y), torch.where(image < 0, -reach, reach)
        level = UNMOVED * controls["iteration_eps"][0]
        stays = [
            (self.wide.J.step(y, -u, t) - y).abs() <= level * (y.abs() + u.abs() / t)
            for u in (image + reach, image - reach)
        ]
        return to_numpy(stays[0] & stays[1]).reshape(len(controls), -1)[is_running].all(0)

    def restart(self, controls: np.ndarray) -> None:
        is_running, state = controls["status"] == RUNNING, self.state
        if not is_running.any():
            return
        image, source = self.found[0].image, np.where(is_running, controls["restarts_from"], NOTHING)
        if (source == MEAN).any():
            mean = self.found[1]
            *parts, image = self._chosen(source == MEAN, [*self._state_at(mean.x, mean.y), mean.image], [*state, image])
            state = State(*parts)
        fresh = [state.x, state.y, torch.zeros_like(state.x), torch.zeros_like(state.y)]
        x, y, x_lag, y_lag = self._chosen(source != NOTHING, fresh, [*self.anchor, state.x_lag, state.y_lag])
        self.state, self.anchor = state._replace(x_lag=x_lag, y_lag=y_lag), (x, y)

        sizes, is_free = np.diff(self.edges), np.ones(len(self.edges) - 1, bool)
        if (controls["caution"][is_running] < INF).all():
            pinned = self._pinned_rows(controls, image)
            is_free = ~np.logical_and.reduceat(pinned, self.edges[:-1]) if len(pinned) else is_free
            is_free[0] |= not is_free.any()  # x moves only in a step
        self.order, self.earlier_image = np.flatnonzero(is_free).astype(np.uint32), image
        (taken,), rows = self.rows.totals(int(sizes[is_free].sum())), controls["known"]["rows"][0]
        controls["members"], controls["share"] = len(self.order), taken / rows if rows else 1.0

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> None:
        for _ in range(1 + (not self.found)):
            if ((controls["status"] == RUNNING) & ~controls["wants_finish"]).any():
                take_round(self, controls)

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        return self.kept[0], self.kept[1], self.kept[2].to(self.saddle.dtype)

    def stored(self) -> tuple[Tensor, Tensor]:
        return self.kept[0], self.kept[1]

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        found = self._measure(controls, x, y)
        errors = to_numpy(found.numbers[..., -1]).reshape(-1)
        is_taken = items & is_acceptable(errors, controls)
        self.kept = self._chosen(
            is_taken, [x.to(self.saddle.dtype), y.to(self.saddle.dtype), found.certificate], self.kept
        )
        controls["final_error"][is_taken] = self.kept_errors[is_taken] = errors[is_taken]
        return is_taken

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.anchor

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self.y_metric.expand(*self.saddle.batch, -1)
