"""The implicit gradient through a large fit with a smooth loss. All its work is in backward.

With y = ∇f(Ax), S the Hessian of f and H that of the objective, it solves H·q = x̄ + AᵀS·ȳ on the free entries of x.
The gradients are then those of <ȳ − Aq, ∇f(Ax)> − <q, ∇h(x)> at a fixed x, and of where the other entries are pinned.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.certificate import Certificate
from .._problem.options import Options
from .._problem.packed import pack_problem
from .._problem.problem import Saddle
from .._support.modes import full_precision, is_forward_mode, recording
from .._support.tensors import Value, count_items
from .._torch.fits.backend import fit_data, with_flat_h
from .._torch.fits.blocks import Data
from .._torch.fits.newton import FitNewton
from ..functions._terms import Family
from ..functions._terms.packed import PackedTerm, pack
from ..operators import MatrixProduct
from .attach import attach
from .rule import check_adjoint, check_forward

# A plain matrix with fewer entries, or fewer rows or columns than the second, has a cheap factor and an exact gradient.
_FEWEST_ENTRIES, _LEAST_ORDER = 2**20, 200
# The relative error of the point and of the adjoint, or `tol` if that is less; but this many eps at least.
ACCURACY, _LEAST_EPS = 1e-4, 30


def is_large_fit(saddle: Saddle, options: Options) -> bool:
    """Whether `attach_to_fit` gives the gradient."""
    data = Data.of(saddle.A)
    if data is None or data.shift is not None or type(saddle.h) is not Family or count_items(saddle.batch) != 1:
        return False
    is_large = data.X.values.numel() >= _FEWEST_ENTRIES and min(data.X.shape) >= _LEAST_ORDER
    if not isinstance(saddle.A, MatrixProduct) and (not is_large or options.polish or options.prefers_polish):
        return False
    return bool(data.X.values.numel()) and not is_forward_mode() and fit_data(saddle) is not None


class _Fit(NamedTuple):
    """A problem apart from its values, which are X's and those of the packed h and J."""

    saddle: Saddle
    data: Data
    h: PackedTerm
    J: PackedTerm
    options: Options

    def with_values(self, values: Sequence[Any]) -> Saddle:
        X, cut, prototype = self.data.X.with_values(values[0]), 1 + len(self.h.values), self.saddle.prototype
        h, J = (
            self.h._replace(values=values[1:cut]).term(prototype),
            self.J._replace(values=values[cut:]).term(prototype),
        )
        if type(J) is Family:  # whose equal slopes are recognised by identity
            J = J.rebuilt((J.right, *J.parameters[1:]))
        A = MatrixProduct(X, self.data.columns) if isinstance(self.saddle.A, MatrixProduct) else X
        return self.saddle._replace(A=A, h=h, J=J)


def _surrogate(saddle: Saddle, newton: FitNewton, x_grad: Tensor, y_grad: Tensor | None, tol: float) -> Tensor:
    """A number whose gradient in the problem's tensors is the implicit one."""
    penalty, t = newton.penalty, newton.inverse_steps
    with torch.no_grad():
        goal = penalty.matrix(x_grad) if y_grad is None else penalty.matrix(x_grad) + newton.pulled_back(y_grad)
        q, first, last = newton.solve(goal, tol)
        check_adjoint(torch.tensor((last / first) ** 0.5 if first else 0.0))
        # The prox of h at its fixed point has the derivatives of both the slopes and the places of h's kinks.
        weights = q * (t + newton.curvature)
        if not newton.h.is_quadratic():
            assert newton.is_free is not None
            weights = torch.where(newton.is_free, weights, goal - newton.loss_times(q, newton.blocks))
    x, total = penalty.flat(newton.W), saddle.prototype.new_zeros(())
    if any([tensor.requires_grad for tensor in saddle.h.tensors()]):
        total = (penalty.flat(weights) * saddle.h.resolve(penalty.flat(t * newton.W - newton.z), penalty.flat(t))).sum()
    if any([tensor.requires_grad for tensor in saddle.J.tensors() + saddle.A._tensors()]):
        pull = -saddle.A.forward(penalty.flat(q))
        total = total + ((pull if y_grad is None else pull + y_grad) * saddle.J.maximizer(saddle.A.forward(x))).sum()
    return total


class _AttachToFit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fit: _Fit, x: Tensor, y: Tensor, *values: Value) -> tuple[Tensor, Tensor]:
        ctx.fit, ctx.constants = fit, [None if isinstance(value, Tensor) else value for value in values]
        ctx.save_for_backward(x, *[value if isinstance(value, Tensor) else None for value in values])
        ctx.set_materialize_grads(False)
        return x.clone(), y.clone()

    @staticmethod
    def backward(ctx: Any, x_grad: Tensor | None, y_grad: Tensor | None) -> tuple:  # type: ignore[override]
        fit, (x, *tensors), needs, is_recorded = (
            ctx.fit,
            ctx.saved_tensors,
            ctx.needs_input_grad[3:],
            torch.is_grad_enabled(),
        )
        values = [constant if tensor is None else tensor for tensor, constant in zip(tensors, ctx.constants)]
        tol, eps = min(ACCURACY, fit.options.tol), torch.finfo(x.dtype).eps
        tol, x_grad = max(tol, _LEAST_EPS * eps), torch.zeros_like(x) if x_grad is None else x_grad
        with full_precision(x.device):
            with torch.no_grad():
                fixed = with_flat_h(fit.with_values([v.detach() if isinstance(v, Tensor) else v for v in values]))
                newton = FitNewton(fit.data._replace(X=fit.data.X.with_values(values[0].detach())), fixed, x)
                errors = torch.tensor(newton.refine(tol), dtype=torch.float64).expand(len(Certificate._fields))
                check_forward(fixed, x, x, None, errors)
            with recording():
                # A tensor may be in several places, and each must get its own part of the gradient.
                own = [
                    (v.view_as(v) if is_recorded else v.detach().requires_grad_()) if need else v
                    for v, need in zip(values, needs)
                ]
                saddle, wanted = fit.with_values(own), [v for v, need in zip(own, needs) if need]
                if is_recorded:  # second derivatives take the general way
                    x = newton.penalty.flat(newton.W).reshape(x.shape)
                    x, y = attach(saddle, pack_problem(saddle), (x, fixed.J.maximizer(fixed.A.forward(x))), fit.options)
                    outputs, grads = [x, y], [x_grad, torch.zeros_like(y) if y_grad is None else y_grad]
                else:
                    total = _surrogate(saddle, newton, x_grad, y_grad, tol)
                    outputs, grads = [total], [torch.ones_like(total)]
            found = list(torch.autograd.grad(outputs, wanted, grads, create_graph=is_recorded, materialize_grads=True))
        return None, None, None, *[found.pop(0) if need else None for need in needs]


def attach_to_fit(saddle: Saddle, x: Tensor, y: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    """x and y with the derivatives of the solution, to which backward takes Newton steps if x is not close."""
    (m, n), data = saddle.A.shape, Data.of(saddle.A)
    h, J = pack(saddle.h, n), pack(saddle.J, m)
    assert data is not None and h is not None and J is not None
    return _AttachToFit.apply(_Fit(saddle, data, h, J, options), x, y, data.X.values, *h.values, *J.values)
