"""What Bounded, Unbounded and Smooth work out, refuse and guarantee, and the check of the theorems' conditions."""

import copy
import pickle

import pytest
import torch
from function_cases import CASES, SIZE
from layer_helpers import BACKENDS, normal, outcome, run, score
from paper_helpers import double
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import gaps
from torch_rpd.schedules import Blockwise, Bounded, Smooth, Unbounded, broken_conditions
from torch_rpd.schedules._distances import squared_reach

THEOREMS = {Bounded: 3, Smooth: 7, Unbounded: 11}


def huber(A, b, blocks=3, weight=1.0):
    """A problem that suits all three schedules."""
    return rpd.Problem(A, fn.Huber(b, 0.5, weight), fn.Box(-1, 1), blocks=blocks)


def printed_corollary_8(p, steps, norm):
    def rule(t):
        gamma = t + 3 * p if t == steps else (t + 2 * p + 1) / p
        return (t + p) / (2 * p), 2 * p**3 * norm**2 / (t + 2 * p + 1), p * (t + 3 * p) / (t + 3 * p + 1), gamma

    return rule


@pytest.mark.parametrize(("p", "broken"), [(1, {"3.58", "3.59"}), (2, {"3.57", "3.58"}), (200, {"3.57", "3.58"})])
def test_the_printed_corollary_8_breaks_its_own_theorem(p, broken):
    A, b = normal((200, 4), 200)
    rule = printed_corollary_8(p, 50, float(torch.linalg.matrix_norm(A, 2)))
    assert set(broken_conditions(rule, huber(A, b, p), 50, theorem=7)) == broken


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", THEOREMS)
def test_our_schedules_meet_every_condition(kind, dtype):
    A, b = (v.to(dtype) for v in normal((2, 200, 4), 200))
    for p, steps, weight in (1, 1, 1.0), (1, 50, 9.0), (2, 2, 0.1), (7, 3000, 30.0), (200, 1000, 1.0):
        assert broken_conditions(kind(), huber(A, b, p, weight), steps, theorem=THEOREMS[kind]) == {}


@pytest.mark.parametrize(
    ("step", "slot", "factor", "theorem", "broken"),
    [
        (10, 2, 2.0, 3, {"3.26": 10}),
        (4, 3, 1.0 + 1e-6, 3, {"3.27": 4, "3.29": 4}),
        (4, 0, 2.0, 3, {"3.28": 4}),
        (4, 1, 2.0, 3, {"3.29": 4}),
        (10, 0, 0.9, 3, {"3.30": 9}),
        (10, 1, 0.4, 3, {"3.31": 10}),
        (1, 0, 2.0, 3, {}),
        (1, 0, 2.0, 11, {"4.73": 2}),
    ],
)
def test_the_check_names_the_condition_and_the_step(step, slot, factor, theorem, broken):
    def rule(t):
        values = [1.0, 4.0, 2.0, 0.5] if t < 10 else [1.0, 2.0, 2.0, 1.0]
        values[slot] *= factor if t == step else 1
        return values

    assert broken_conditions(rule, huber(*normal((6, 4), 6), 2), 10, theorem=theorem, norm=1.0) == broken


def test_the_check_finds_wrong_constants_and_the_wrong_theorem():
    problem = huber(*normal((6, 4), 6))
    assert set(broken_conditions(Bounded(norm=0.1), problem, 20, theorem=3)) == {"3.30", "3.31"}
    assert "3.56" in broken_conditions(Smooth(modulus=5.0), problem, 20, theorem=7)
    assert "3.26" in broken_conditions(Smooth(), problem, 20, theorem=3)
    assert "3.30" in broken_conditions(Blockwise(), problem, 20, theorem=3)


def test_the_bounds_are_those_of_the_corollaries():
    (A, b), p, steps = normal((6, 4), 6), 3, 40
    problem, norm = huber(A, b, p, weight=2.0), torch.linalg.matrix_norm(A, 2)
    x_size, y_size, at = 2 * 4**0.5, 2 * 6**0.5, normal(4, 6, seed=1)
    assert_close(Bounded().bound(problem, steps), p**1.5 * norm * x_size * y_size / (steps + p - 1))
    square = at[0].square().sum() + p * (at[1] - (-2 * b).clamp(-1, 1)).square().sum()
    assert_close(Unbounded().bound(problem, steps, at=at), 5 * p**1.5 * norm * square / (steps + p - 1))
    weights = sum((t + 2 * p + 1) / p for t in range(1, steps)) + steps + 3 * p
    x_part = (3 * p + 1) / (p + 1) * p**2 * norm**2 * 2 * x_size**2
    y_part = (3 * p + 1) * (3 * p - 1) / (2 * p) * y_size**2 / 2
    assert_close(Smooth().bound(problem, steps), (x_part + y_part) / weights)


def test_a_bound_that_does_not_apply_is_infinite():
    A, b, x, y = normal((6, 4), 6, 4, 6)
    assert Smooth().bound(rpd.Problem(A, fn.SquaredL2(center=b)), 10).isinf()
    equations = rpd.Problem(A, fn.Box(b, b), fn.L1(), blocks=2)
    assert Unbounded().bound(equations, 10, at=(x, y)).isinf()
    assert run(equations, schedule=Unbounded(), backend="torch").x.isfinite().all()


