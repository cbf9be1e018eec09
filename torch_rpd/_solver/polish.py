"""The Newton finish as a stage of a run. The rules pause an item, and it ends here or goes on iterating."""

import numpy as np

from .._cpu.newton.batch import HostConditions
from .._formulas.status import RUNNING
from .._implicit.choice import choose_factor
from .._problem.host import HostProblem
from .._problem.options import Settings
from .._problem.packed import Packed
from .._problem.solution import Conditions
from .._rules.finish import FAR_OFF, close_finish, plan_finish
from .backend import Backend
from .cpu import CpuBackend


class Polisher:
    """A compiled finish is handed to the CPU kernels, which take it while the item is still in cache."""

    def __init__(
        self, packed: Packed, host: HostProblem | None, backend: Backend, controls: np.ndarray, settings: Settings
    ) -> None:
        self.packed, self.host, self.backend, self.settings = packed, host, backend, settings
        self.conditions: Conditions | None = None
        insists = bool(settings.polish or settings.insists)
        self.is_rough = not (insists or controls["factor"]["is_used"][0])
        self._choose(controls)
        insists = insists and self.choice.is_affordable(packed, settings.polish)
        controls["problem"]["is_warm"], controls["finish"]["is_required"] = settings.is_warm, insists
        if insists and self.choice.is_compiled:
            self._set_up()

    def _choose(self, controls: np.ndarray) -> None:
        self.choice = choose_factor(self.packed, self.host is not None, self.is_rough, self.host)
        controls["finish"]["cost"] = self.choice.cost

    def _set_up(self) -> Conditions:
        self.conditions = self.conditions or self.choice.conditions(self.packed, self.host, self.settings.keeps_factors)
        if isinstance(self.conditions, HostConditions) and isinstance(self.backend, CpuBackend):
            self.backend.conditions = self.conditions
        return self.conditions

    def attempt(self, controls: np.ndarray) -> None:
        """Once all unfinished items are waiting for it."""
        items = controls["status"] == RUNNING
        if not items.any() or not controls["finish"]["is_wanted"][items].all():
            return
        if self.is_rough and self.choice.is_sparse:
            self.is_rough, rough = False, self.choice.cost
            self._choose(controls)
            items &= self.choice.cost <= 2 * rough + controls["work"]["spent"] / 10
        plan_finish(controls)
        if items.any():
            conditions = self._set_up()
            is_exact = conditions.finish(items, *self.backend.stored(), controls["finish"]["most_factorisations"])
            if (again := is_exact & (controls["stopping"]["best_error"] > FAR_OFF)).any():
                is_exact = is_exact & ~again | conditions.finish(
                    again, *conditions.point(), controls["finish"]["most_factorisations"]
                )
            if is_exact.any():
                controls["finish"]["is_polished"] |= self.backend.offer(controls, is_exact, *conditions.point())
        close_finish(controls)
