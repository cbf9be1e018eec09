"""The contenders, each as ladders of settings that run from fast to accurate.

What depends only on a problem's structure is built once and not timed. All that depends on its numbers is timed.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .layer_forms import QP, Form, Matrix
from .layer_workloads import Function, Workload

TOLERANCES = [10.0**-power for power in range(3, 11)]
EPOCHS = [10, 15, 20, 25, 30, 40, 50, 70, 100, 150, 200, 300, 500, 1000, 2000, 5000]
# Beyond this many variables the dense factors of an active-set method take minutes.
_MOST_DENSE_VARIABLES = 1000

Solver = Callable[[QP], Tensor]


class Setting(NamedTuple):
    label: str
    dtype: torch.dtype
    build: Callable[[], Function]
    compiles: bool = False


Ladders = Iterator[list[Setting]]


def _label(*parts: Any) -> str:
    return ", ".join(str(part).removeprefix("torch.") for part in parts if part)


def _ours(option: str, values: list[Any], work: Workload, device: torch.device, **fixed: str) -> Ladders:
    for dtype in (torch.float32, torch.float64):
        usable = [value for value in values if value >= 5 * torch.finfo(dtype).eps]
        yield [
            Setting(
                _label(f"{option}={value:g}", dtype),
                dtype,
                functools.partial(work.ours, **{option: value}, **fixed),
                value == values[0],
            )
            for value in usable
        ]


def _stated(work: Workload, form: Form) -> QP:
    return form(*[v.double() for v in work.inputs])


def _ladder(
    work: Workload, name: str, make: Callable[[QP, float], Solver], label: str, values: list[Any], dtype: torch.dtype
) -> list[Setting]:
    """The settings `make(structure, value)` on the form `name`."""
    form = work.forms[name]

    def build(value: float) -> Function:
        solver = make(_stated(work, form), value)

        def function(*inputs: Tensor) -> Tensor:
            qp = form(*inputs)
            return qp.answer(solver(qp))

        return function

    return [Setting(_label(label.format(v), name, dtype), dtype, functools.partial(build, v)) for v in values]


def _batched(qp: QP, matrix: Matrix) -> Tensor:
    return matrix.dense().to(qp.q).expand(len(qp.q), -1, -1)


def moreau_instance(method: str, device: torch.device, structure: QP, tol: float) -> Any:
    import moreau
    import moreau.torch

    (m, n), batch, patterns = structure.G.pattern.shape, len(structure.q), (structure.Q.pattern, structure.G.pattern)
    # Its default limit of 200 iterations leaves large problems unsolved.
    options: dict[str, Any] = {"solver": method, "batch_size": batch, "max_iter": 10_000}
    if method == "ipm":
        options["ipm_settings"] = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    else:
        options["active_set_settings"] = moreau.ActiveSetSettings(primal_tol=tol)
    return moreau.torch.Solver(
        n,
        m,
        *[torch.from_numpy(part).long() for pattern in patterns for part in (pattern.indptr, pattern.indices)],
        cones=moreau.Cones(num_zero_cones=structure.equalities, num_nonneg_cones=m - structure.equalities),
        settings=moreau.Settings(device=device.type if method == "ipm" else "cpu", **options),
    )


def moreau_solve(solver: Any, qp: QP) -> Tensor:
    Q, G, batch = qp.Q.values.to(qp.q), qp.G.values.to(qp.q), len(qp.q)
    if Q.dim() != G.dim():
        Q, G = Q.expand(batch, -1), G.expand(batch, -1)
    found = solver.solve(Q, G, qp.q, qp.h)
    return (found.z if qp.by_multipliers else found.x).reshape(batch, -1)


def moreau_solver(method: str, device: torch.device, structure: QP, tol: float) -> Solver:
    return functools.partial(moreau_solve, moreau_instance(method, device, structure, tol))


def _moreau(work: Workload, device: torch.device) -> Ladders:
    for method, tolerances in (("active_set", [1e-4, 1e-6]), ("ipm", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])):
        for name, form in work.forms.items():
            if method == "ipm" or _stated(work, form).q.shape[-1] <= _MOST_DENSE_VARIABLES:
                make = functools.partial(moreau_solver, method, device)
                yield _ladder(work, name, make, method + ", tol={:g}", tolerances, torch.float64)


def _proxsuite(work: Workload, device: torch.device) -> Ladders:
    from proxsuite.torch.qplayer import QPFunction

    def make(parallel: bool, structure: QP, eps: float) -> Solver:
        layer = QPFunction(eps=eps, eps_backward=max(eps, 1e-6), omp_parallel=parallel)

        def solve(qp: QP) -> Tensor:
            Q, q, G, h = (v.cpu() for v in (_batched(qp, qp.Q), qp.q, _batched(qp, qp.G), qp.h))
            x, _, y = layer(Q, q, q.new_empty(0), q.new_empty(0), G, torch.full_like(h, -1e20), h)
            return (y if qp.by_multipliers else x).to(qp.q)

        return solve

    # Its parallel mode takes half the cores.
    for parallel in [True, False] if torch.get_num_threads() > 3 else [False]:
        for name in work.forms:
            label = "eps={:g}" + (", parallel" if parallel else "")
            yield _ladder(work, name, functools.partial(make, parallel), label, TOLERANCES, torch.float64)


def _qpth(work: Workload, device: torch.device) -> Ladders:
    from qpth.qp import QPFunction

    def make(structure: QP, iterations: float) -> Solver:
        layer = QPFunction(verbose=-1, maxIter=iterations, check_Q_spd=False)
        # Expanded, because qpth would average a shared tensor's gradient.
        return lambda qp: layer(_batched(qp, qp.Q), qp.q, _batched(qp, qp.G), qp.h, *[qp.q.new_empty(0)] * 2)

    for dtype in (torch.float64, torch.float32):
        for name, form in work.forms.items():
            if not _stated(work, form).by_multipliers:
                yield _ladder(work, name, make, "maxIter={}", [8, 10, 12, 15, 20], dtype)


def _cvxpy_solver(structure: QP, eps: float) -> Solver:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    m, n = structure.G.pattern.shape
    x, q, h = cp.Variable(n), cp.Parameter(n), cp.Parameter(m)
    # A constant Q is diagonal in every workload.
    F = structure.Q.pattern.sqrt() if structure.Q.is_constant else cp.Parameter((n, n))
    F = F[F.diagonal() > 0] if structure.Q.is_constant else F
    G = structure.G.pattern if structure.G.is_constant else cp.Parameter((m, n))
    constraint = G @ x <= h
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 + q @ x), [constraint]),
        [v for v in (q, h, F, G) if isinstance(v, cp.Parameter)],
        [constraint.dual_variables[0] if structure.by_multipliers else x],
        solver_args={"eps": eps},
    )

    def solve(qp: QP) -> Tensor:
        factor = [] if qp.Q.is_constant else [torch.linalg.cholesky(qp.Q.dense()).mT]
        return layer(qp.q, qp.h, *factor, *([] if qp.G.is_constant else [qp.G.dense()]))[0]

    return solve


def _cvxpylayers(work: Workload, device: torch.device) -> Ladders:
    for name in work.forms:
        yield _ladder(work, name, _cvxpy_solver, "eps={:g}", [1e-4, 1e-5, 1e-6, 1e-8], torch.float64)


Contender = Callable[[Workload, torch.device], Ladders]
OURS: dict[str, Contender] = {
    "implicit": functools.partial(_ours, "tol", TOLERANCES),
    "unrolled": functools.partial(_ours, "epochs", EPOCHS),
    "adaptive": functools.partial(_ours, "epochs", EPOCHS, sampling="adaptive"),
}
PEERS: dict[str, Contender] = {"moreau": _moreau, "proxsuite": _proxsuite, "qpth": _qpth, "cvxpylayers": _cvxpylayers}


def plain_projection(c: Tensor, G: Tensor, h: Tensor, epochs: int) -> Tensor:
    """The steps of `ProjectionLayer(epochs=epochs)`, in another random order, as a plain loop under autograd."""
    rows, bounds, p = G.unbind(-2), h.unbind(-1), G.shape[-2]
    norms, y = G.square().sum(-1).unbind(-1), [torch.zeros_like(bound) for bound in bounds]
    x, x_bar, z = c, c, torch.zeros_like(c)
    for _ in range(epochs):
        for i in torch.randperm(p).tolist():
            updated = (y[i] + ((rows[i] * x_bar).sum(-1) - bounds[i]) / norms[i]).clamp(min=0)
            z, y[i] = z + rows[i] * (updated - y[i]).unsqueeze(-1), updated
            following = (p * x + c - z) / (p + 1)
            x, x_bar = following, following + p * (following - x)
    return x