@pytest.mark.parametrize("conjugated", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_maximiser_diameter_and_modulus_agree_with_the_prox(name, conjugated):
    function = CASES[name].make(**CASES[name].arguments)
    slope, far, other = normal(*[(40, SIZE)] * 3)
    model, one = slope.new_empty(0), slope.new_ones(1)
    term = (fn.Conjugate(function) if conjugated else function)._lower(SIZE, model)
    # The prox pairs each point with a slope that it maximises.
    point, second = term.resolve(slope, one), term.resolve(other, one)
    best = term.maximizer(slope - point)
    assert best.isfinite().double().mean() > 0.5  # rounding may put a slope just outside dom g*
    found = best.isfinite().all(-1)
    subgradient = torch.where(found.unsqueeze(-1), best, point)
    assert_close(term.resolve(subgradient + slope - point, one), subgradient, atol=1e-4, rtol=0)
    growth = ((slope - point - other + second) * (point - second)).sum(-1)
    modulus = term.modulus(model).nan_to_num(posinf=0.0)
    assert (growth >= (modulus * (point - second).square()).sum(-1) - 1e-9).all()
    corners = term.resolve(8 * far, one)
    assert torch.cdist(corners, corners).max() ** 2 <= squared_reach(term, SIZE, model) + 1e-9


@pytest.mark.parametrize(
    ("schedule", "f", "h", "message"),
    [
        (Bounded(), fn.L1(), fn.L1(), "domain of h.*use Unbounded"),
        (Bounded(), fn.SquaredL2(), fn.Ball(), "conjugate of f.*Smooth if f is smooth"),
        (Smooth(), fn.L1(), fn.Ball(), "use Bounded.*else Unbounded"),
        (Smooth(), fn.Poisson(1.0), None, "use Bounded.*else Unbounded"),
        (Unbounded(norm=torch.ones(5)), fn.L1(), None, "norm must be a scalar or have shape"),
    ],
)
def test_a_problem_outside_the_assumptions_is_refused_with_the_cure(schedule, f, h, message):
    with pytest.raises(ValueError, match=message):
        run(rpd.Problem(*normal((6, 4)), f, h), schedule=schedule)


def test_bad_arguments_are_named():
    problem = huber(*normal((6, 4), 6))
    for error, message, call in [
        (ValueError, "norm", lambda: Bounded(norm=0)),
        (ValueError, "modulus", lambda: Smooth(modulus=double(-1.0))),
        (TypeError, "dual_distance", lambda: Bounded(dual_distance="entropy")),
        (ValueError, "steps", lambda: Bounded().bound(problem, 0)),
        (ValueError, "at=", lambda: Unbounded().bound(problem, 5)),
        (ValueError, "theorem", lambda: broken_conditions(Bounded(), problem, 5, theorem=4)),
        (TypeError, "schedule must", lambda: broken_conditions(Bounded, problem, 5, theorem=3)),
        (TypeError, "four numbers", lambda: broken_conditions(lambda t: 1.0, problem, 5, theorem=3)),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("kind", THEOREMS)
def test_gradients_pass_through_the_start_the_norm_and_the_average(kind):
    inputs = [*normal((6, 4), 6, grad=True), double(1.3).requires_grad_()]

    def solution(A, b, weight, backend="auto"):
        return run(huber(A, b, weight=weight), schedule=kind(), backend=backend)

    assert torch.autograd.gradcheck(lambda *inputs: score(solution(*inputs)), inputs, fast_mode=True)
    assert_close(*[outcome(solution(*inputs, backend), inputs) for backend in BACKENDS])


@pytest.mark.parametrize("kind", THEOREMS)
def test_a_batch_equals_a_loop_and_sparse_stays_within_the_conditions(kind):
    (A, b), weight, at = normal((3, 6, 4), 6), double([1.0], [0.2], [5.0]), normal(4, 6)
    batch, items = huber(A, b, weight=weight), [huber(A[k], b, weight=weight[k]) for k in range(3)]
    assert_close(run(batch, schedule=kind()).x, torch.stack([run(item, schedule=kind()).x for item in items]))
    assert_close(kind().bound(batch, 9, at=at), torch.stack([kind().bound(item, 9, at=at) for item in items]))
    norm = float(torch.linalg.matrix_norm(A[0], 2))
    assert broken_conditions(kind(), huber(A[0].to_sparse(), b), 9, theorem=THEOREMS[kind], norm=norm) == {}


@pytest.mark.parametrize("kind", THEOREMS)
@pytest.mark.parametrize("rows", [0, 2])
def test_a_matrix_of_zeros_or_of_no_rows_gives_finite_values_and_gradients(kind, rows):
    A, c = torch.zeros(rows, 3, dtype=torch.float64, requires_grad=True), double(1, -1, 2).requires_grad_()
    solution = run(rpd.Problem(A, fn.Huber(0.0, 1.0), fn.Box(-1, 1) + fn.Linear(c)), 300, schedule=kind())
    assert_close(solution.x, double(-1, 1, -1), atol=0.02, rtol=0)
    assert all(value.isfinite().all() for value in outcome(solution, [A, c]))


def test_an_item_with_nan_gets_nan_for_its_bound_and_gap():
    A, b = normal((2, 6, 4), 6)
    A[1, 0, 0] = torch.nan
    for value in Bounded().bound(huber(A, b), 5), gaps.g0(huber(A, b), (A.new_zeros(4), A.new_zeros(6))):
        assert value.isnan().tolist() == [False, True]


def test_given_constants_are_kept_trained_and_copied():
    problem, schedule = huber(*normal((6, 4), 6)), Smooth(norm=torch.nn.Parameter(double(5.0)), modulus=double(0.5))
    solution = run(problem, schedule=schedule)
    assert_close(solution.x, run(problem, schedule=Smooth(norm=5.0, modulus=0.5)).x)
    assert torch.autograd.grad(score(solution), schedule.norm)[0].abs() > 0
    assert set(schedule.state_dict()) == {"norm", "modulus"}
    for twin in copy.deepcopy(schedule), pickle.loads(pickle.dumps(schedule)):
        assert_close(run(problem, schedule=twin).x, solution.x)
