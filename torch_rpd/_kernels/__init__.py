"""The back ends, and the choice among them."""

import importlib
import importlib.util
import os

import torch

from .._problem.problem import Saddle
from .._support.checks import check_choice
from ..functions._terms import Family, LogisticDual, PoissonDual
from ..functions._terms.packed import LOGISTIC, describe, has_kernel
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .program import Backend

_MODULES = {"torch": ".plain", "numba": ".cpu", "triton": ".cuda", "verified": ".verified"}
_HAS_TRITON = importlib.util.find_spec("triton") is not None
# Triton reads this once, when it is imported.
_IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


def load(name: str) -> Backend:
    """Imported on first use: numba and Triton take a while."""
    return importlib.import_module(_MODULES[name], __name__)  # type: ignore[return-value]


def check_backend(name: str) -> None:
    check_choice("backend", name, ("auto", "torch", "numba", "triton"))


def is_matrix(A: Operator) -> bool:
    return isinstance(A, (Dense, Sparse))


def is_separable(saddle: Saddle, name: str) -> bool:
    """Whether the back end `name` can give the problem to the solver's and the adjoint's own CPU kernels."""
    (m, n), A = saddle.A.shape, saddle.A
    if name not in ("auto", "numba") or not is_matrix(A) or not saddle.prototype.is_cpu:
        return False
    if type(saddle.h) is Family and type(saddle.J) is Family:
        return True
    h, J = ([type(part) for part, _, _ in term.parts(size)] for term, size in ((saddle.h, n), (saddle.J, m)))
    return all([cls is Family for cls in h]) and all([cls in (Family, LogisticDual, PoissonDual) for cls in J])


def is_tabular(saddle: Saddle) -> bool:
    """Whether the problem can be written as a `Program`: a matrix and built-in functions."""
    m, n = saddle.A.shape
    return is_matrix(saddle.A) and has_kernel(saddle.h, n) and has_kernel(saddle.J, m)


def _triton_obstacle(saddle: Saddle) -> str | None:
    """What the Triton back end needs and does not have here."""
    m, n = saddle.A.shape
    if not _HAS_TRITON:
        return "the triton package, which comes with the CUDA builds of torch for Linux"
    is_nvidia = saddle.prototype.is_cuda and torch.version.hip is None
    if not is_nvidia and not (saddle.prototype.is_cpu and _IS_INTERPRETED):
        return (
            f"tensors on an NVIDIA GPU, got {saddle.device} "
            "(for CPU tensors, start Python with TRITON_INTERPRET=1, which is very slow)"
        )
    if not is_tabular(saddle):
        return "a dense or sparse A, built-in functions and built-in distances"
    h, J = ([piece for piece, _ in describe(term, size) or []] for term, size in ((saddle.h, n), (saddle.J, m)))
    if not all([piece.is_family() for piece in h]):
        return "an h made of Zero, Linear, SquaredL2, L1, Box, Hinge and Pinball"
    if not all([piece.is_family() or (piece.kind == LOGISTIC and not piece.wrappers) for piece in J]):
        return "an f that is Logistic or has a conjugate of the scalar family (docs/cuda.md lists them)"
    if isinstance(saddle.A, Sparse) and torch.are_deterministic_algorithms_enabled():
        return "atomic adds for a sparse A, which torch.use_deterministic_algorithms rules out"
    return None


def choose(name: str, saddle: Saddle) -> str:
    """The back end that `name` stands for on this problem. "verified" is Triton behind a self-check."""
    if name == "torch":
        return name
    if name == "triton":
        if obstacle := _triton_obstacle(saddle):
            raise ValueError(f'backend="triton" needs {obstacle}; use backend="auto"')
        return name
    if name == "auto" and saddle.prototype.is_cuda:
        return "torch" if _triton_obstacle(saddle) else "verified"
    compiled = is_tabular(saddle) and saddle.prototype.is_cpu
    if name == "numba" and not compiled:
        raise ValueError(
            'backend="numba" needs a dense or sparse A on the CPU, built-in functions and built-in distances; '
            'use backend="auto"'
        )
    return "numba" if compiled else "torch"
