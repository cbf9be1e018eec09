"""A batch of problems on its way to a certificate, whatever the back end."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.status import RUNNING, Status
from .._problem.measure import AT_HAND, Reductions
from .._problem.problem import Saddle
from .._problem.solution import Outcome, Verdict
from .._rules.rays import MOST_MINIMISED
from .._support.tensors import to_numpy, upload
from .backend import Backend
from .polish import Polisher
from .rays import RayWatch


class StepSizes(NamedTuple):
    """The number of steps taken, and the rest as in `Progress`."""

    steps: int
    tau: Tensor
    eta: Tensor
    balance: Tensor


class Run:
    def __init__(self, saddle: Saddle, backend: Backend, controls: np.ndarray, rows: Reductions = AT_HAND) -> None:
        self.saddle, self.backend, self.controls, self.rows = saddle, backend, controls, rows
        self.rays: RayWatch | None = None
        self.has_converged = False
        self.suspects: np.ndarray | None = None  # the items that may be infeasible, though no ray has shown it
        self.polisher: Polisher | None = None

    def advance(self, is_watched: bool) -> bool:
        """Work for a fraction of a second, or until the next check. Returns whether any item is unfinished."""
        controls = self.controls
        self.has_converged = self.backend.take_rounds(controls, is_watched)
        if self.has_converged:
            return False
        status, rays = controls["status"], controls["rays"]
        if self.polisher is not None and RUNNING in status:
            self.polisher.attempt(controls)
        if not np.count_nonzero(status):
            return False
        # An item that has given up gets one last search.
        has_given_up = (status == Status.MAX_EPOCHS) | (status == Status.NUMERICAL_FAILURE)
        suspects = (rays["is_wanted"] & (status == RUNNING)) | (has_given_up & (rays["due"] > 0))
        rays["is_wanted"], rays["due"][has_given_up] = False, 0
        if suspects.any():
            self.rays = self.rays or RayWatch(self.saddle, self.rows)
            shown = self.rays(*self.backend.anchors(controls), self._tensor(suspects))
            for items, verdict in zip(shown, (Status.INFEASIBLE, Status.UNBOUNDED)):
                self.stop(suspects & to_numpy(items).reshape(-1), verdict)
            suspects &= (
                (status == RUNNING) & controls["known"]["has_constraints"] & (rays["minimised"] < MOST_MINIMISED)
            )
            self.suspects = suspects if suspects.any() and controls["factor"]["is_used"].any() else None
        return RUNNING in status

    def stop(self, items: np.ndarray, status: Status) -> None:
        """End the items of this mask (items,) that have not converged."""
        if (items & (self.controls["status"] == RUNNING)).any():
            self.backend.best(self.controls)  # which certifies the unfinished items
        self.controls["status"][items & (self.controls["status"] != Status.CONVERGED)] = status

    def is_running(self) -> np.ndarray:
        return self.controls["status"] == RUNNING

    def _tensor(self, numbers: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(numbers.reshape(self.saddle.batch))
        return tensor if self.saddle.prototype.is_cpu else upload(tensor, self.saddle.device)

    def _floats(self, numbers: np.ndarray) -> Tensor:
        return self._tensor(numbers.astype(np.float64 if self.saddle.prototype.dtype == torch.float64 else np.float32))

    def outcome(self) -> Outcome:
        controls, (x, y, certificate) = self.controls, self.backend.best(self.controls)
        status, polished = controls["status"].copy(), controls["finish"]["is_polished"].copy()
        count, epochs = polished.tobytes().count(1), self._floats(np.ceil(controls["work"]["epochs"]))
        verdict = Verdict(self._tensor(status), epochs, certificate, self._tensor(polished) if count else None)
        conditions = self.polisher and self.polisher.conditions
        return Outcome(x, y, verdict, self.has_converged or not status.any(), conditions, count == len(status))

    def most_epochs(self) -> float:
        return float(self.controls["work"]["epochs"].max())

    def step_sizes(self) -> StepSizes:
        controls = self.controls
        balance = controls["balance"]["value"]
        blocks = np.maximum(np.ceil(controls["working_set"]["size"] / controls["round"]["gathered"]), 1)
        tau = self.backend.row_metric(controls) / self._floats(balance)[..., None]
        return StepSizes(
            int(controls["work"]["steps"].max()), tau, self._floats(blocks * balance), self._floats(balance)
        )
