"""The unrolled gradient: against finite differences, between back ends, and as autograd expects it to behave."""

import pytest
import torch
from function_cases import CASES, SIZE, UserL1, UserSquaredSum
from layer_helpers import BACKENDS, lasso, normal, outcome, projection, run, score
from references import reference_solution
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules

LOSSES = {
    "SquaredL2": lambda b, w: fn.SquaredL2(w, b),
    "L1": lambda b, w: fn.L1(w, b),
    "Hinge": lambda b, w: fn.Hinge(b.sign(), w),
    "SquaredHinge": lambda b, w: fn.SquaredHinge(b.sign(), w),
    "Logistic": lambda b, w: fn.Logistic(b.sign(), w),
    "Huber": lambda b, w: fn.Huber(b, 0.4, w),
    "Pinball": lambda b, w: fn.Pinball(b, 0.3, w),
    "EpsilonInsensitive": lambda b, w: fn.EpsilonInsensitive(b, 0.2, w),
    "Poisson": lambda b, w: fn.Poisson(b.abs(), w),
}


def gradcheck(function, inputs):
    return torch.autograd.gradcheck(function, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("blocks", [None, 1, [2, 3]])
@pytest.mark.parametrize("loss", ["SquaredL2", "Hinge", "Logistic", "Huber"])
def test_gradcheck_far_from_convergence_with_default_steps(loss, blocks, backend, device):
    def solve(A, b, w, c):
        problem = rpd.Problem(A, LOSSES[loss](b, w.exp()), fn.L1(0.1) + fn.SquaredL2(c.exp(), c), blocks=blocks)
        return run(problem, 2, backend=backend)

    inputs = normal((2, 5, 3), (5,), (2, 1), (3,), device=device, grad=True)
    assert not solve(*inputs).converged.any()
    assert gradcheck(lambda *data: score(solve(*data)), inputs)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_reaches_the_start_and_the_step_parameters(backend, device):
    A, b = normal((5, 3), (2, 5), device=device)
    problem = lasso(A, b)
    learned = rpd.RPDLayer(3, schedule=schedules.Learned(3), backend=backend).to(device).eval()
    shapes = {name: parameter.shape for name, parameter in learned.named_parameters()}

    def from_start(x, y, balance):
        return score(run(problem, start=(x, y), schedule=schedules.Blockwise(balance.exp()), backend=backend))

    def with_steps(*values):
        return score(torch.func.functional_call(learned, dict(zip(shapes, values)), (problem,)))

    assert gradcheck(from_start, normal((3,), (2, 5), (2, 1), seed=1, device=device, grad=True))
    assert gradcheck(with_steps, normal(*shapes.values(), seed=2, device=device, grad=True))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("role", ["f", "h"])
def test_gradcheck_reaches_every_argument_of_every_function(name, role):
    make, _, arguments = CASES[name]
    A, b = normal((SIZE, SIZE), (SIZE,), seed=3, grad=True)

    def solve(A, b, *values):
        pair = make(**dict(zip(arguments, values))), fn.SquaredL2(center=b)
        problem = rpd.Problem(A, *(pair if role == "f" else pair[::-1]))
        return score(run(problem, None, steps=5, backend="torch"))

    assert gradcheck(solve, [A, b, *[value.clone().requires_grad_() for value in arguments.values()]])


def test_gradcheck_of_the_objective_and_the_gap():
    def measures(A, b, c):
        solution = run(rpd.Problem(A, fn.Huber(b, 0.5), fn.SquaredL2(center=c)))
        return solution.objective, solution.gap

    assert gradcheck(measures, normal((5, 3), (5,), (3,), grad=True))


@pytest.mark.parametrize("as_f", [False, True])
def test_a_users_function_gives_the_result_and_gradient_of_the_built_in_one(as_f, device):
    inputs = A, c, w = normal((2, 5, 5), (5,), (5,), device=device, grad=True)

    def result(kind):
        pair = kind(w.abs()), fn.SquaredL2(center=c)
        problem = rpd.Problem(A, *(pair if as_f else pair[::-1]), blocks=[2, 1, 2])
        return outcome(run(problem, 6, schedule=schedules.Blockwise(0.7)), inputs)

    assert_close(result(UserL1), result(fn.L1))


def hiding(weight):
    """A function whose tensor is known only to its methods."""

    class Hiding(fn.Function):
        def value(self, v):
            return UserSquaredSum(weight).value(v)

        def prox(self, v, step):
            return UserSquaredSum(weight).prox(v, step)

    return Hiding()


def test_a_tensor_that_a_users_function_closes_over_gets_its_gradient():
    A, b, w = normal((5, 3), (5,), (1,))
    assert gradcheck(lambda w: score(run(rpd.Problem(A, fn.L1(center=b), hiding(w.exp())))), [w.requires_grad_()])


SMOOTH_LOSSES = {"Logistic": lambda v, b: (-b.sign() * v).exp().log1p(), "Poisson": lambda v, b: v.exp() - b.abs() * v}


def newton_solution(loss, A, b, alpha):
    """Clarabel solves exponential cones too roughly for a difference quotient."""

    def objective(x):
        return SMOOTH_LOSSES[loss](A @ x, b).sum() + alpha[0] / 2 * x @ x

    x = torch.zeros_like(A[0])
    for _ in range(10):
        x = x - torch.linalg.solve(hessian(objective, x), jacobian(objective, x))
    return x


@pytest.mark.parametrize("loss", LOSSES)
def test_validation_gradient_matches_differences_of_exact_solutions(loss):
    A, b, held_out, truth = normal((12, 3), (12,), (6, 3), (6,), seed=4)
    alpha = torch.tensor([3.0], dtype=torch.float64, requires_grad=True)

    def problem(alpha):
        return rpd.Problem(A, LOSSES[loss](b, 1), fn.SquaredL2(alpha))

    def exact(alpha):
        if loss in SMOOTH_LOSSES:
            return newton_solution(loss, A, b, alpha)
        return reference_solution(problem(alpha), tol=1e-12).x

    def validation(x):
        return (held_out @ x - truth).square().sum()

    (found,) = torch.autograd.grad(validation(run(problem(alpha), 1500).x), alpha)
    above, below = (validation(exact(alpha.detach() + shift)) for shift in (1e-3, -1e-3))
    assert found.item() == pytest.approx((above - below).item() / 2e-3, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_backward_is_linear_and_repeatable(backend, device):
    inputs = normal((2, 5, 3), (5,), device=device, grad=True)
    layer = rpd.RPDLayer(3, backend=backend)
    x = layer(lasso(*inputs)).x
    u, v = normal((2, 3), (2, 3), seed=1, device=device)

    def pulled(incoming):
        return torch.cat([grad.flatten() for grad in torch.autograd.grad(x, inputs, incoming, retain_graph=True)])

    first = pulled(u)
    layer(lasso(*inputs)).x.sum().backward()
    assert_close(pulled(u), first, rtol=0, atol=0)
    assert_close(pulled(2 * u - 3 * v), 2 * first - 3 * pulled(v))


def zero_rows(A, count):
    return A * (torch.arange(5) >= count).unsqueeze(-1)


DEGENERATE = {
    "x = 0": lambda A, b, w: lasso(A, b, 100 * w),
    "all data 0": lambda A, b, w: lasso(A * 0, b * 0, w * 0),
    "a zero row": lambda A, b, w: projection(zero_rows(A, 1), b.abs(), w),
    "a zero block": lambda A, b, w: lasso(zero_rows(A, 3), b, w, blocks=[3, 2]),
    "a zero group": lambda A, b, w: rpd.Problem(A, fn.SquaredL2(center=0 * b), fn.GroupL2(w[:1])),
    "a zero group of rows": lambda A, b, w: rpd.Problem(A * 0, fn.GroupL2(w[:1]), fn.SquaredL2(center=w)),
    "a zero penalty": lambda A, b, w: rpd.Problem(A, fn.L1(center=b), fn.L1(0 * w) + fn.SquaredL2(0 * w)),
    "infinite bounds": lambda A, b, w: rpd.Problem(
        A, fn.Box(b - torch.inf, b.where(b > 0, torch.inf)), fn.SquaredL2(w, 1) + fn.Box(upper=w + torch.inf)
    ),
    "on a kink": lambda A, b, w: rpd.Problem(A, fn.L1(center=0 * b), fn.L1(w)),
    **{
        f"a zero weight in {name}": lambda A, b, w, loss=loss: rpd.Problem(A, loss(b, b.relu()), fn.SquaredL2(w))
        for name, loss in LOSSES.items()
    },
}


@pytest.mark.parametrize(("backend", "dtype"), [("torch", torch.float32), ("auto", torch.float64)])
@pytest.mark.parametrize("name", DEGENERATE)
def test_gradients_are_finite_on_degenerate_data(name, backend, dtype):
    A, b, w = normal((5, 3), (5,), (3,))
    inputs = [v.to(dtype).requires_grad_() for v in (A, b, w.abs())]
    solution = run(DEGENERATE[name](*inputs), backend="torch" if "group" in name else backend)
    grads = torch.autograd.grad(score(solution) + solution.objective + solution.gap, inputs, materialize_grads=True)
    assert all(tensor.isfinite().all() for tensor in (solution.x, solution.y, *grads))


@pytest.mark.parametrize(("backend", "dtype"), [("torch", torch.float32), ("auto", torch.float64)])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_zero_weight_removes_even_a_row_far_out(loss, backend, dtype):
    A, b = normal((6, 3), (6,))
    expected = reference_solution(rpd.Problem(A[1:], LOSSES[loss](b[1:], 1), fn.SquaredL2(3.0))).x
    A[0] = 500 * expected / expected.dot(expected)
    inputs = [v.to(dtype).requires_grad_() for v in (A, b, torch.arange(6) > 0)]
    problem = rpd.Problem(inputs[0], LOSSES[loss](*inputs[1:]), fn.SquaredL2(3.0))
    solution = run(problem, 25, schedule=schedules.Blockwise(3.0), backend=backend)
    assert_close(solution.x.double(), expected, rtol=0, atol=1e-3)
    assert solution.gap < 1e-2 and all(v.isfinite().all() for v in outcome(solution, inputs))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_shared_tensor_gets_the_sum_of_the_gradients(backend, device):
    A, b, w = normal((5, 3), (4, 5), (3,), device=device, grad=True)
    alone = [outcome(run(lasso(A, item, w.abs()), backend=backend), [A, w])[2:] for item in b]
    assert_close(outcome(run(lasso(A, b, w.abs()), backend=backend), [A, w])[2:], [sum(v) for v in zip(*alone)])


@pytest.mark.parametrize("kind", [fn.L1, UserL1, hiding])
@pytest.mark.parametrize("changed", range(4))
def test_changing_an_input_in_place_never_gives_a_wrong_gradient(kind, changed):
    inputs = A, b, w, x = [v.abs().requires_grad_() for v in normal((5, 3), (5,), (1,), (3,))]
    loss = score(run(rpd.Problem(A, fn.SquaredL2(center=b), kind(w)), start=(x, None)))
    expected = torch.autograd.grad(loss, inputs, retain_graph=True)
    with torch.no_grad():
        inputs[changed].mul_(2)
    try:
        found = torch.autograd.grad(loss, inputs)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)
    else:
        assert_close(found, expected)


@pytest.mark.parametrize("kind", [fn.L1, UserL1])
def test_the_output_may_be_changed_in_place(kind):
    inputs = A, b = normal((5, 3), (5,), grad=True)
    first, second = (run(rpd.Problem(A, fn.SquaredL2(center=b), kind(0.1))).x for _ in range(2))
    assert_close(*[torch.autograd.grad(x.sum(), inputs) for x in (first.relu_(), second.relu())])


def test_giving_a_users_function_another_tensor_before_backward_raises():
    A, b, w = normal((5, 3), (5,), (1,), grad=True)
    penalty = UserL1(w.abs() / 10)
    loss = score(run(rpd.Problem(A, fn.SquaredL2(center=b), penalty)))
    penalty.weight = w.abs() / 5
    with pytest.raises(RuntimeError, match="between forward and backward"):
        loss.backward()
