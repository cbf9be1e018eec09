"""Q₀, g₀ and the perturbed gap, against formulas written out for particular problems."""

from functools import partial

import pytest
import torch
from layer_helpers import BACKENDS, lasso, normal, run, seeded
from references import reference_solution
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import gaps
from torch_rpd.schedules import Unbounded


def test_q0_is_a_difference_of_lagrangians_and_broadcasts():
    A, b, x_hat, y_hat, x, y = normal((2, 6, 4), 6, 4, 6, (5, 1, 4), (5, 1, 6))

    def L(x, y):
        return 0.3 * x.abs().sum(-1) + ((A @ x.unsqueeze(-1)).squeeze(-1) * y - y**2 / 2 - b * y).sum(-1)

    assert_close(gaps.q0(lasso(A, b), (x_hat, y_hat), (x, y)), L(x_hat, y) - L(x, y_hat))


def test_g0_of_a_game_is_its_exploitability_and_infinite_off_the_simplex():
    A, x, y = normal((6, 4), (3, 4), (3, 6))
    game, x, y = rpd.Problem(A, fn.Conjugate(fn.Simplex()), fn.Simplex()), x.softmax(-1), y.softmax(-1)
    assert_close(gaps.g0(game, (x, y)), (x @ A.T).amax(-1) - (y @ A).amin(-1))
    assert gaps.g0(game, (1.01 * x, y)).isposinf().all()
    found = gaps.perturbed(game, (x, y))
    assert_close(found.gap, gaps.g0(game, (x, y)))
    assert not found.norm.any()


def test_where_g0_is_infinite_the_shortest_v_makes_the_gap_finite():
    A, b, x, y = normal((6, 4), 6, 4, 6)
    problem = lasso(A, b)
    assert gaps.g0(problem, (x, y)).isposinf()
    found, slope = gaps.perturbed(problem, (x, y)), -A.T @ y
    v_x = slope - slope.clamp(-0.3, 0.3)
    assert_close(found.v, (v_x, torch.zeros_like(y)))
    assert_close(found.norm, v_x.norm())
    assert_close(found.gap, 0.3 * x.abs().sum() + (A @ x - b).square().sum() / 2 + y @ y / 2 + b @ y + v_x @ x)


def test_the_perturbed_gap_is_the_maximum_over_z():
    A, b, x, y, v_x, v_y = normal((6, 4), 6, 4, 6, 4, 6)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2(2.0))
    best = (-A.T @ y - v_x) / 2, A @ x - b - v_y
    found = gaps.perturbed(problem, (x, y), (v_x, v_y))
    assert_close(found.gap, gaps.q0(problem, (x, y), best) + v_x @ (x - best[0]) + v_y @ (y - best[1]))
    assert_close(found.v, (v_x, v_y))


def test_the_gap_and_v_vanish_at_a_saddle_point():
    problem = lasso(*normal((6, 4), 6))
    found = gaps.perturbed(problem, reference_solution(problem)[:2])
    assert found.gap.abs() < 1e-7 and found.norm < 1e-7


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("steps", [1, 2, 30])
def test_for_one_block_v_meets_the_paper_s_inequality_with_equality_on_equations(steps, backend):
    # With h and J linear, any other v makes the maximum infinite: so this fixes v's factors and sign.
    A, b, c, x, y = normal((5, 4), 5, 4, 4, 5)
    problem = rpd.Problem(A, fn.Box(b, b), fn.Linear(c), blocks=1)
    layer = rpd.RPDLayer(steps=steps, schedule=Unbounded(), backend=backend)
    solution, v = gaps.run_with_perturbation(layer, problem, start=(x, y))
    assert_close(v, (-A.T @ solution.y - c, A @ solution.x - b))
    assert gaps.perturbed(problem, solution, v).gap.abs() < 1e-12


def test_the_run_is_that_of_the_layer_and_its_v_needs_no_moving():
    A, b = normal((2, 6, 4), 6)
    problem, layer = lasso(A, b, blocks=3), rpd.RPDLayer(20, schedule=Unbounded())
    solution, v = gaps.run_with_perturbation(layer, problem, generator=seeded())
    plain = layer(problem, generator=seeded())
    assert_close((solution.x, solution.y), (plain.x, plain.y))
    assert_close(gaps.perturbed(problem, solution, v).v, v)


def test_every_measure_is_differentiable():
    def measures(A, b, x, y):
        problem, layer = rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2()), rpd.RPDLayer(2, schedule=Unbounded())
        found = gaps.perturbed(lasso(A, b), *gaps.run_with_perturbation(layer, lasso(A, b), generator=seeded()))
        return gaps.q0(problem, (x, y), (x.cos(), y.cos())), gaps.g0(problem, (x, y)), found.gap, found.norm

    assert torch.autograd.gradcheck(measures, normal((6, 4), 6, 4, 6, grad=True), fast_mode=True)


def test_every_measure_can_be_logged(tmp_path):
    A, b, *other = normal((6, 4), 6, 4, 6)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2(), blocks=3)
    extra = {
        "q0": partial(gaps.q0, problem, other=other),
        "g0": partial(gaps.g0, problem),
        "perturbed": lambda progress: gaps.perturbed(problem, progress, other).gap,
        "v": lambda progress: gaps.perturbed(problem, progress, other).norm,
    }
    with rpd.TensorBoardLogger(tmp_path, extra=extra) as logger:
        solution = run(problem, 4, schedule=Unbounded(), callback=logger)
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag, measure in extra.items():
        assert [event.step for event in events.Scalars(tag)] == [3, 6, 9, 12]
        assert events.Scalars(tag)[-1].value == pytest.approx(float(measure(solution)), rel=1e-6)


def test_a_long_float32_average_is_not_taken_for_infeasible():
    (A,) = normal((6, 4))
    game = rpd.Problem(A.float(), fn.Conjugate(fn.Simplex()), fn.Simplex())
    gap = gaps.g0(game, run(game, 500, schedule=Unbounded(), backend="torch"))
    assert gap.dtype == torch.float32 and 0 <= gap < 0.01


def test_bad_arguments_are_named():
    A, b, x, y = normal((6, 4), 6, 4, 6)
    with pytest.raises(TypeError, match="point must be a Solution"):
        gaps.g0(lasso(A, b), x)
    with pytest.raises(ValueError, match=r"other must have shapes \(..., 4\) and \(..., 6\)"):
        gaps.q0(lasso(A, b), (x, y), (y, x))
    with pytest.raises(TypeError, match="schedule=Unbounded"):
        gaps.run_with_perturbation(rpd.RPDLayer(), lasso(A, b))
