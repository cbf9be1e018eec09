"""What the two routes to an implicit gradient share: one call's settings, and the warnings."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._cpu.newton.batch import HostConditions
from .._cpu.plan import HostProblem
from .._formulas.certificate import Certificate
from .._formulas.limits import TRUSTED
from .._problem.measure import certify
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._support.checks import AccuracyWarning
from .._support.tensors import Value
from .._torch.linearised import Factoring
from .._torch.newton import TensorConditions
from .choice import Choice, choose_factor
from .sliced import Sliced
from .small import SmallSolution

# Factorisations for a finish in backward, which begins at or near a solution.
MOST_FACTORISATIONS = 20


@dataclasses.dataclass
class Rule:
    """One call's settings. A problem with a user's code is kept whole, and a packed one is rebuilt from its values."""

    source: Packed | Saddle
    options: Options
    is_trusted: bool = False  # the solution is known to be accurate
    conditions: HostConditions | TensorConditions | None = None  # the finish's, if it has polished every item
    solved: Sliced | SmallSolution | None = None  # of the items that matrix products or the active set kernel solved
    choice: Choice | None = None
    factoring: Factoring | None = None
    is_twice_differentiated: bool = False

    def packed(self, values: Sequence[Value]) -> Packed:
        assert isinstance(self.source, Packed)
        return self.source.with_values(values)

    def saddle(self, values: Sequence[Value]) -> Saddle:
        return self.source if isinstance(self.source, Saddle) else self.packed(values).saddle()

    def choose(self, values: Sequence[Value], host: HostProblem | None = None, is_rough: bool = False) -> Choice | None:
        """The factor for the gradient, if it is to have one."""
        if isinstance(self.source, Saddle) or self.options.polish is False:
            return None
        choice = choose_factor(packed := self.packed(values), host, is_rough)
        return choice if choice.is_affordable(packed, self.conditions is not None or self.options.polish) else None


def _warn(errors: Tensor, what: str, cure: str) -> None:
    doubtful = ~(errors <= TRUSTED)
    if doubtful.any():
        where = f" in batch items {doubtful.nonzero().squeeze(-1).tolist()[:10]}" if doubtful.dim() else ""
        worst = errors[doubtful].max().clamp(max=1.0)
        message = f"the implicit gradient cannot be trusted{where}: {what} {worst:.1e}. {cure}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def check_forward(saddle: Saddle, x: Tensor, y: Tensor, usable: Tensor | None, certificate: Tensor | None) -> None:
    if certificate is not None and not (certificate[..., 3:] > TRUSTED).any():
        return
    found = certify(saddle, x, y) if certificate is None else Certificate(*certificate.unbind(-1))
    cure = 'Use polish=True, a smaller tol or more epochs, or backward="unrolled"'
    errors = found.error() if usable is None else torch.where(usable, found.error(), 0.0)
    _warn(errors, "the solution, or its active set, has a relative error of", cure)


def check_adjoint(errors: Tensor) -> None:
    cure = "The solution is probably not unique, or the problem is ill-conditioned; add a small SquaredL2 to h"
    _warn(errors, "its linear system is solved only to a relative error of", cure)


def save_values(ctx: Any, values: Sequence[Any]) -> None:
    ctx.constants = [None if isinstance(value, Tensor) else value for value in values]
    ctx.save_for_backward(*[value if isinstance(value, Tensor) else None for value in values])


def saved_values(ctx: Any) -> list[Any]:
    return [constant if tensor is None else tensor for tensor, constant in zip(ctx.saved_tensors, ctx.constants)]
