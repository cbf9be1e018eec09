"""The Newton finish as a stage of a run. The rules pause an item, and it ends here or goes on iterating."""

import numpy as np

from .._kernels.cpu.arrays import HostProblem
from .._kkt.choice import choose_factor
from .._problem.options import Settings
from .._problem.packed import Packed
from .._problem.solution import RUNNING, Conditions, Status
from .loop import Backend
from .rules import TRIVIAL_COST

# Factorisations for one attempt: from a warm start, at least, and at most. In between, the epochs' cost decides.
_FROM_A_START, _FEWEST, _MOST = 3, 5, 200
# The last of several attempts may take this many times more.
_LAST = 4
# After a failure, the error must fall by this factor. The epochs must also cost as much again, and as much as it did.
_CLOSER = 30.0


class Polisher:
    def __init__(self, packed: Packed, host: HostProblem | None, controls: np.ndarray, settings: Settings) -> None:
        self.packed, self.host, self.settings = packed, host, settings
        self.conditions: Conditions | None = None
        self.is_polished = np.zeros(len(controls), bool)
        self.is_rough = not (settings.polish or settings.insists or controls["is_factored"].any())
        controls["is_warm"] = settings.is_warm
        self._choose(controls)

    def _choose(self, controls: np.ndarray) -> None:
        self.choice = choose_factor(self.packed, self.host is not None, self.is_rough, self.host)
        controls["finish_cost"] = self.choice.cost
        insists = bool(self.settings.polish or self.settings.insists)
        controls["insists"] = insists and self.choice.is_affordable(self.packed, self.settings.polish)

    def attempt(self, backend: Backend, controls: np.ndarray) -> None:
        """Once all unfinished items are waiting for it."""
        items = controls["status"] == RUNNING
        if not items.any() or not controls["wants_finish"][items].all():
            return
        if self.is_rough and self.choice.is_sparse:
            self.is_rough, rough = False, self.choice.cost
            self._choose(controls)
            items = items & (self.choice.cost <= 2 * rough + controls["spent"] / 10)
        affordable = np.clip((TRIVIAL_COST + controls["spent"]) / self.choice.cost, _FEWEST, _MOST)
        # The last attempt has no later one to leave the work to.
        affordable = np.where(
            (controls["pending"] != RUNNING) & (controls["attempts"] > 0), _LAST * affordable, affordable
        )
        most = np.where(controls["in_all"] > 0, affordable, _FROM_A_START)
        if items.any():
            self.conditions = self.conditions or self.choice.conditions(
                self.packed, self.host, self.settings.keeps_factors
            )
            is_exact = self.conditions.finish(items, *backend.stored(), most)
            if is_exact.any():
                is_taken = backend.offer(controls, is_exact, *self.conditions.point())
                self.is_polished |= is_taken
                is_met = controls["final_error"] <= controls["tol"]
                controls["status"][is_taken] = np.where(is_met, Status.CONVERGED, Status.PRECISION_LIMIT)[is_taken]
        failed = controls["wants_finish"] & (controls["status"] == RUNNING)
        controls["wants_finish"] = False
        if failed.any():
            later = failed & (controls["in_all"] > 0)
            controls["aim"][later] = np.minimum(controls["aim"], controls["best_error"])[later] / _CLOSER
            controls["next_finish"][later] = (
                controls["spent"] + np.maximum(controls["spent"], most * self.choice.cost)
            )[later]
            controls["attempts"] += later
            controls["status"][failed] = controls["pending"][failed]
