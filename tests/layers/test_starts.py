"""A solution's items, and starts that are kept for each sample."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.layers import LassoLayer, ProjectionLayer, QPLayer, SVMLayer

GENERATOR = torch.Generator().manual_seed(0)
M, V = (torch.randn(shape, generator=GENERATOR, dtype=torch.float64) for shape in ((80, 26), (4, 26)))
G, H, LABELS = M[:20], M[:20, 0].abs(), torch.arange(6) % 3
# Each is a class and its arguments, from a batch of vectors.
CASES = {
    "projection": (ProjectionLayer, lambda v: (v, G, H)),
    "equalities": (ProjectionLayer, lambda v: (v, G, H, M[-2:], 0 * H[:2])),
    "definite": (QPLayer, lambda v: (M.T @ M / 80, v, G, H, M[-2:], 0 * H[:2])),
    "singular": (QPLayer, lambda v: (G.T @ G / 20, v, M, M[:, 0].abs())),
    "lasso": (LassoLayer, lambda v: (M.T, v, 1.0)),
    "svm": (SVMLayer, lambda v: (M[:6] + v.unsqueeze(-2), 2 * (LABELS % 2) - 1)),
    "classes": (lambda **options: SVMLayer(3, **options), lambda v: (M[:6] + v.unsqueeze(-2), LABELS)),
}
each_case = pytest.mark.parametrize(("build", "arguments"), CASES.values(), ids=CASES)
FIGURES = "x", "y", "objective", "gap", "residual", "epochs", "converged", "polished"


@each_case
@pytest.mark.parametrize("options", [{"polish": False}, {"epochs": 5}, {"epochs": 5, "sampling": "adaptive"}], ids=str)
def test_a_pair_starts_where_the_solution_does(build, arguments, options):
    layer, index = build(**options).eval(), torch.tensor([3, 1])
    kept = build(tol=1e-9).solution(*arguments(V)) if "epochs" in options else None
    if kept is not None:  # from the optimum, the steps stay there
        found = layer.solution(*arguments(V[index]), start=(kept.x[index], kept.y[index]))
        assert_close(found.x, kept.x[index], rtol=0, atol=1e-6)
        return
    kept = layer.solution(*arguments(V))
    starts = kept[index], (kept.x[index], kept.y[index]), None
    first, second, cold = (layer.solution(*arguments(V[index] + 1e-4), start=start) for start in starts)
    assert_close(second.x, first.x, rtol=0, atol=layer.tol)
    assert max(first.epochs.sum(), second.epochs.sum()) < cold.epochs.sum()


@each_case
def test_half_a_pair_serves_and_a_wrong_shape_is_named(build, arguments):
    layer = build()
    kept = layer.solution(*arguments(V))
    for start in (kept.x, None), [None, kept.y.float().numpy()], (kept.x[0], kept.y[0]):
        assert_close(layer.solution(*arguments(V), start=start).x, kept.x)
    with pytest.raises(ValueError, match="start's y must have shape"):
        layer.solution(*arguments(V), start=(kept.x, kept.y[..., 1:]))


@each_case
def test_items_have_the_figures_of_the_whole(build, arguments):
    whole = build().solution(*arguments(V.reshape(2, 2, 26)))
    for index in 1, -1, (0, 1), slice(1, None), [1, 1, 0], (slice(None), 0), torch.eye(2, dtype=torch.bool):
        part = pickle.loads(pickle.dumps(whole[index]))
        assert isinstance(part, rpd.Solution)
        assert_close([getattr(part, name) for name in FIGURES], [getattr(whole, name)[index] for name in FIGURES])
    assert whole[1][0].status == whole.status[1][0]


def test_an_index_reaches_only_the_batch_and_keeps_the_gradient():
    c = V.clone().requires_grad_()
    whole = rpd.RPDLayer(3)(rpd.Problem(G, fn.Box(upper=H), fn.SquaredL2(center=c)))
    (grad,) = torch.autograd.grad(whole[..., 2].objective + whole[2].x.sum(), c)
    assert grad.any(-1).tolist() == [False, False, True, False] and len(list(whole)) == 4
    with pytest.raises(IndexError):
        whole[0, 0]
    with pytest.raises(TypeError, match="single problem"):
        whole[0][0]


@each_case
def test_the_objective_keeps_its_gradient_under_vmap(build, arguments):
    def objective(v):
        return build().solution(*arguments(v)).objective.sum()

    assert_close(torch.func.grad(lambda v: torch.vmap(objective)(v).sum())(V), torch.func.grad(objective)(V))


KINDS_OF_QP_LAYER = {
    "exact": {},
    "unrolled": {"epochs": 2},
    "factored": {"epochs": 2, "metric": "factored"},
    "semidefinite": {"semidefinite": True, "polish": False},
}


@pytest.mark.parametrize("options", KINDS_OF_QP_LAYER.values(), ids=KINDS_OF_QP_LAYER)
@pytest.mark.parametrize(("n", "rank"), [(8, 80), (26, 80), (8, 5), (8, 0)], ids=["small", "large", "low", "diagonal"])
def test_an_exact_solution_starts_a_qp_layer_that_has_other_variables(options, n, rank):
    Q = M[:rank, :n].T @ M[:rank, :n] / 20 if rank else H[:n].diag()
    arguments = Q, V[:, :n], M[:, :n], M[:, 0].abs()
    kept = QPLayer().solution(*arguments)
    found = QPLayer(**options).solution(Q, V[1:3, :n], *arguments[2:], start=kept[1:3])
    assert_close(found.x, kept.x[1:3], rtol=0, atol=1e-6)
