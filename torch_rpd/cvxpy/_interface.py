"""The hook that cvxpylayers calls."""

import threading
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from cvxpy.constraints import PowConeND
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpylayers.interfaces import SolverInterface
from torch import Tensor

from .._formulas.status import Status
from .._implicit.barrier import barrier_point, check_smoothing
from .._problem.options import checked_options
from .._solver.solve import run_solver
from .._support.checks import AccuracyWarning, check_choice, check_count, check_positive
from .._support.modes import outside_the_graph
from .._support.tensors import upload
from ._program import ConeProgram

# What `set_params` learns of a call, for the solve that follows it in the same thread.
_call = threading.local()


class _Format(SCS):
    """Asks CVXPY for SCS's cones, whose order cvxpylayers assumes. SCS itself would refuse a problem without rows."""

    REQUIRES_CONSTR = False

    def name(self) -> str:
        return "TORCH_RPD"


class _Settings(NamedTuple):
    tol: float
    max_epochs: int | None
    max_time: float | None
    polish: bool | None
    warm_start: bool
    smoothing: float = 0.0

    def updated(self, solver_args: dict[str, Any]) -> "_Settings":
        if unknown := sorted(solver_args.keys() - set(self._fields)):
            raise ValueError(f"solver_args has {unknown}, but RPDSolver takes only {', '.join(self._fields)}")
        settings = self._replace(**solver_args)
        check_positive("tol", settings.tol)
        if settings.max_epochs is not None:
            check_count("max_epochs", settings.max_epochs)
        if settings.max_time is not None:
            check_positive("max_time", settings.max_time)
        check_choice("polish", settings.polish, (True, False, None))
        check_choice("warm_start", settings.warm_start, (True, False))
        return settings._replace(smoothing=check_smoothing(settings.smoothing))


class _Saved(NamedTuple):
    """x and y, which with smoothing are the barrier problem's, have a graph that begins at q and the shift.

    `is_solved` is (batch,), or None if all are.
    """

    program: ConeProgram
    x: Tensor
    y: Tensor
    q: Tensor
    shift: Tensor
    is_solved: Tensor | None
    P_entries: int | None
    Ab_entries: int


