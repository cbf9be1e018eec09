"""Every script in examples/ runs with --quick, and shows what it claims to."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_rpd import _kernels

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Runs a script in an empty folder and returns what it printed. In this process, torch is already imported."""

    def run(script):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


def figures(printed, label):
    """The numbers after `label` on its line."""
    (line,) = re.findall(rf"{re.escape(label)}(.*)", printed)
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line)]


def test_every_example_has_a_test():
    source = Path(__file__).read_text(encoding="utf-8")
    assert [path.name for path in EXAMPLES.glob("*.py") if f'EXAMPLES / "{path.name}"' not in source] == []


def test_the_distributed_fit_reaches_the_optimum_of_scikit_learn(run_example):
    printed = run_example(EXAMPLES / "distributed_fit.py")
    X, labels = (v.double().numpy() for v in runpy.run_path(str(EXAMPLES / "distributed_fit.py"))["shard"](0, 2_000))
    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10).fit(X, labels)
    w = model.coef_[0]
    objective, gap = figures(printed, "converged: objective")
    assert objective == pytest.approx(np.logaddexp(0, -labels * (X @ w)).sum() + w @ w / 2, rel=1e-4)
    assert gap <= 1.1e-4 * objective
    assert figures(printed, "rows:") == pytest.approx([100 * model.score(X, labels)], abs=1)


def test_training_through_the_svm_head_helps_on_unseen_digits(run_example):
    printed = run_example(EXAMPLES / "few_shot_svm.py")
    (before, after), (_, baseline) = figures(printed, "SVMLayer"), figures(printed, "nearest class mean")
    assert after > max(80, before + 5, baseline - 3)


def test_both_routes_repair_the_correlations_alike(run_example):
    printed = run_example(EXAMPLES / "nearest_correlation.py")
    (least, distance), first, second = [figures(printed, label) for label in ("\nestimate", "by CVXPY", "by Problem")]
    assert least < -0.1 and min(first[0], second[0]) > -1e-9 and first[1] == second[1] < distance
    assert figures(printed, "gradients differ by")[0] < 1e-6


def test_training_through_the_portfolio_beats_least_squares_within_the_risk_limit(run_example):
    printed = run_example(EXAMPLES / "risk_limited_portfolio.py")
    (fitted,), (learned,), (best,) = [figures(printed, s) for s in ("least squares", "end to end", "true expectations")]
    assert fitted + 0.03 < learned < best and figures(printed, "over its limit:") == [1.0]


def test_the_rules_of_sudoku_begin_to_be_learned(run_example):
    printed = run_example(EXAMPLES / "learn_sudoku.py")
    assert figures(printed, "before training:")[0] < 1 and figures(printed, "after training:")[0] > 20


def test_training_through_the_route_lowers_the_regret_of_a_model_that_cannot_fit_the_costs(run_example):
    printed = run_example(EXAMPLES / "shortest_path.py")
    for method in "ridge:", "smoothing:", "SPO+:", "Fenchel-Young:":
        assert 0 < figures(printed, method)[0] < 0.9 * figures(printed, "two-stage:")[0]


def test_a_network_with_a_projection_is_feasible_and_near_the_local_optimum(run_example):
    printed = run_example(EXAMPLES / "hard_constraints.py")
    projected, penalised, local = [figures(printed, label) for label in ("projection:", "penalty:", "SLSQP:")]
    assert projected[1] < 1e-8 < 1e-3 < penalised[1] and projected[0] == pytest.approx(local[0], rel=0.05)


def test_the_sparse_fit_is_certified_and_predicts_held_out_rows(run_example):
    printed = run_example(EXAMPLES / "fit_libsvm.py")
    objective, gap = figures(printed, "objective")
    # The optimum is Clarabel's.
    assert objective == pytest.approx(0.00823533, rel=2e-4) and gap <= 1.1e-4 * objective
    assert figures(printed, "accuracy on the held-out fifth:")[0] > 0.8


def test_tuned_weights_find_the_flipped_labels(run_example):
    printed = run_example(EXAMPLES / "tune_weights.py")
    (tuned,), (uniform,) = figures(printed, "tuned weights"), figures(printed, "one weight, noisy set")
    flipped, others = figures(printed, "Mean weight:")
    assert tuned > max(88, uniform + 1.5) and flipped < 0.3 and others > 0.6


def test_tv_denoises_better_than_the_network_alone(run_example):
    printed = run_example(EXAMPLES / "tv_denoising.py")
    labels = "noisy", "network alone", "TV, one weight", "TV, learned weights"
    (noisy,), (network,), (uniform,), (learned,) = [figures(printed, label) for label in labels]
    assert noisy == pytest.approx(20, abs=0.2) and min(uniform, learned) > max(30, network + 3)


def test_the_quickstart_learns_on_the_kernels_and_leaves_a_run(run_example, tmp_path, monkeypatch):
    loaded, load = set(), _kernels.load
    monkeypatch.setattr(_kernels, "load", lambda name: loaded.add(name) or load(name))
    rows = re.findall(r"([\d.]+)% +(\S+)", run_example(EXAMPLES / "quickstart.py"))
    (before, _), (_, default_gap), (after, learned_gap) = [map(float, row) for row in rows]
    assert before < 30 and after > 85 and learned_gap < default_gap
    assert loaded == {"numba"}
    (folder,) = tmp_path.glob("runs/quickstart/*/after, learned steps")
    assert EventAccumulator(str(folder)).Reload().Scalars("rpd/gap")[-1].value == pytest.approx(learned_gap, rel=0.06)


def test_unrolled_steps_deblur_better_than_their_networks_alone_and_log_images(run_example, tmp_path):
    printed = run_example(EXAMPLES / "learned_deblurring.py")
    (blurred,), (alone,), (unrolled,) = [figures(printed, s) for s in ("\nblurred", "networks alone", "learned prox")]
    assert unrolled > max(blurred, alone) + 3
    (folder,) = tmp_path.glob("runs/deblurring/*/learned prox")
    assert EventAccumulator(str(folder)).Reload().Images("test/image")[-1].step == 10


def test_tuned_weights_of_a_probe_fall_on_the_flipped_labels(run_example):
    printed = run_example(EXAMPLES / "linear_probe.py")
    (flipped, others), (tuned,) = figures(printed, "mean weight"), figures(printed, "tuned weights")
    assert flipped < others / 2 and tuned > figures(printed, "equal weights")[0]


def test_default_steps_keep_up_with_tuned_spdhg_and_learned_ones_gain(run_example):
    printed = run_example(EXAMPLES / "tomography.py")
    tuned, default, (learned,) = [figures(printed, name) for name in ("SPDHG, tuned", "default steps", "learned steps")]
    assert learned < 0.8 * default[0] and default[0] < tuned[0] and max(default[1], tuned[1]) < 2e-3
