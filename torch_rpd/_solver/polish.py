"""The Newton finish as a stage of a run. The rules pause an item, and it ends here or goes on iterating."""

import numpy as np

from .._cpu.factored.cone_maps import CONES
from .._cpu.newton.batch import HostConditions, plan_splitting
from .._formulas.status import RUNNING
from .._implicit.choice import Choice, choose_factor
from .._problem.options import Options
from .._problem.packed import Packed
from .._rules.finish import FAR_OFF, TRIVIAL_COST, close_finish, plan_finish
from .._torch.newton import TensorConditions
from .backend import Backend
from .cpu import CpuBackend


class Polisher:
    """A compiled finish is handed to the CPU kernels, which take it while the item is still in cache."""

    def __init__(
        self, packed: Packed, backend: Backend, controls: np.ndarray, options: Options, is_factored: bool = False
    ) -> None:
        self.packed, self.backend, self.finish = packed, backend, controls["finish"]
        self.keeps_factors = options.wants_gradient
        self.host = backend.problem if isinstance(backend, CpuBackend) else None
        self.conditions: HostConditions | TensorConditions | None = None
        is_required = bool(options.polish or options.prefers_polish)
        # Along a cone's boundary, a violation that is small beside the largest entry can still move the optimum far.
        has_cones = bool(self.host and self.host.plan.groups) and any([p.kernel in CONES for p in packed.J.pieces])
        self._choose(is_rough=not (is_required or is_factored or has_cones))
        is_required = is_required or (has_cones and self.choice.cost < TRIVIAL_COST)
        if is_required := is_required and self.choice.is_affordable(packed, options.polish):
            self.finish["is_required"] = True
        if self.choice.is_compiled and not self.is_rough and (is_required or self.choice.cost < TRIVIAL_COST):
            self._set_up()

    def _choose(self, is_rough: bool) -> None:
        split = plan_splitting(self.host) if self.host is not None and self.host.plan.groups else None
        self.is_iterative, is_rough = split is not None, is_rough and split is None
        self.choice = (
            Choice(split[0], True, True, split[1]) if split else choose_factor(self.packed, self.host, is_rough)
        )
        self.finish["cost"], self.is_rough = self.choice.cost, is_rough and self.choice.is_sparse

    def _set_up(self) -> None:
        if not self.choice.is_compiled:
            self.conditions = TensorConditions(self.packed, self.choice.is_sparse)
        elif isinstance(self.backend, CpuBackend):
            self.conditions = HostConditions(
                self.backend.problem, self.keeps_factors, self.choice.analysis, self.is_iterative
            )
            self.backend.conditions = self.conditions

    def attempt(self, controls: np.ndarray) -> None:
        """Once all unfinished items are waiting for it."""
        items = controls["status"] == RUNNING
        if not items.any() or not self.finish["is_wanted"][items].all():
            return
        plan_finish(controls)
        if self.is_rough:
            rough = self.choice.cost
            self._choose(is_rough=False)
            plan_finish(controls)
            is_dear = items & (self.choice.cost > 2 * rough + controls["work"]["spent"] / 10)
            passed = controls[is_dear]
            close_finish(passed)
            controls[is_dear], items = passed, items & ~is_dear
        if items.any() and self.conditions is None:
            self._set_up()
        if items.any() and isinstance(conditions := self.conditions, TensorConditions):
            most = self.finish["most_factorisations"]
            is_exact = conditions.finish(items, *self.backend.stored(), most)
            if (again := is_exact & (controls["stopping"]["best_error"] > FAR_OFF)).any():
                is_exact = is_exact & ~again | conditions.finish(again, *conditions.point(), most)
            if is_exact.any():
                self.finish["is_polished"] |= self.backend.offer(controls, is_exact, *conditions.point())
            close_finish(controls)
