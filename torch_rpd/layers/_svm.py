"""A support vector machine as the head of a network."""

from typing import Any

import torch
from torch import Tensor

from .._problem.solution import Solution
from .._support.checks import check_count, require
from .._support.modes import full_precision
from .._support.tensors import compute_dtype, widest_dtype
from ..functions import Hinge, SquaredL2
from ..operators import Operator
from ..operators._dense import Dense
from ._base import Layer, Restated, Start
from ._factors import gram_factor, mapped, solve_triangular
from ._inputs import Inputs, checked_pair, promoted_dtype


def _has_few_wide_rows(A: Dense) -> bool:
    """Whether the Gram matrix costs less than the steps that it shortens."""
    samples, width = A.shape
    return A.values.is_cpu and 0 < samples <= 256 and width >= 4 * samples


class SVMLayer(Layer):
    """argmin ½‖w‖² + Σ weight·max(0, 1 − label·<w, feature>), summed over the samples.

    `features` is (..., samples, d), `labels` is (..., samples), and `weight`, which is LIBLINEAR's C, is a number or
    broadcasts to (..., samples). Without `classes` the labels are ±1 and w is (..., d). With it they are class indices,
    each class is separated from the rest, and w is (..., classes, d), so that `queries @ w.mT` are the logits. For an
    intercept, append a constant feature. The other options are those of `ProjectionLayer`.
    """

    def __init__(self, classes: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.classes = None if classes is None else check_count("classes", classes, least=2)

    def forward(self, features: Tensor, labels: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        """w, (..., d) or (..., classes, d)."""
        return self.solution(features, labels, weight).x

    def solution(
        self,
        features: Tensor,
        labels: Tensor,
        weight: Tensor | float = 1.0,
        *,
        start: Start = None,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """w as x, with a certificate for each class. `start` is an earlier result, or (x, y)."""
        inputs = Inputs()
        A, classes = inputs.operator("features", features), self.classes
        labels = inputs.vector("labels", labels, A.shape[0], "each row of features")
        weight = inputs.weight(weight, (A.shape[0],), "each row of features")
        inputs.batch()
        if classes is None:
            expected = "-1 or +1 (for class indices, 0/1 included, use SVMLayer(classes=...))"
            require("labels", expected, lambda label: (label != 1) & (label != -1), labels)
        else:
            expected = f"class indices 0..{classes - 1}"
            require("labels", expected, lambda k: (k < 0) | (k >= classes) | (k % 1 > 0), labels)
            if A.batch_shape and not isinstance(A, Dense):
                raise TypeError(f"with classes, a batch of features must be a tensor, got {type(features).__name__}")
            # The classes become the last batch dimension.
            indices = torch.arange(classes, device=labels.device).unsqueeze(-1)
            labels = torch.where(labels.unsqueeze(-2) == indices, 1, -1)
            weight = weight.unsqueeze(-2) if isinstance(weight, Tensor) and weight.dim() > 1 else weight

        def run(A: Operator, start: Start) -> Solution:
            if classes is not None and isinstance(A, Dense) and A.batch_shape:
                A = Dense(A.values.unsqueeze(-3))
            problem = inputs.problem(A, Hinge(labels, weight), SquaredL2(), classes)
            return self._run(problem, start, generator)

        if not isinstance(A, Dense) or not _has_few_wide_rows(A):
            return run(A, start)
        # w lies in the span of the samples. The same steps, in an orthonormal basis of it, have short rows.
        dtype = promoted_dtype([A.values, weight] if isinstance(weight, Tensor) and weight.dim() else [A.values])
        with full_precision(A.values.device):
            samples = A.values.to(widest_dtype(A.values))
            L = gram_factor(samples)
            if isinstance(start, (tuple, list)):
                w, y = checked_pair(start, A.shape[1:], A.shape[:1], samples)
                if w is not None:
                    w = solve_triangular((w if classes and w.dim() > 1 else w.unsqueeze(-2)) @ samples.mT, L.mT, True)
                start = w if classes or w is None else w.squeeze(-2), y
            inner = run(Dense(L.to(compute_dtype(dtype))), start)
            x = inner.x.to(samples) if classes else inner.x.to(samples).unsqueeze(-2)
            w = mapped(lambda x: solve_triangular(x, L, False) @ samples, x)
        return Restated(inner, (w if classes else w.squeeze(-2)).to(dtype), inner.y.to(dtype))

    def extra_repr(self) -> str:
        return f"classes={self.classes}, {super().extra_repr()}".rstrip(", ")
