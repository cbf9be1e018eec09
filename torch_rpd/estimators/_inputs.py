"""Checks of what an estimator is given. A dense tensor on a device stays there, and all else goes to NumPy or SciPy."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import validate_data
from torch import Tensor

from .._support.checks import require
from .._support.tensors import from_numpy, to_numpy
from ..operators._convert import as_operator
from ..operators._sparse import Sparse

_FORMATS: dict[str, Any] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": (np.float64, np.float32)}


def check_range(name: str, value: Any, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (0 <= float(value) <= most and math.isfinite(value)):
        expected = "finite and at least 0" if most == math.inf else f"between 0 and {most:g}"
        raise ValueError(f"{name} must be {expected}, got {value}")


def checked_device(device: Any, X: Any) -> torch.device:
    """None stands for the device of X."""
    if device is None:
        return X.device if isinstance(X, Tensor) else torch.device("cpu")
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device must be one that torch can use here, got {device!r} ({error})") from None


def on_host(value: Any) -> Any:
    """A dense tensor becomes an array."""
    return to_numpy(value) if isinstance(value, Tensor) else value


def checked_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(on_host(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape {(count,)}, an entry for each row of X, got {weights.shape}")
    require("sample_weight", "at least 0", lambda weight: weight < 0, from_numpy(weights))
    if not weights.any():
        raise ValueError("sample_weight must have a positive entry, got all zero weights")
    return weights


def _as_csr(X: Any) -> Any:
    """With its indices checked and sorted."""
    operator, _ = as_operator("X", X)
    assert isinstance(operator, Sparse)
    return operator.to_scipy()


def _is_host(device: torch.device) -> bool:
    return device.type == "cpu"


def _placed(X: Any, device: torch.device) -> Any:
    """A tensor stays one only if it is dense, and neither it nor `device` is on the CPU. It is then checked."""
    if not isinstance(X, Tensor):
        return X
    if X.is_complex():
        raise TypeError(f"X must be real, got {X.dtype}")
    X = X.detach() if X.dtype == torch.float64 else X.detach().float()
    if X.layout != torch.strided:
        return _as_csr(X)
    if _is_host(device) or _is_host(X.device):
        return to_numpy(X)
    if X.dim() != 2 or not X.numel():
        raise ValueError(f"X must have shape (samples, features), with at least one of each, got {tuple(X.shape)}")
    if not (X.amin().isfinite() & X.amax().isfinite()):
        raise ValueError("X contains NaN or infinity; remove or impute such entries")
    return X.to(device)


def checked_data(model: BaseEstimator, X: Any, y: Any, device: torch.device) -> tuple[Any, np.ndarray]:
    """For a fit. It records the features in `model`, and a sparse X becomes CSR with sorted indices."""
    X, y, multi_output = _placed(X, device), on_host(y), is_regressor(model)
    if not isinstance(X, Tensor):
        X, y = validate_data(model, X, y, multi_output=multi_output, **_FORMATS)
        return _as_csr(X) if sparse.issparse(X) else X, y
    y = validate_data(model, y=y, multi_output=multi_output)
    check_consistent_length(range(len(X)), y)
    return validate_data(model, X, skip_check_array=True), y


def checked_features(model: BaseEstimator, X: Any) -> Any:
    """For a prediction."""
    X = _placed(X, checked_device(None, X))
    return validate_data(model, X, reset=False, skip_check_array=isinstance(X, Tensor), **_FORMATS)
