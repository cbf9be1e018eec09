"""What the tests must leave out, or ask for in other words, on the oldest supported versions."""

import importlib.util

import pytest
import sklearn

from torch_rpd._support.internals import IS_RECENT

needs_recent_torch = pytest.mark.skipif(not IS_RECENT, reason="it needs torch 2.13")
HAS_RECENT_TRITON = bool(importlib.util.find_spec("triton") and importlib.util.find_spec("triton.knobs"))
_SKLEARN = tuple(map(int, sklearn.__version__.split(".")[:2]))


def alpha_count(count):
    return {"alphas": count} if _SKLEARN >= (1, 9) else {"n_alphas": count}


def logistic_penalty(l1_ratio):
    return {"l1_ratio": l1_ratio} | ({} if _SKLEARN >= (1, 8) else {"penalty": "elasticnet"})
