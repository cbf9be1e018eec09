"""The back ends, and the choice among them."""

import importlib
import importlib.util
import os

import torch

from .._problem.packed import pack_problem
from .._problem.problem import Saddle
from .._support.checks import check_choice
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


def _triton_obstacle(saddle: Saddle) -> str | None:
    """What the Triton back end needs and does not have here."""
    if not _HAS_TRITON:
        return "the triton package, which comes with the CUDA builds of torch for Linux"
    if not hasattr(importlib.import_module("triton.language"), "tuple"):
        return "a Triton that has tuples, which the one of torch 2.6 has not"
    is_nvidia = saddle.prototype.is_cuda and torch.version.hip is None
    if not is_nvidia and not (saddle.prototype.is_cpu and _IS_INTERPRETED):
        return (
            f"tensors on an NVIDIA GPU, got {saddle.device} "
            "(for CPU tensors, start Python with TRITON_INTERPRET=1, which is very slow)"
        )
    packed = pack_problem(saddle)
    if packed is None:
        return "a dense or sparse A, built-in functions and built-in distances"
    if not packed.h.is_family():
        return "an h made of Zero, Linear, SquaredL2, L1, Box, Hinge and Pinball"
    if not all([piece.is_family() or (piece.kernel == "logistic" and not piece.wrappers) for piece in packed.J.pieces]):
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
    compiled = pack_problem(saddle) is not None and saddle.prototype.is_cpu
    if name == "numba" and not compiled:
        raise ValueError(
            'backend="numba" needs a dense or sparse A on the CPU, built-in functions and built-in distances; '
            'use backend="auto"'
        )
    return "numba" if compiled else "torch"
