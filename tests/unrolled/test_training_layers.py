"""Training through a layer, losses of the caller's own, iterates on the way, and the bound on the error."""

import functools
import itertools
import math

import pytest
import scipy.stats
import torch
from layer_helpers import lasso, normal, seeded
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers
from torch_rpd._unrolled.bound import bounding_rank
from torch_rpd.schedules import Learned

G, A = normal((16, 10), (2, 10))


def qp(seed, items=16, curvature=1.0):
    q = 2 * torch.randn(items, 10, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return curvature * torch.eye(10).double(), q, G, torch.ones(16).double(), A, torch.zeros(2).double()


def stream(**options):
    return map(functools.partial(qp, **options), itertools.count(1))


def train(*arguments, **options):
    return rpd.train_schedule(*arguments, generator=seeded(), **options)


def error(layer, inputs):
    return (layer.eval()(*inputs) - layers.QPLayer()(*inputs)).norm(dim=-1).mean().item()


@pytest.mark.parametrize(("curvature", "gain"), [(1.0, 2), (1e-4, 5)])
def test_training_a_factored_layer_lowers_the_error_of_x_on_unseen_problems(curvature, gain):
    layer, unseen = layers.QPLayer(epochs=8, schedule=Learned(8, metric="factored")), qp(0, 64, curvature)
    before = error(layer, unseen)
    assert before == pytest.approx(error(layers.QPLayer(epochs=8, metric="factored"), unseen))
    train(layer, stream(curvature=curvature), steps=25)
    assert error(layer, unseen) < before / gain
    assert layer.unrolled.schedule.factors()["row_weight"].shape == (16,)


def test_a_ready_made_layer_trains_on_the_form_that_it_solves():
    D, b = normal((6, 9), (4, 6))
    through, direct = Learned(4), Learned(4)
    train(layers.LassoLayer(epochs=4, schedule=through), [(D, b, 0.5)], steps=2, loss="gap")
    dual = rpd.Problem(D.T, fn.Box(-0.5, 0.5), layers._base.UnitQuadratic(b))
    train(direct, dual, steps=2, loss="gap")
    assert_close(through.state_dict(), direct.state_dict())
    assert through.log_balance.any() and "_observer" not in vars(through)


@pytest.mark.parametrize("options", [{"metric": "factored"}, {}])
def test_a_callable_loss_gets_the_solution_and_if_it_asks_the_batch(options, tmp_path):
    batch = qp(1)
    target, layer = layers.QPLayer()(*batch), layers.QPLayer(epochs=3, schedule=Learned(3, **options))

    def loss(solution, inputs):
        assert inputs is batch
        return (solution.x - target).square()

    history = train(layer, batch, steps=6, lr=0.03, loss=loss, validation=batch, tensorboard=tmp_path)
    assert history["validation"][1] < history["validation"][0]
    assert len(train(layer, batch, steps=1, loss=lambda solution: solution.gap)["loss"]) == 1


def test_a_factored_schedule_resumes_from_its_checkpoint(tmp_path):
    whole, resumed, cut = (layers.QPLayer(epochs=3, schedule=Learned(3, metric="factored")) for _ in range(3))
    options = {"steps": 4, "every": 2, "truncate": 2}
    expected = train(whole, stream(), **options)
    with pytest.raises(ValueError, match="ran out"):
        train(cut, itertools.islice(stream(), 3), checkpoint=tmp_path / "run.pt", **options)
    assert train(resumed, stream(), checkpoint=tmp_path / "run.pt", **options) == expected
    assert_close(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"schedule": layers.QPLayer(epochs=2)}, TypeError, "holds exactly one"),
        ({"problems": [G]}, TypeError, "tuples of QPLayer's arguments"),
        ({"loss": lambda solution: 1.0}, TypeError, "must return a tensor"),
        ({"loss": lambda solution: solution.x.detach()}, ValueError, "no gradient"),
        ({"loss": torch.sum, "truncate": 1}, ValueError, "truncate"),
    ],
)
def test_bad_arguments_of_training_are_named(options, kind, message):
    with pytest.raises(kind, match=message):
        train(**{"schedule": layers.QPLayer(epochs=2, schedule=Learned(2)), "problems": [qp(0)], **options})


OPTIONS = [
    {"epochs": 3},
    {"steps": 9, "output": "average", "backend": "torch"},
    {"epochs": 3, "schedule": Learned(3, draws=True)},
    {"epochs": 3, "schedule": Learned(3, metric="factored")},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_the_iterates_end_in_the_result_of_the_call_and_have_exact_gradients(options):
    layer, inputs = rpd.RPDLayer(**options).eval(), normal((4, 3), (2, 4), grad=True)
    solutions, whole = list(layer.iterate(lasso(*inputs))), layer(lasso(*inputs))
    assert [solution.epochs[0].item() for solution in solutions] == [1, 2, whole.epochs[0].item()]
    assert_close((solutions[-1].x, solutions[-1].y), (whole.x, whole.y), rtol=1e-12, atol=1e-12)
    every = lambda *inputs: tuple(solution.x for solution in layer.iterate(lasso(*inputs)))  # noqa: E731
    assert torch.autograd.gradcheck(every, inputs, fast_mode=True)


def test_iterating_leaves_the_grad_mode_of_the_loop_alone():
    for solution in rpd.RPDLayer(2, backward="implicit").iterate(rpd.Problem(G, fn.L1(), fn.SquaredL2())):
        assert torch.is_grad_enabled() and solution.x.shape == (10,)


@pytest.mark.parametrize(("count", "share", "confidence"), [(299, 0.99, 0.95), (5000, 0.99, 0.95), (30, 0.5, 0.9)])
def test_the_rank_is_the_least_that_has_the_confidence(count, share, confidence):
    rank = bounding_rank(count, share, confidence)
    assert scipy.stats.binom.cdf(rank - 2, count, share) < confidence <= scipy.stats.binom.cdf(rank - 1, count, share)


def test_the_bound_covers_its_share_of_new_problems_as_often_as_it_says():
    layer, trials = layers.QPLayer(epochs=5, metric="factored"), 150
    population = layer.solution(*qp(0, 20_000))._inner._certificate().error()
    bounds = [rpd.error_bound(layer, qp(seed, 60), share=0.9, confidence=0.8) for seed in range(1, trials + 1)]
    covered = sum([(population <= bound).double().mean() >= 0.9 for bound in bounds])
    exact = scipy.stats.binom.cdf(bounding_rank(60, 0.9, 0.8) - 1, 60, 0.9)
    assert exact >= 0.8 and abs(covered / trials - exact) < 3 * math.sqrt(exact * (1 - exact) / trials)


def test_the_bound_says_how_many_problems_it_needs_and_counts_nan_as_infinite():
    layer, (b,) = rpd.RPDLayer(2), normal((299, 16))
    with pytest.raises(ValueError, match="has 298 problems.*at least 299"):
        rpd.error_bound(layer, [lasso(G, b[:100]), lasso(G, b[101:])])
    assert 0 < rpd.error_bound(layer, lasso(G, b)) < math.inf
    b[0, 0] = math.nan
    with pytest.warns(rpd.AccuracyWarning, match="NaN"):
        assert rpd.error_bound(layer, lasso(G, b)) == math.inf
    with pytest.raises(ValueError, match="share must be"):
        rpd.error_bound(layer, lasso(G, b), share=1)
