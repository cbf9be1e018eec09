"""The implicit gradient, through `solve` and `RPDLayer(backward="implicit")`."""

import pytest
import torch
from function_cases import CASES, SIZE
from layer_helpers import lasso, normal, projection, score
from references import reference_solution
from torch.autograd.functional import hessian, jacobian

import torch_rpd as rpd
from tests.unrolled.test_layer_gradients import LOSSES, SMOOTH_LOSSES, newton_solution
from torch_rpd import functions as fn

WAYS = {
    "solve": lambda problem: rpd.solve(problem, tol=1e-11),
    "layer": lambda problem: rpd.RPDLayer(3000, backward="implicit").eval()(problem),
}
each_way = pytest.mark.parametrize("solved", WAYS.values(), ids=WAYS)
EYE = torch.eye(4, dtype=torch.float64)
POINT = torch.tensor([0.5, -1.5, 0.9, 0.1], dtype=torch.float64)


def close(found, expected, tol=1e-5):
    torch.testing.assert_close(found, expected, rtol=tol, atol=tol)


def ridge(A, b, weight):
    return rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2(weight))


def exact_ridge(A, b, weight):
    return torch.linalg.solve(A.T @ A + weight * torch.eye(A.shape[1]), b @ A)


def onto_hyperplanes(G, h, c):
    return c - torch.linalg.solve(G @ G.T, G @ c - h) @ G


@each_way
@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
def test_the_jacobians_of_ridge_regression(solved, shape):
    inputs = *normal(shape, shape[0]), POINT[:1]
    close(jacobian(lambda *data: solved(ridge(*data)).x, inputs), jacobian(exact_ridge, inputs))


@each_way
@pytest.mark.parametrize("as_rows", [True, False])
def test_the_jacobians_of_projection_onto_a_box(solved, as_rows):
    def project(c, lower, upper):
        pair = fn.Box(lower, upper), fn.SquaredL2(center=c)
        return solved(rpd.Problem(EYE, *(pair if as_rows else pair[::-1]))).x

    inputs = POINT, -EYE.diag(), 0.7 * EYE.diag()
    close(jacobian(project, inputs), jacobian(torch.clamp, inputs))


@each_way
@pytest.mark.parametrize("excess", [1.0, -1.0], ids=["outside", "inside"])
def test_the_jacobians_of_projection_onto_a_halfspace(solved, excess):
    (g,) = normal((1, 4))
    inputs = g, g @ POINT - excess, POINT
    exact = onto_hyperplanes if excess > 0 else lambda g, h, c: c + 0
    close(jacobian(lambda *data: solved(projection(*data)).x, inputs), jacobian(exact, inputs))


@each_way
@pytest.mark.parametrize("as_rows", [True, False])
def test_the_jacobian_of_projection_onto_a_simplex(solved, as_rows):
    def project(c):
        pair = fn.Simplex(), fn.SquaredL2(center=c)
        return solved(rpd.Problem(EYE, *(pair if as_rows else pair[::-1]))).x

    support = (POINT > 0.2).double()
    close(jacobian(project, POINT), support.diag() - support.outer(support) / 2)


@each_way
def test_the_jacobian_of_softmax(solved):
    def softmax(c):
        # The conjugate of logsumexp(v) − v₀ is the negative entropy of u + e₀, on the simplex.
        return solved(rpd.Problem(EYE, fn.Conjugate(fn.CrossEntropy(torch.tensor([0]))), fn.Linear(-c))).x + EYE[0]

    close(softmax(POINT), POINT.softmax(0))
    close(jacobian(softmax, POINT), jacobian(lambda c: c.softmax(0), POINT))


