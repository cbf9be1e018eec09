"""The claims of the paper, on the problems of experiments/paper."""

import pytest
import torch
from layer_helpers import seeded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rpd as rpd
from experiments.paper import constrained, rates
from experiments.paper.__main__ import EXPERIMENTS, main
from experiments.paper.report import Report
from torch_rpd import functions as fn
from torch_rpd import gaps, schedules


@pytest.mark.parametrize("blocks", constrained.PRINTED)
def test_table_1_is_reproduced_within_a_factor_of_one_and_a_half(blocks):
    for iterates, printed in zip(constrained.ITERATES, constrained.PRINTED[blocks]):
        layer = rpd.RPDLayer(steps=iterates - 1, schedule=schedules.Unbounded())
        assert 1 / 1.5 < constrained.median_distance(blocks, layer, range(21)) / printed < 1.5


@pytest.mark.parametrize("case", rates.cases())
def test_the_mean_gap_is_below_the_bound_and_falls_at_its_rate(case, tmp_path):
    lengths, measure = (1_000, 5_000, 25_000), rates.cases()[case]
    measurements = [measure(steps, Report(tmp_path, seeds=7)) for steps in lengths]
    for quantity in measurements[0]:
        means, bounds = zip(*[measurement[quantity] for measurement in measurements])
        assert all(0 < mean <= bound for mean, bound in zip(means, bounds))
        assert rates.slope(lengths, means) <= (-1.8 if case.startswith("Smooth") else -0.9)


def test_the_printed_bound_on_v_fails_for_many_blocks_and_ours_holds():
    # Nearly all of the way to the saddle point lies in y: x* = −c/weight and y* = −c.
    p, steps, weight, c = 64, 200_000, 100.0, torch.ones(64, dtype=torch.float64)
    problem = rpd.Problem(torch.eye(p, dtype=torch.float64), fn.SquaredL2(weight), fn.Linear(c), blocks=p)
    layer = rpd.RPDLayer(steps=steps, schedule=schedules.Unbounded())
    vectors = [gaps.run_with_perturbation(layer, problem, generator=seeded(seed))[1] for seed in range(3)]
    mean = sum(torch.cat(v).norm() for v in vectors) / 3
    D = (c.square().sum() * (1 / weight**2 + p)).sqrt()
    printed = p * (4 * p**0.5 + 1 + 2**0.5) * D / (steps + p - 1)
    assert 1.2 * printed < mean < layer.schedule.perturbation_bound(problem, steps, at=(-c / weight, -c))


def test_the_quick_command_writes_every_table_plot_and_run(tmp_path):
    main(["--quick", "--output", str(tmp_path)])
    assert {path.stem for path in tmp_path.glob("*.md")} == set(EXPERIMENTS)
    assert {path.stem for path in tmp_path.glob("*.png")} == {f"paper_{name}" for name in EXPERIMENTS} - {
        "paper_table_1"
    }
    assert {path.name for path in (tmp_path / "tensorboard").iterdir()} == set(EXPERIMENTS)
    assert not any("nan" in path.read_text() for path in tmp_path.glob("*.md"))
    run = EventAccumulator(str(tmp_path / "tensorboard" / "rates" / "Bounded")).Reload()
    assert [event.step for event in run.Scalars("g₀/mean")] == list(rates.STEPS[:2])
