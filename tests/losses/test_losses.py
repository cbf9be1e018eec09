"""The losses against their definitions, on a simplex and a box, where the best decision is known."""

import pytest
import torch
from torch.testing import assert_close

from torch_rpd.layers import QPLayer
from torch_rpd.losses import fenchel_young, spo_plus

EYE = torch.eye(5).double()
PREDICTED, COSTS = torch.randn(2, 7, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def cheapest(costs):
    return QPLayer()(0 * EYE, costs, -EYE, 0 * EYE[0], torch.ones(1, 5).double(), EYE[0, :1])


def test_spo_plus_is_its_definition_and_bounds_the_regret():
    predicted, calls = PREDICTED.clone().requires_grad_(), []
    found = spo_plus(lambda c: calls.append(c.shape) or cheapest(c), predicted, COSTS, reduction="none")
    best = EYE[COSTS.argmin(-1)]
    expected = (COSTS - 2 * predicted).amax(-1) + 2 * (predicted * best).sum(-1) - COSTS.amin(-1)
    assert_close(*[(v, torch.autograd.grad(v.sum(), predicted)) for v in (found, expected)])
    regret = (COSTS * (EYE[PREDICTED.argmin(-1)] - best)).sum(-1)
    assert calls == [(2, 7, 5)] and (found >= regret - 1e-12).all() and regret.any()
    assert_close(spo_plus(cheapest, predicted, COSTS, decisions=best), expected.mean())
    assert_close(spo_plus(cheapest, predicted[0].float(), COSTS[0], reduction="sum"), expected[0].float())


def test_fenchel_young_has_the_expectation_of_its_definition():
    """On boxes [0, u] that differ by item, E min <c + σZ, w> = Σ u·(c·Φ(−c/σ) − σ·φ(c/σ))."""
    predicted, upper, sigma = PREDICTED.clone().requires_grad_(), COSTS.abs(), 0.7
    decisions, normal = upper * (COSTS < 0), torch.distributions.Normal(0.0, sigma)
    least = upper * (predicted * normal.cdf(-predicted) - sigma**2 * normal.log_prob(predicted).exp())
    expected = (predicted * decisions - least).sum(-1)
    options = {"sigma": sigma, "samples": 100_000, "generator": torch.Generator().manual_seed(0), "reduction": "none"}
    found = fenchel_young(lambda c: upper * (c < 0), predicted, decisions, **options)
    assert_close(*[(v, torch.autograd.grad(v.sum(), predicted)) for v in (found, expected)], rtol=0, atol=0.02)


def test_a_layer_takes_all_samples_in_one_call():
    predicted, calls, decisions = PREDICTED.clone().requires_grad_(), [], EYE[COSTS.argmin(-1)]
    loss = fenchel_young(lambda c: calls.append(c) or cheapest(c), predicted, decisions, samples=6, reduction="sum")
    (perturbed,) = calls
    assert perturbed.shape == (6, 7, 5) and not perturbed.requires_grad
    assert_close(torch.autograd.grad(loss, predicted)[0], decisions - EYE[perturbed.argmin(-1)].mean(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spo_plus(PREDICTED, COSTS, cheapest), "oracle must be a function"),
        (lambda: spo_plus(cheapest, PREDICTED, COSTS[:, :1]), "costs must have predicted's shape"),
        (lambda: spo_plus(cheapest, PREDICTED.long(), COSTS), "predicted must be floating-point"),
        (lambda: spo_plus(lambda c: (c,), PREDICTED, COSTS), "oracle must return .* got tuple"),
        (lambda: spo_plus(cheapest, PREDICTED, COSTS, reduction="max"), "reduction must be"),
        (lambda: fenchel_young(cheapest, PREDICTED, COSTS[:2]), "decisions must have"),
        (lambda: fenchel_young(cheapest, PREDICTED, COSTS, sigma=-1), "sigma must be positive"),
        (lambda: fenchel_young(cheapest, PREDICTED, COSTS, samples=0), "samples must be at least 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
