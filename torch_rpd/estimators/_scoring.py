"""What cross-validation passes to a scorer and a splitter, by scikit-learn's rules."""

import copy
import inspect
import warnings
from typing import Any

import numpy as np
import sklearn
from sklearn.utils.metadata_routing import get_routing_for_object


def requests_of(consumer: Any, method: str) -> dict[str, str | None]:
    """For each argument that it has asked for, the name under which `fit` gets it; None for one that it has refused."""
    if not (sklearn.get_config()["enable_metadata_routing"] and hasattr(consumer, "get_metadata_routing")):
        return {}
    asked = getattr(getattr(get_routing_for_object(consumer), method, None), "requests", {})
    return {name: name if alias is True else alias or None for name, alias in asked.items() if alias is not None}


def _takes(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any([p.kind is p.VAR_KEYWORD for p in parameters.values()])


def routed(requests: dict[str, str | None], given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[key] for name, key in requests.items() if key is not None and given.get(key) is not None}


def scorer_arguments(scorer: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Scores are weighted unless the scorer refuses that."""
    requests = requests_of(scorer, "score")
    if "sample_weight" not in requests and given["sample_weight"] is not None:
        if _takes(getattr(scorer, "_score_func", scorer), "sample_weight"):
            requests["sample_weight"] = "sample_weight"
        else:
            message = "scoring takes no sample_weight, so the fits are weighted but their scores are not"
            warnings.warn(message, UserWarning, stacklevel=3)
    return routed(requests, given)


def with_labels(scorer: Any, classes: np.ndarray | None) -> Any:
    """A metric of probabilities must be told their classes, as a fold may lack some."""
    metric = getattr(scorer, "_score_func", None)
    if classes is None or metric is None or getattr(scorer, "_response_method", "predict") == "predict":
        return scorer
    if "labels" in inspect.signature(metric).parameters:
        scorer = copy.copy(scorer)
        scorer._kwargs = {"labels": classes, **scorer._kwargs}
    return scorer
