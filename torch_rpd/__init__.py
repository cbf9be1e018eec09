"""A differentiable convex optimization layer for PyTorch, by the randomized primal-dual method."""

import importlib as _importlib
import typing as _typing

from . import admm, distributed, functions, gaps, layers, losses, operators, schedules
from ._problem.callbacks import Progress, TensorBoardLogger
from ._problem.problem import Problem
from ._problem.solution import Solution
from ._solver import solve
from ._support import pickles as _pickles
from ._support.checks import AccuracyWarning
from ._unrolled.bound import error_bound
from ._unrolled.layer import RPDLayer
from ._unrolled.training import train_schedule

__all__ = [
    "AccuracyWarning",
    "Problem",
    "Progress",
    "RPDLayer",
    "Solution",
    "TensorBoardLogger",
    "admm",
    "distributed",
    "error_bound",
    "functions",
    "gaps",
    "layers",
    "losses",
    "operators",
    "schedules",
    "solve",
    "train_schedule",
]

_pickles.publish(__name__)


if _typing.TYPE_CHECKING:
    from . import cvxpy as cvxpy
    from . import estimators as estimators
else:

    def __getattr__(name: str) -> object:
        # CVXPY and scikit-learn are extras, and slow to import.
        if name in ("cvxpy", "estimators"):
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
