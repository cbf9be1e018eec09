"""Fits with large blocks on the torch back end, where the x-step has a metric."""

import numpy as np
import pytest
import torch
from fit_helpers import few_factors, one_hot
from references import reference_solution
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._kernels.stepper import Stepper
from torch_rpd._problem.measure import AT_HAND
from torch_rpd._torch import metric, slabs
from torch_rpd.operators._convert import as_operator

X, LABELS = one_hot(600)
PENALTIES = {
    "ridge": lambda weights: fn.SquaredL2(weights),
    "weak ridge": lambda weights: fn.SquaredL2(0.01 * weights),
    "L1": lambda weights: fn.L1(weights),
    "elastic net": lambda weights: fn.L1(weights) + fn.SquaredL2(weights),
}


def fit(problem, **options):
    return rpd.solve(problem, backend="torch", polish=False, **options)


def assert_solved_within(epochs, problem, expected=None):
    solution = fit(problem, max_epochs=epochs)
    expected = reference_solution(problem).objective if expected is None else expected
    assert solution.converged.all()
    assert solution.objective.cpu().numpy() == pytest.approx(expected, rel=1e-4)
    return solution


@pytest.mark.parametrize("has_intercept", [False, True], ids=["", "intercept"])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", [fn.Hinge, fn.Logistic])
def test_one_hot_data_is_fitted_within_a_hundred_epochs(loss, penalty, has_intercept):
    A = sparse.csr_array(np.hstack([X, np.ones((len(X), int(has_intercept)))]))
    weights = np.append(np.ones(X.shape[1]), np.zeros(int(has_intercept)))
    assert_solved_within(100, rpd.Problem(A, loss(LABELS), PENALTIES[penalty](weights), blocks=32))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_each_device_and_dtype_fits_an_svm(dtype, device):
    expected = reference_solution(rpd.Problem(X, fn.Hinge(LABELS), fn.SquaredL2())).objective
    problem = rpd.Problem(X.to(device, dtype), fn.Hinge(LABELS.to(device)), fn.SquaredL2(), blocks=8)
    assert assert_solved_within(100, problem, expected).x.dtype == dtype


@pytest.mark.parametrize("layout", [torch.as_tensor, sparse.csr_array], ids=["dense", "sparse"])
def test_a_wide_lasso_has_exact_zeros(layout):
    A, b = few_factors(130, 200)
    problem = rpd.Problem(layout(A), fn.SquaredL2(center=b), fn.L1(3.0), blocks=8)
    expected = rpd.solve(problem, tol=1e-9, polish=True)
    solution = assert_solved_within(150, problem, float(expected.objective))
    assert (solution.x == 0).sum() >= 0.95 * (expected.x == 0).sum() > 100


def test_groups_and_several_losses_sit_out_together():
    A, b = few_factors(240, 6)
    losses = [fn.Hinge(b[:160].sign()), fn.GroupL2(0.1, group_size=2), fn.Huber(b[200:], 0.1)]
    problem = rpd.Problem(A, fn.Concat(losses, [160, 40, 40]), fn.GroupL2(2.0, group_size=3), blocks=4)
    assert_solved_within(100, problem, float(rpd.solve(problem, tol=1e-8).objective))


def test_a_multinomial_fit_converges():
    A, b = few_factors(100, 4)
    logits = torch.kron(A, torch.eye(3, dtype=A.dtype))
    problem = rpd.Problem(logits, fn.CrossEntropy((b > -0.5).long() + (b > 0.5)), fn.SquaredL2(0.1), blocks=4)
    assert_solved_within(100, problem, float(rpd.solve(problem, tol=1e-8).objective))


def test_a_batch_has_a_metric_for_each_item():
    (A, labels), weights = one_hot(1400), torch.tensor([[0.01], [1.0], [100.0]], dtype=torch.float64)
    problem = rpd.Problem(A, fn.Hinge(labels), fn.SquaredL2(weights), blocks=8)
    assert_solved_within(150, problem, rpd.solve(problem, tol=1e-6).objective.numpy())


def test_pinned_rows_sit_out():
    seen = []
    solution = fit(rpd.Problem(X, fn.Hinge(LABELS), fn.SquaredL2(), blocks=8), tol=1e-7, callback=seen.append)
    assert solution.converged and solution.epochs < 0.7 * seen[-1].step