@each_way
@pytest.mark.parametrize("loss", LOSSES)
def test_the_validation_gradient_matches_differences_of_exact_solutions(solved, loss):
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

    (found,) = torch.autograd.grad(validation(solved(problem(alpha)).x), alpha)
    above, below = (validation(exact(alpha.detach() + shift)) for shift in (1e-3, -1e-3))
    assert found.item() == pytest.approx((above - below).item() / 2e-3, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("role", ["f", "h"])
@pytest.mark.parametrize("name", [name for name in CASES if "user" not in name])
def test_gradcheck_reaches_every_argument_of_every_function(name, role):
    make, _, arguments = CASES[name]
    noise, b = normal((SIZE, SIZE), (SIZE,), seed=3)

    def measure(A, b, *values):
        pair = make(**dict(zip(arguments, values))), fn.SquaredL2(center=b)
        return score(WAYS["layer"](rpd.Problem(A, *(pair if role == "f" else pair[::-1]))))

    inputs = [v.clone().requires_grad_() for v in (torch.eye(SIZE) + 0.2 * noise, b, *arguments.values())]
    assert torch.autograd.gradcheck(measure, inputs, atol=1e-5, rtol=1e-4, fast_mode=True)


@each_way
def test_double_backward_and_torch_func_match_the_closed_form(solved):
    G, c = normal((2, 4), (3, 4))
    h = G @ POINT - 1

    def found(G, c):
        return solved(rpd.Problem(G, fn.Box(h, h), fn.SquaredL2(center=c))).x

    def outcomes(project):
        def loss(G, c):
            return project(G, c).sin().sum()

        return (
            hessian(loss, (G, POINT)),
            torch.func.grad(loss, (0, 1))(G, POINT),
            torch.func.jacrev(project, (0, 1))(G, POINT),
            torch.func.vmap(project, (None, 0))(G, c),
            torch.func.vmap(torch.func.grad(loss), (None, 0))(G, c),
            torch.func.jacrev(torch.func.grad(loss))(G, POINT),
        )

    close(outcomes(found), outcomes(lambda G, c: onto_hyperplanes(G, h, c)))


@each_way
@pytest.mark.parametrize("differentiate", [jacobian, lambda f, c: torch.func.jacrev(f)(c)], ids=["autograd", "func"])
@pytest.mark.parametrize("offset", [0.0, 1e-15, 1e-9])
def test_the_jacobian_is_right_where_x_vanishes_and_y_does_not(solved, differentiate, offset):
    g, h = POINT[None], torch.zeros(1).double()
    found = differentiate(lambda c: solved(projection(g, h, c)).x, POINT + offset * EYE[0])
    close(found, EYE - g.T @ g / g.square().sum())


@each_way
def test_duplicate_constraints_share_their_gradient(solved):
    h, c = torch.zeros(2).double().requires_grad_(), (POINT + EYE[0]).requires_grad_()
    of_h, of_c = torch.autograd.grad(solved(projection(POINT.repeat(2, 1), h, c)).x[0], (h, c))
    rate = POINT[0] / POINT.square().sum()
    close((of_h.sum(), of_c), (rate, EYE[0] - rate * POINT))


@each_way
def test_a_solution_that_is_not_unique_gives_a_finite_gradient_and_a_warning(solved):
    c = torch.tensor([1.0, 1.0], dtype=torch.float64, requires_grad=True)
    x = solved(rpd.Problem(torch.ones(1, 2).double(), fn.Box(1, 1), fn.Linear(c) + fn.Box(0))).x
    with pytest.warns(rpd.AccuracyWarning, match="not unique"):
        assert torch.autograd.grad(x[0], c)[0].isfinite().all()


def test_a_rough_solution_warns_when_it_is_differentiated():
    A, b = normal((8, 5), 8, grad=True)
    x = rpd.RPDLayer(1, backward="implicit")(lasso(A, b)).x
    with pytest.warns(rpd.AccuracyWarning, match="cannot be trusted"):
        x.sum().backward()


@pytest.mark.parametrize("flaw", ["infeasible", "unbounded", "numerical_failure"])
@each_way
def test_a_bad_item_is_flagged_and_the_others_keep_their_values_and_gradients(solved, flaw):
    """min <cost, x> subject to 0 ≤ x ≤ h, with a matrix that the batch shares."""

    def outcome(cost, h, kept):
        inputs = G, cost, h = [v.clone().requires_grad_() for v in (torch.cat([EYE, -EYE]), cost, h)]
        solution = solved(rpd.Problem(G, fn.Box(upper=h), fn.Linear(cost)))
        of_G, *others = torch.autograd.grad(solution.x[kept].sin().sum(), inputs)
        return solution, (solution.x[kept], of_G, *[grad[kept] for grad in others])

    cost, h = normal((3, 4), (3, 8))
    h = h.abs()
    expected = outcome(cost[::2], h[::2], [0, 1])[1]
    cost[1, 0], h[1, 0] = {"infeasible": (1, -9), "unbounded": (-1, torch.inf)}.get(flaw, (torch.nan, 1))
    with pytest.warns(rpd.AccuracyWarning, match=r"items \[1\]"):
        solution, found = outcome(cost, h, [0, 2])
    assert solution.converged.tolist() == [True, False, True]
    assert solved is WAYS["layer"] or solution.status[1] == flaw
    close(found, expected)


def test_what_is_saved_for_backward_does_not_grow_with_the_epochs():
    def saved_bytes(epochs):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda v: sizes.append(v.nbytes) or v, lambda v: v):
            rpd.RPDLayer(epochs, backward="implicit")(lasso(*normal((8, 5), 8, grad=True)))
        return sum(sizes)

    assert 0 < saved_bytes(10) == saved_bytes(10_000)
