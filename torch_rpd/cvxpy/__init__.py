"""A solver for cvxpylayers: `CvxpyLayer(problem, parameters, variables, solver=RPDSolver())`."""

try:
    from cvxpylayers.interfaces import SolverInterface as _SolverInterface  # noqa: F401
except ImportError as error:
    if (error.name or "").partition(".")[0] not in ("cvxpy", "cvxpylayers"):
        raise
    raise ModuleNotFoundError(
        'torch_rpd.cvxpy needs cvxpy and cvxpylayers; install them with: pip install "cvxpy>=1.9" "cvxpylayers>=1.2"',
        name=error.name,
    ) from None

from .._support import pickles as _pickles
from ._interface import RPDSolver

__all__ = ["RPDSolver"]

_pickles.publish(__name__)