def test_a_solution_is_a_fixed_point_and_max_epochs_is_kept():
    problem = rpd.Problem(X, fn.Logistic(LABELS), fn.L1(), blocks=8)
    with pytest.warns(rpd.AccuracyWarning, match="max_epochs"):
        assert fit(problem, max_epochs=7).epochs == 7
    assert fit(problem, start=fit(problem, tol=1e-7), tol=1e-8).epochs < fit(problem, tol=1e-8).epochs


def test_an_unbounded_fit_is_recognised():
    with pytest.warns(rpd.AccuracyWarning, match="unbounded"):
        solution = fit(rpd.Problem(X, fn.Hinge(LABELS), fn.Linear(1e4), blocks=8), max_epochs=300)
    assert solution.status == "unbounded"


@pytest.mark.parametrize(("shape", "most_order"), [((90, 40), 4096), ((40, 90), 4096), ((90, 70), 8)], ids=str)
@pytest.mark.parametrize("layout", [torch.as_tensor, sparse.csr_array], ids=["dense", "sparse"])
def test_each_metric_is_at_least_the_weighted_gram_matrix(layout, shape, most_order, monkeypatch):
    monkeypatch.setattr(metric, "_MOST_ORDER", most_order)
    monkeypatch.setattr(metric, "_MOST_RANK", 10)
    monkeypatch.setattr(slabs, "_CPU_SLAB", 500)
    monkeypatch.setattr(slabs, "_FEWEST_ROWS", 7)
    values, b = few_factors(*shape)
    A, W = as_operator("A", layout(values))[0], b.square() + 0.1
    inverse, D = metric.Metrics(A, (), AT_HAND).inverse(A, W, values[0].abs())
    products = torch.stack([inverse(column) for column in values.T * W @ values + D.diag()])
    eigenvalues = torch.linalg.eigvals(products).real
    # What a sketch's diagonal adds to M is at most D over this share.
    least = metric._BOUND_SHARE / (1 + metric._BOUND_SHARE) if most_order == 8 else 1 - 1e-6
    assert least <= eigenvalues.min() and eigenvalues.max() <= 1 + 1e-7


@pytest.mark.parametrize("h", [fn.SquaredL2(), fn.L1()], ids=["ridge", "L1"])
@pytest.mark.parametrize("loss", [fn.Hinge, fn.Logistic])
def test_a_sketch_serves_where_no_factor_is_affordable(loss, h, monkeypatch):
    monkeypatch.setattr(metric, "_MOST_ORDER", 8)
    monkeypatch.setattr(metric, "_MOST_RANK", 32)
    A, b = few_factors(500, 80)
    problem = rpd.Problem(A, loss(b.sign()), h, blocks=8)
    assert_solved_within(400, problem, float(rpd.solve(problem, tol=1e-6).objective))


class Largest(TorchDispatchMode):
    """The most numbers in a tensor that an operation has made."""

    numbers = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        made = [] if operation.is_view else [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.numbers = max([self.numbers, *[tensor.numel() for tensor in made]])
        return result


def test_no_temporary_is_as_large_as_the_matrix():
    A, b = few_factors(10_000, 60)
    with Largest() as watch:
        assert fit(rpd.Problem(A, fn.Hinge(b.sign()), fn.L1(), blocks=8)).converged
    assert watch.numbers <= A.numel() / 3


def test_finished_items_leave_the_steps_of_a_batch(monkeypatch):
    generator, sizes, advance = torch.Generator().manual_seed(0), [], Stepper.advance
    G, c = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((2, 3, 12, 6), (2, 3, 6)))
    c[:, 1:] = 0  # these are feasible already
    monkeypatch.setattr(Stepper, "advance", lambda own, *a: (sizes.append(a[0].x[..., 0].numel()), advance(own, *a))[1])
    problem = rpd.Problem(G, fn.Box(upper=0.1), fn.SquaredL2(center=c), blocks=3)
    solution = fit(problem, tol=1e-8)
    assert max(sizes) == 2 and solution.converged.all()
    torch.testing.assert_close(solution.x, rpd.solve(problem, polish=True).x, rtol=0, atol=1e-6)


def test_a_dense_gram_matrix_is_not_made_for_a_very_sparse_fit_on_a_device():
    """30,000 rows of 4 nonzeros in 1,000 columns: 3e10 multiplications written out, and 5e7 as a sparse product."""
    assert not metric._is_affordable(1000, 30_000, 120_000, 1, False) and metric._is_affordable(
        1000, 30_000, 120_000, 1, True
    )
    assert metric._is_affordable(1000, 30_000, 30_000_000, 1, False)
