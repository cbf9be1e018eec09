"""Algorithms 3 and 4 on multi-block problems."""

from functools import partial

import pytest
import torch
from layer_helpers import BACKENDS, normal, seeded
from paper_helpers import block_order, shrink
from references import reference_solution
from scipy import sparse
from torch.testing import assert_close

import torch_rpd as rpd
from experiments.paper.problems import distance_to_zero, homogeneous_system
from torch_rpd import admm
from torch_rpd import functions as fn
from torch_rpd.schedules import Unbounded

SIZES = [2, 1, 3]
FUNCTIONS = [fn.L1(0.3), fn.Box(0), fn.SquaredL2(2.0)]
# argmin f_i(u) + τ/2·‖u − v‖²
PROXES = [lambda v, tau: shrink(v, 0.3 / tau), lambda v, tau: v.relu(), lambda v, tau: tau * v / (tau + 2)]


def three_blocks(A, b):
    return admm.MultiBlock(FUNCTIONS, A.split(SIZES, -1), b)


def flat(result):
    return torch.cat([*result.x, result.multiplier], -1)


def update_block(i, A, b, x, multiplier, penalty, tau):
    """The x_i of proximal ADMM, (5.113)."""
    residual = A @ torch.cat(x) - b
    return PROXES[i](x[i] - A.split(SIZES, -1)[i].T @ (multiplier + penalty * residual) / tau, tau)


@pytest.mark.parametrize("backend", BACKENDS)
def test_algorithm_3_is_one_block_proximal_admm_step_for_step(backend):
    (A, joined, multiplier), p, steps, seen = normal((4, 6), 6, 4), 3, 40, []
    # From a feasible point, the first step too has the penalty term that extrapolation stands for.
    x, b = list(joined.abs().split(SIZES)), A @ joined.abs()

    def record(progress):
        seen.append(torch.cat([progress.solution.y, progress.solution.x]))

    record.every = 1
    layer = rpd.RPDLayer(steps=steps + 1, schedule=Unbounded(), output="last", backend=backend).eval()
    admm.randomized(three_blocks(A, b), layer, start=(x, multiplier), callback=record)
    tau = eta = p**1.5 * torch.linalg.matrix_norm(A, 2)
    penalty = p / eta
    for step, i in enumerate(block_order(p, steps)):
        x[i] = update_block(i, A, b, x, multiplier, penalty, tau)
        multiplier = multiplier + penalty / p * (A @ torch.cat(x) - b)
        assert_close(seen[step], torch.cat([*x, multiplier]))


@pytest.mark.parametrize("tau", [None, 9.0])
def test_algorithm_4_follows_its_formula(tau):
    A, b = normal((4, 6), 4)
    found = admm.proximal(three_blocks(A, b), 7, penalty=0.6, tau=tau)
    x, multiplier = list(A.new_zeros(6).split(SIZES)), A.new_zeros(4)
    for _ in range(7):
        for i, block in enumerate(A.split(SIZES, -1)):
            x[i] = update_block(i, A, b, x, multiplier, 0.6, tau or 0.6 * torch.linalg.matrix_norm(block, 2) ** 2)
        multiplier = multiplier + 0.6 * (A @ torch.cat(x) - b)
    assert_close(flat(found), torch.cat([*x, multiplier]))
    assert_close(found.residual, (A @ torch.cat(x) - b).norm())
    assert_close(found.objective, 0.3 * x[0].abs().sum() + x[2].square().sum())


def test_direct_admm_diverges_on_three_blocks_where_algorithm_3_converges():
    problem, start = homogeneous_system(3)
    near, far = (admm.proximal(problem, sweeps, start=start) for sweeps in (200, 600))
    # The sweep is linear, and its spectral radius is known to be 1.0278.
    assert (distance_to_zero(far) / distance_to_zero(near)) ** (1 / 400) == pytest.approx(1.0278, abs=2e-3)
    assert not far.converged
    assert distance_to_zero(admm.randomized(problem, rpd.RPDLayer(1000), start=start, generator=seeded())) < 1e-6


def test_the_blocks_and_the_multiplier_match_clarabel():
    A, b = normal((4, 6), 4)
    reference = reference_solution(rpd.Problem(A, fn.Box(b, b), fn.Concat(FUNCTIONS, SIZES)))
    found = admm.randomized(three_blocks(A, b), rpd.RPDLayer(3000).eval())
    assert_close(flat(found), torch.cat(reference[:2]), atol=1e-6, rtol=0)
    assert found.converged and found.residual < 1e-6
    assert float(found.objective) == pytest.approx(reference.objective, rel=1e-6)


