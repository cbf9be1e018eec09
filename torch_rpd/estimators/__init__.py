"""Linear models with scikit-learn's interface, fitted by `solve` to a certified duality gap."""

try:
    import sklearn as _sklearn  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "sklearn":
        raise
    raise ModuleNotFoundError(
        'torch_rpd.estimators needs scikit-learn; install it with: pip install "scikit-learn>=1.9"', name="sklearn"
    ) from None

from .._support import pickles as _pickles
from ._classifier import RPDClassifier
from ._cross_validation import RPDClassifierCV, RPDRegressorCV
from ._path import path
from ._regressor import RPDRegressor

__all__ = ["RPDClassifier", "RPDClassifierCV", "RPDRegressor", "RPDRegressorCV", "path"]

_pickles.publish(__name__)
