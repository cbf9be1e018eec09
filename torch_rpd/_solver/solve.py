"""The public solver."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._implicit.attach import attach, check_transformable, wants_gradient
from .._implicit.fits import attach_to_fit, is_large_fit
from .._problem.callbacks import Callback
from .._problem.devices import lowered_and_checked
from .._problem.options import Options, checked_options
from .._problem.packed import Packed, pack_with_quadratic
from .._problem.problem import Problem, Saddle, check_problem
from .._problem.solution import DEFAULT_TOL, Solution, starting_point, warn_of_nan_items
from .._support.checks import check_choice
from .._support.modes import eagerly, full_precision, is_transformed, is_untraceable, outside_the_graph
from .._support.sampling import check_generator, draw_seed
from .._support.tensors import as_dtype
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._base import Schedule, check_schedule
from .custom_op import run_as_one_operation
from .fit_gradient import solve_fit
from .operator_form import operator_form
from .reports import Watcher, warn_of_failures
from .routes import solve_lowered
from .scheduled import follow

# By default an item may take as many epochs as visit this many entries of A, within these limits.
_DEFAULT_WORK, _FEWEST_EPOCHS, _MOST_EPOCHS = 2e10, 5_000, 2_000_000
_MOST_EPOCHS_IN_TORCH = 50_000


def solve(
    problem: Problem,
    *,
    tol: float = DEFAULT_TOL,
    max_epochs: int | None = None,
    max_time: float | None = None,
    schedule: Schedule | None = None,
    start: Any = None,
    generator: torch.Generator | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    backend: str = "auto",
    polish: bool | None = None,
) -> Solution:
    """Run each batch item until its relative duality gap and residuals are at most `tol`.

    An item that ends otherwise has its reason in `status` and gives an `AccuracyWarning`. `max_epochs` defaults to
    between 5,000 for large problems and 2,000,000 for tiny ones; `max_time` is in seconds. `schedule` takes the first
    epochs, and its result is kept only for the items whose error it lowered. `start` is a `Solution` or a pair (x, y).
    Without a `generator` the result is deterministic. `callback` gets a `Progress` at each check, and `progress` shows
    a bar. If an input requires a gradient, x and y are differentiable, implicitly.

    `polish` is the Newton finish, which makes x and y exact to rounding: True, False, or None to take it where it
    costs little beside the epochs.
    """
    check_problem(problem)
    check_choice("progress", progress, (True, False))
    _kernels.check_backend(backend)
    options = checked_options(tol, max_epochs, max_time, polish, backend)
    if backend == "numba" and problem._blocks is not None:
        options = options._replace(has_fixed_blocks=True)
    arguments = problem, options, start, generator, schedule, callback, progress
    return eagerly(lambda: run_solver(*arguments)) if is_untraceable() else run_solver(*arguments)


def run_solver(
    problem: Problem,
    options: Options,
    start: Any = None,
    generator: torch.Generator | None = None,
    schedule: Schedule | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    warns: bool = True,
) -> Solution:
    """`solve`, with checked options. An infinite `max_epochs` stands for the default.

    Unless it `warns`, the caller must report the failures. A filter of warnings would not be safe among threads.
    """
    check_generator(generator)
    given = lowered_and_checked(problem, start)
    is_compiling = torch.compiler.is_compiling()
    (tol, backend, epochs) = options[:3]
    saddle, is_opaque = operator_form(problem, given, options), is_compiling or is_transformed()
    packed = pack_with_quadratic(saddle)
    if is_compiling and packed is None:
        others = start, generator, schedule, callback, progress, warns
        return outside_the_graph(lambda: run_solver(problem, options, *others))
    if backend != "auto" and not (backend == "numba" and packed is not None and saddle.prototype.is_cpu):
        _kernels.choose(backend, saddle)
    if saddle.has_nan:
        warn_of_nan_items(saddle, stacklevel=4)
    if packed is None:
        check_transformable(saddle, "solve")
    watcher = Watcher(saddle, callback, progress, tol) if callback is not None or progress else None
    if is_opaque and watcher is not None:
        raise ValueError("callback and progress cannot be used under torch.compile or torch.func; leave them out")
    ends_stalls, is_warm = epochs == math.inf, start is not None
    epochs, spent = _default_epochs(saddle, packed, options) if epochs == math.inf else int(epochs), 0
    if schedule is not None:
        check_schedule(schedule)
        spent = min(schedule._horizon(), epochs - 1)
        # Factored steps end near enough for the finish, and the solver drops such a hint where it is of no use.
        is_warm |= spent > 0 and schedule._metric == "factored"
    has_gradient = wants_gradient(saddle, packed)
    is_fit = has_gradient and not is_opaque and is_large_fit(saddle, options)
    flags = has_gradient and not is_fit, is_warm, is_warm, ends_stalls, options.prefers_factor
    options = Options(tol, backend, float(epochs - spent), *options[3:7], *flags)
    seed: Any = draw_seed(generator, False) if generator is not None or is_opaque or spent else 0
    with full_precision(saddle.prototype.device):
        with torch.set_grad_enabled(False):
            point = None if start is None else _completed(saddle, *starting_point(saddle, start))
            if schedule is not None and spent:
                unrolling_backend = backend if given is saddle else "auto"
                point = follow(schedule, spent, problem, given, point, seed, unrolling_backend, watcher)
                point = as_dtype(point[0], saddle.dtype), as_dtype(point[1], saddle.dtype)
            if is_opaque and packed is not None:
                outcome, settled = run_as_one_operation(packed, point, options, seed)
            else:
                try:
                    is_watched = callback is not None
                    run = solve_fit if is_fit else solve_lowered
                    outcome, settled = run(saddle, packed, point, options, int(seed), watcher, is_watched)
                finally:
                    if watcher is not None:
                        watcher.close()
                if warns and not outcome.has_converged:
                    warn_of_failures(saddle, outcome, tol)
        exact = (x, y) = outcome[:2]
        if is_fit:
            x, y = attach_to_fit(saddle, x, y, options)
        elif options.wants_gradient:
            exact = (x, y) = attach(saddle, packed, settled, options)
            if settled is not outcome:  # the caller's point is a coarser one, with the same derivatives
                x, y = (v + (own - own.detach()) for v, own in zip(outcome[:2], exact))
    verdict = outcome.verdict._replace(epochs=outcome.verdict.epochs + spent) if spent else outcome.verdict
    return Solution(saddle, x, y, verdict=verdict, exact=None if settled is outcome else exact)


def _default_epochs(saddle: Saddle, packed: Packed | None, options: Options) -> int:
    (m, n), A = saddle.A.shape, saddle.A if packed is None else packed.A
    entries = A.shape[1] * m if isinstance(A, Dense) else A.values.shape[-1] if isinstance(A, Sparse) else 0
    is_compiled = packed is not None and saddle.prototype.is_cpu and options.allows_kernels()
    most = _MOST_EPOCHS if is_compiled else _MOST_EPOCHS_IN_TORCH
    return int(min(max(_DEFAULT_WORK / (entries + 20 * (m + n)), _FEWEST_EPOCHS), most))


def _completed(saddle: Saddle, x: Tensor | None, y: Tensor | None) -> tuple[Tensor, Tensor] | None:
    if x is None and y is None:
        return None
    if x is not None and y is not None:
        return x, y
    x_cold, y_cold = saddle.cold_start()
    return x_cold if x is None else x, y_cold if y is None else y
