"""The application benchmark's reference is exact, knows where there is no derivative, and exposes wrong answers."""

import warnings

import numpy as np
import pytest
import torch

from experiments.benchmarks import application_exact as exact
from experiments.benchmarks.application_problems import APPS, QP
from experiments.benchmarks.applications import Layer, application, judge
from torch_rpd import AccuracyWarning


def first_items(name, count):
    qp, names = application(name, 0, torch.float64)
    dims = exact.DIMS.values()
    return QP(*[v if v is None or v.dim() == own else v[:count] for v, own in zip(qp, dims)]), names


def points(qp):
    return torch.from_numpy(np.stack([exact.solve(item)[0] for item in exact.items(qp)]))


def one_sided(qp, name, incoming):
    """A random direction for an input, and each item's difference quotients of <incoming, x> to both sides."""
    given = getattr(qp, name)
    direction = torch.from_numpy(np.random.default_rng(2).normal(size=given.shape))
    step, x = 1e-7 * (given.abs().mean().item() or 1), points(qp)
    moved = [(points(qp._replace(**{name: given + own * direction})) - x) / own for own in (step, -step)]
    return direction, *[(v * incoming).sum(1) for v in moved]


@pytest.mark.parametrize("row", [row for row in APPS if row not in ("mpc_sparse_50", "shortest_path_0.01")])
def test_a_gradient_is_given_exactly_where_the_one_sided_derivatives_agree(row):
    qp, names = first_items(row, 8 if row == "sudoku_true" else 2)
    reference = exact.reference(qp, names)
    for name, gradient in reference.gradients.items():
        direction, right, left = one_sided(qp, name, reference.incoming)
        if gradient.dim() == exact.DIMS[name]:
            gradient, direction, right, left = gradient[None], direction[None], right.sum()[None], left.sum()[None]
        slope = (gradient * direction).flatten(1).sum(1)
        exists = slope.isfinite()
        assert torch.equal(exists, torch.isclose(right, left, rtol=1e-3, atol=1e-4))
        torch.testing.assert_close(slope[exists], (right + left)[exists] / 2, rtol=1e-5, atol=1e-5)
        assert exists.any() and exists.all() == (row != "sudoku_true")


def test_a_repeated_row_leaves_a_derivative_in_q_but_none_in_its_bound():
    eye = torch.eye(3, dtype=torch.float64)
    qp = QP(eye, -torch.ones_like(eye[:1]), eye[[0, 0, 1]], torch.zeros_like(eye[:1]))
    x, incoming, gradients = exact.reference(qp, "qh")
    torch.testing.assert_close(x, eye[2:])
    torch.testing.assert_close(gradients["q"], -incoming * eye[2])
    assert gradients["h"][0].isnan().tolist() == [True, True, False]


def test_the_active_set_method_corrects_a_wrong_guess(monkeypatch):
    qp, _ = first_items("battery", 3)
    expected = points(qp)
    monkeypatch.setattr(exact, "_clarabel_rows", lambda item: item.is_equality)
    torch.testing.assert_close(points(qp), expected, rtol=0, atol=1e-11)


def test_a_wrong_item_counts_as_silent_unless_it_is_flagged(tmp_path):
    eye = torch.eye(2, dtype=torch.float64)
    qp = QP(eye, -torch.arange(1.0, 9.0).double().reshape(4, 2), eye, torch.full((2,), 5.5).double())
    exact.cached_reference(qp, "q", tmp_path)
    reference, off = exact.cached_reference(qp, "q", tmp_path), torch.tensor([[1.1], [1], [1], [1]])

    def right(qp):
        return (-qp.q).minimum(qp.h)

    def warning(qp):
        warnings.warn("not accurate", AccuracyWarning, stacklevel=1)
        return off * right(qp)

    assert judge(Layer(right), qp, "q", reference).meets(torch.float64)
    assert judge(Layer(lambda qp: off * right(qp)), qp, "q", reference).silently_wrong == 0.25
    assert judge(Layer(lambda qp: right(qp).detach() + qp.q - qp.q.detach()), qp, "q", reference).silently_wrong == 1
    assert judge(Layer(lambda qp: off * right(qp), lambda: off[:, 0] > 1), qp, "q", reference)[1:] == (0.25, 0)
    assert judge(Layer(warning), qp, "q", reference)[1:] == (1, 0)