class RPDSolver(SolverInterface):
    """Solves a `CvxpyLayer`'s problems by `solve`, in float64, and differentiates them implicitly.

    `tol`, `max_epochs`, `max_time` and `polish` are as in the ready-made layers. With `warm_start`, a call begins at
    the layer's last solution, if the batch has the same size. A call's `solver_args` may override any of these.
    With `smoothing` μ > 0 the outputs stay exact, and have the gradient of the cone program with the barrier
    −μ·log(slack) for each inequality and −μ/2·log(t² − ‖u‖²) for each second-order cone.
    An item that fails gives an `AccuracyWarning`, and leaves the others as they are.
    """

    supports_quad_obj = True

    def __init__(
        self,
        tol: float = 1e-6,
        *,
        max_epochs: int | None = None,
        max_time: float | None = None,
        polish: bool | None = None,
        warm_start: bool = False,
        smoothing: float = 0,
    ) -> None:
        self._settings = _Settings(tol, max_epochs, max_time, polish, warm_start, smoothing).updated({})
        # One solver may serve several layers. Each is known by the `dims` that it passes, and has its last solution.
        self._programs: dict[Any, ConeProgram] = {}
        self._starts: dict[Any, tuple[Tensor, Tensor]] = {}

    @property
    def canon_solver_name(self) -> Any:
        """cvxpylayers hands this to `get_problem_data`, which takes an instance in place of a name."""
        return _Format()

    def setup(self, ctx: Any) -> None:
        cones = [c for c in (ctx.problem.constraints if ctx.problem else ()) if isinstance(c, PowConeND)]
        if {v.id for v in ctx.variables or ()} & {v.id for cone in cones for v in cone.dual_variables}:
            raise ValueError(
                "cvxpylayers recovers a wrong dual for a PowConeND; leave it out of variables, or use PowCone3D"
            )
        self._programs[ctx.cone_dims] = ConeProgram(ctx)

    def set_params(self, params: list) -> None:
        # On the CPU, the data arrive in float64 whatever the parameters' dtype.
        _call.is_float32 = all([param.dtype != np.float64 for param in params])

    def solve_torch_batch(
        self, P: Tensor | None, q: Tensor, A: Tensor, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, _Saved | None]:
        # Backward goes through the graph that this records, and a compiled one could be used only once.
        return outside_the_graph(self._solve, P, q, A, dims, solver_args, needs_grad)

    @torch.inference_mode(False)  # the finish in torch takes its Jacobians by autograd
    def _solve(
        self, P: Tensor | None, q: Tensor, A: Tensor, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, _Saved | None]:
        program, settings = self._programs[dims], self._settings.updated(solver_args)
        if settings.smoothing:
            _check_cones(dims)
        dtype = torch.float32 if vars(_call).pop("is_float32", False) else q.dtype
        wide = torch.float32 if q.device.type == "mps" else torch.float64
        P, q, Ab = None if P is None else P.detach().to(wide), q.detach()[:, :-1].to(wide), A.detach().to(wide)
        is_valid = program.is_valid(P, q, Ab)
        if is_valid is not None:
            items = _stand_ins(is_valid)
            P, q, Ab = None if P is None else P[items], q[items], Ab[items]
        start = self._starts.get(dims) if settings.warm_start else None
        start = start if start is not None and len(start[0]) == len(q) else None
        with torch.set_grad_enabled(needs_grad):
            q = q.clone(memory_format=torch.contiguous_format).requires_grad_(needs_grad)
            shift = program.shift(Ab).requires_grad_(needs_grad)
            options = checked_options(settings.tol, settings.max_epochs, settings.max_time, settings.polish)
            problem = program.problem(P, q, Ab, shift)
            solution = run_solver(problem, options._replace(prefers_polish=True), start)
            is_smoothed = settings.smoothing and needs_grad
            point = barrier_point(problem, solution, settings.smoothing) if is_smoothed else (solution.x, solution.y)
        status, is_solved = solution._codes(), is_valid
        if (has_failed := (status >= Status.INFEASIBLE.value) & (status <= Status.NUMERICAL_FAILURE.value)).any():
            is_solved = ~has_failed if is_valid is None else is_valid & ~has_failed
        x, y = solution.x.detach(), solution.y.detach()
        self._starts[dims] = _masked(is_solved, x), _masked(is_solved, y)
        # CVXPY's multipliers are in the dual cone, and ours in the polar.
        primal, dual = (
            _masked(is_valid, v, torch.nan).to(dtype) for v in (x.clone(), -y[:, upload(program.places, y.device)])
        )
        entries = None if P is None else P.shape[-1], Ab.shape[-1]
        saved = _Saved(program, *point, q, shift, is_solved, *entries) if needs_grad else None
        return primal, dual, saved

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: _Saved
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        program, x, y, q, shift, is_solved, P_entries, Ab_entries = saved_state
        grads = [_masked(is_solved, v.to(x.dtype)) for v in (dprimal, -ddual[:, upload(program.rows, y.device)])]
        # The caller may keep its own graph, to go through it again.
        found = torch.autograd.grad((x, y), (q, shift), grads, retain_graph=True, materialize_grads=True)
        x, y, q_grad, shift_grad = (_masked(is_solved, v.detach()) for v in (x, y, *found))
        P_grad, Ab_grad = None if P_entries is None else x.new_zeros(len(x), P_entries), x.new_zeros(len(x), Ab_entries)
        program.gradients(x, y, q_grad, shift_grad, P_grad, Ab_grad)
        return P_grad, torch.nn.functional.pad(q_grad, (0, 1)), Ab_grad  # q's last entry is the objective's constant

    def __repr__(self) -> str:
        return f"RPDSolver({', '.join(f'{name}={value}' for name, value in self._settings._asdict().items())})"


def _check_cones(dims: Any) -> None:
    others = {"exponential": dims.exp, "power": len(dims.p3d), "semidefinite": len(dims.psd)}
    if found := [name for name, count in others.items() if count]:
        raise ValueError(
            f"smoothing takes only linear constraints and second-order cones, but this problem has "
            f"{' and '.join(found)} cones; use smoothing=0"
        )


def _masked(is_kept: Tensor | None, v: Tensor, other: float = 0.0) -> Tensor:
    return v if is_kept is None else torch.where(is_kept.unsqueeze(-1), v, other)


def _stand_ins(is_valid: Tensor) -> Tensor:
    """For each item, the one whose problem it solves: itself, or a valid one. So all keep their place in the batch."""
    cure = "Remove or impute them; in a geometric program, the parameters must be positive"
    if not is_valid.any():
        raise ValueError(f"the parameters put NaN or infinity into the problem. {cure}")
    items = (~is_valid).nonzero().squeeze(-1).tolist()[:10]
    message = f"the parameters have NaN or infinity in batch items {items}; their results are NaN. {cure}"
    warnings.warn(message, AccuracyWarning, stacklevel=3)
    return torch.where(is_valid, torch.arange(len(is_valid), device=is_valid.device), is_valid.int().argmax())