METHODS = {
    "randomized": lambda problem, **options: admm.randomized(
        problem, rpd.RPDLayer(4, backend="torch").eval(), **options
    ),
    "proximal": lambda problem, **options: admm.proximal(problem, 4, **options),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_gradients_reach_the_matrices_b_the_functions_and_the_start(method):
    def outputs(A, b, center, multiplier):
        problem = admm.MultiBlock([fn.L1(0.1, center), *FUNCTIONS[1:]], A.split(SIZES, -1), b)
        result = method(problem, start=(None, multiplier))
        return flat(result), result.objective, result.residual

    assert torch.autograd.gradcheck(outputs, normal((4, 6), 4, 2, 4, grad=True), fast_mode=True)


@pytest.mark.parametrize(
    "solver",
    [rpd.RPDLayer(3000).eval(), partial(rpd.solve, tol=1e-8, backend="torch")],
    ids=["unrolled", "implicit"],
)
def test_the_gradient_of_the_optimal_value_by_b_is_minus_the_multiplier(solver):
    A, b = normal((4, 6), 4, grad=True)
    result = admm.randomized(three_blocks(A, b), solver, generator=seeded())
    assert_close(torch.autograd.grad(result.objective, b)[0], -result.multiplier, atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_batch_equals_a_loop(method):
    A, b, other = normal((4, 6), (2, 4), (2, 4, 1))
    first, _, last = A.split(SIZES, -1)
    items = [flat(method(admm.MultiBlock(FUNCTIONS, [first, other[k], last], b[k]))) for k in range(2)]
    assert_close(flat(method(admm.MultiBlock(FUNCTIONS, [first, other, last], b))), torch.stack(items))


def test_sparse_and_dense_blocks_mix_and_keep_their_gradients():
    A, b = normal((4, 6), 4, grad=True)
    first, middle, last = A.split(SIZES, -1)
    mixed = admm.MultiBlock(FUNCTIONS, [first.to_sparse(), sparse.csr_array(middle.detach().numpy()), last], b)
    results = [flat(admm.proximal(problem, 5, tau=9.0)) for problem in (mixed, three_blocks(A, b))]
    assert_close(*results)
    assert_close(*[torch.autograd.grad(v.sum(), A, retain_graph=True)[0][:, [0, 1, 3, 4, 5]] for v in results])


def test_a_result_is_a_warm_start_and_a_problem_follows_its_tensors():
    A, b = normal((4, 6), 4)
    problem = three_blocks(A, b)
    A.mul_(2)
    resumed = admm.proximal(problem, 3, start=admm.proximal(problem, 4))
    assert_close(flat(resumed), flat(admm.proximal(three_blocks(A.clone(), b), 7)))


def test_bad_arguments_are_named():
    A, b = normal((4, 6), 4)
    problem = three_blocks(A, b)
    for error, message, call in [
        (TypeError, "matrices must be a non-empty list", lambda: admm.MultiBlock([fn.Zero()], A, b)),
        (ValueError, "one function for each matrix", lambda: admm.MultiBlock(FUNCTIONS, [A], b)),
        (ValueError, "a row for each entry of b", lambda: three_blocks(A, b[:3])),
        (ValueError, r"matrices\[0\]", lambda: three_blocks(A * torch.nan, b)),
        (ValueError, "^b ", lambda: three_blocks(A, b * torch.nan)),
        (TypeError, r"functions\[0\]", lambda: admm.MultiBlock([abs], [A], b)),
        (ValueError, r"functions\[0\].*6 columns", lambda: admm.MultiBlock([fn.L1(center=b)], [A], b)),
        (TypeError, "problem must be an admm.MultiBlock", lambda: admm.randomized(rpd.Problem(A, fn.L1()))),
        (TypeError, "solver must be", lambda: admm.randomized(problem, 100)),
        (ValueError, "start's blocks must have lengths", lambda: admm.randomized(problem, start=([b], None))),
        (ValueError, "start's multiplier", lambda: admm.randomized(problem, start=(None, b[:2]))),
        (ValueError, "penalty", lambda: admm.proximal(problem, 3, penalty=0)),
        (ValueError, "sweeps", lambda: admm.proximal(problem, 0)),
    ]:
        with pytest.raises(error, match=message):
            call()
