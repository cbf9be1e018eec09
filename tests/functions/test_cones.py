"""The cones where they are hard: at kinks, at extreme ratios and scales, and in problems that have no solution."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd._cpu.terms import Buffer, pieces
from torch_rpd._cpu.terms.pieces import Pieces
from torch_rpd._native.annotations import Table
from torch_rpd._native.routines import entry_point
from torch_rpd.functions._terms import cone as cone_terms
from torch_rpd.functions._terms.packed import pack

CONES = {
    "second-order": (lambda shift=0: fn.SecondOrderCone(shift, group_size=3), 3),
    "exponential": (fn.ExponentialCone, 3),
    **{f"power {a}": (lambda shift=0, a=a: fn.PowerCone(a, shift), 3) for a in (0.02, 0.5, 0.7)},
    "semidefinite": (lambda shift=0: fn.PSDCone(shift, group_size=6), 6),
}
KINDS = ["second-order", "exponential", "power 0.7", "semidefinite"]
each_cone = pytest.mark.parametrize(("cone", "size"), CONES.values(), ids=CONES)
each_kind = pytest.mark.parametrize(("cone", "size"), [CONES[name] for name in KINDS], ids=KINDS)
on_each_backend = pytest.mark.parametrize("backend", ["numba", "torch"])


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def svec(matrix):
    i, j = torch.triu_indices(*matrix.shape[-2:])
    return matrix[..., i, j] * (2 - (i == j).double()).sqrt()


def uneven(size):
    """Points whose entries differ by up to 300 orders of magnitude, or are 0."""
    sizes = [1, 0.3, 2e-2, 1e-3, 1e-8, 1e-15, 1e-40, 1e-300]
    grid = torch.tensor([*itertools.product([0, *sizes, *[-s for s in sizes]], repeat=3)], dtype=torch.float64)
    grid = torch.cat([grid, grid.flip(0).roll(1, 0)], -1)[:, :size]
    return torch.cat([grid[grid.abs().amax(-1) >= 0.3], normal(1500, size) * (3 * normal(1500, size, seed=1)).exp()])


@entry_point
def step_twice(layout: Pieces, table: Table, table_grad: Table, buffer: Table) -> None:
    """The second step starts from the roots of the first."""
    pieces.step_pieces(layout, table, 0, table.shape[1], buffer, True)
    pieces.reverse_pieces(layout, table, table_grad, 0, table.shape[1], buffer)


def compiled_polar(cone, v, grad, guess=math.nan):
    """The kernel's projection of each row on the polar cone, and its Jacobian's product with `grad`."""
    packed = pack(cone._lower(v.numel(), v).conjugate(), v.numel())
    table, buffer = packed.table(v).contiguous().numpy(), np.zeros((Buffer.COUNT, v.numel()))
    buffer[Buffer.POINT], buffer[Buffer.NEXT_GRAD] = v.flatten(), grad.flatten()
    buffer[Buffer.INVERSE_STEP], buffer[Buffer.ALSO_SAVED] = 1, guess
    step_twice(pieces.as_records(packed.pieces), table, np.zeros_like(table), buffer)
    return [torch.tensor(buffer[row]).view_as(v) for row in (Buffer.NEXT, Buffer.POINT_GRAD)]


def torch_polar(cone, v, grad):
    v = v.clone().requires_grad_()
    d = fn.Conjugate(cone).prox(v, 1.0)
    return d.detach(), torch.autograd.grad(d, v, grad)[0]


def is_member(name, v, is_polar, slack):
    """From the definitions. The slack moves the point towards the inside."""
    x, y, z = v[:, :3].unbind(-1)
    if name == "second-order":
        return v[:, 1:].norm(dim=-1) <= (-x if is_polar else x) + slack
    if name == "semidefinite":
        matrix = v[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].view(-1, 3, 3) / (2 - torch.eye(3).double()).sqrt()
        return torch.linalg.eigvalsh(-matrix if is_polar else matrix)[:, 0] >= -slack
    if name == "exponential":
        x, y, z = (y, x, -math.e * z) if is_polar else (x, y, z)
        return x - slack <= (y + slack) * ((z + slack) / (y + slack)).log()
    alpha = float(name.split()[1])
    x, y = (-x / alpha, -y / (1 - alpha)) if is_polar else (x, y)
    return z.abs() - slack <= (x + slack) ** alpha * (y + slack) ** (1 - alpha)


@pytest.mark.parametrize("project", [torch_polar, compiled_polar])
@pytest.mark.parametrize("name", CONES)
def test_uneven_points_are_split_into_orthogonal_members_of_the_cone_and_its_polar(name, project):
    cone, size = CONES[name]
    v = uneven(size)
    v = v / v.norm(dim=-1, keepdim=True)
    grad = normal(*v.shape, seed=2)
    d, product = project(cone(), v, grad)
    assert is_member(name, v - d, False, 1e-14).all() and is_member(name, d, True, 1e-14).all()
    assert ((v - d) * d).sum(-1).abs().max() < 1e-14
    # The Jacobian J of a projection on a cone has 0 ≤ J ≤ I, and J·v is the projection.
    assert (product * (grad - product)).sum(-1).min() > -1e-12
    assert_close(project(cone(), v, v)[1], d, rtol=0, atol=1e-13)


@each_cone
def test_derivatives_at_uneven_points_match_finite_differences(cone, size):
    v, grad = normal(600, size) * (1.5 * normal(600, size, seed=1)).exp(), normal(600, size, seed=2)
    v[:100, 2] *= isinstance(cone(), fn.ExponentialCone)  # which has a kink there
    v = v / v.norm(dim=-1, keepdim=True)
    project, found = fn.Conjugate(cone()).prox, [f(cone(), v, grad)[1] for f in (torch_polar, compiled_polar)]
    assert_close(*found, rtol=0, atol=1e-11)
    # At a height of 0 a power cone's projection has no second derivative, and the differences converge slowly.
    errors = (found[0] - (project(v + 1e-8 * grad, 1.0) - project(v - 1e-8 * grad, 1.0)) / 2e-8).abs().amax(-1)
    assert errors[100:].max() < 1e-6 and errors[:100].max() < 1e-2


@pytest.mark.parametrize("guess", [-15.0, -3.0, 2.0, 15.0, 1e30])
@each_cone
def test_the_kernels_reach_the_same_point_from_any_warm_start(cone, size, guess):
    v = uneven(size)
    v = v / v.norm(dim=-1, keepdim=True)
    assert_close(compiled_polar(cone(), v, v, guess)[0], compiled_polar(cone(), v, v)[0], rtol=0, atol=1e-14)


@pytest.mark.parametrize("project", [torch_polar, compiled_polar])
@pytest.mark.parametrize("scale", [1e-290, 1e-150, 1e150, 1e290])
@each_cone
def test_scale_changes_nothing(cone, size, scale, project):
    v, grad = normal(2, 50, size)
    (d, product), expected = project(cone(), scale * v, grad), project(cone(), v, grad)
    assert_close((d / scale, product), tuple(expected), rtol=0, atol=1e-12)


@each_cone
def test_float32_is_accurate_at_uneven_points(cone, size):
    v = uneven(size).float()
    v, grad = v / v.norm(dim=-1, keepdim=True), normal(*v.shape).float()
    d, product = torch_polar(cone(), v, grad)
    assert_close(d.double(), fn.Conjugate(cone()).prox(v.double(), 1.0), rtol=0, atol=3e-6)
    assert (product.norm(dim=-1) <= 1.001 * grad.norm(dim=-1)).all()


@pytest.mark.parametrize("name", list(CONES)[1:-1])
def test_a_root_takes_few_steps_also_on_the_boundaries(name, monkeypatch):
    steps, refine, cone = [], cone_terms.refine, CONES[name][0]()
    v = torch.cat([uneven(3), cone.prox(normal(2000, 3), 1.0), fn.Conjugate(cone).prox(normal(2000, 3), 1.0)])
    monkeypatch.setattr(cone_terms, "refine", lambda *arguments: steps.append(1) or refine(*arguments))
    cone.prox(v, 1.0)
    assert 0 < len(steps) <= 25


@each_cone
def test_the_apex_is_pinned(cone, size):
    shift = normal(size)
    assert torch.equal(cone(shift).prox(shift, 1.0), shift) and cone(shift)(shift) == 0
    assert not torch.func.jacrev(lambda v: cone(shift).prox(v, 1.0))(shift).any()


@each_cone
def test_second_and_forward_derivatives_are_exact(cone, size):
    v = normal(6, size).requires_grad_()
    assert gradcheck(lambda v: cone().prox(v, 1.0), v, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(lambda v: cone().prox(v, 1.0), v, fast_mode=True)


@pytest.mark.parametrize("values", [[2, 2, 2, -1, -1], [1, 1, -3, -3, -3], [1] * 5, [4, 1e-3, 1e-3, -2, -2]])
def test_repeated_eigenvalues_have_the_derivatives_of_finite_differences(values):
    Q, values = torch.linalg.qr(normal(5, 5)).Q, torch.tensor(values, dtype=torch.float64)
    v, grad = svec(Q * values @ Q.T), normal(15)
    assert_close(fn.PSDCone().prox(v, 1.0), svec(Q * values.relu() @ Q.T), rtol=0, atol=1e-14)
    assert_close(compiled_polar(fn.PSDCone(), v, grad), list(torch_polar(fn.PSDCone(), v, grad)), rtol=0, atol=1e-12)
    assert gradcheck(lambda v: fn.PSDCone().prox(v, 1.0), v.requires_grad_(), fast_mode=True)
    assert gradgradcheck(lambda v: fn.PSDCone().prox(v, 1.0), v, fast_mode=True)


@pytest.mark.parametrize("order", [1, 2, 40])
def test_matrices_of_any_order_are_projected(order):
    matrix = normal(3, order, order)
    values, vectors = torch.linalg.eigh(matrix + matrix.mT)
    v, cone = svec(matrix + matrix.mT), fn.PSDCone(group_size=order * (order + 1) // 2)
    expected = svec(vectors * values.clamp(max=0)[:, None] @ vectors.mT)
    found = compiled_polar(cone, v, v.flip(0))
    assert_close(found, [expected, torch_polar(cone, v, v.flip(0))[1]], rtol=0, atol=1e-11)
    assert not cone(cone.prox(v, 1.0)).any()


def without_solution(cone, size, status, seed):
    """A, shift and c of min <c, x> with Ax − shift in a product of three cones."""
    A, (v, w), c = normal(3 * size, 4, seed=seed), normal(2, 3 * size, seed=seed + 10), normal(4, seed=seed + 20)
    p, d = cone().prox(v, 1.0), fn.Conjugate(cone()).prox(w, 1.0)
    if status == "infeasible":
        # Aᵀd = 0 and <d, shift> < 0, while −d shows that the dual problem is feasible.
        return A - d.outer(d @ A) / (d @ d), v - d * (1 + v @ d) / (d @ d), torch.zeros(4).double()
    # A·(−c) is in the cone, and 0 is feasible.
    return A - (A @ c + p).outer(c) / (c @ c), -cone().prox(w, 1.0), c


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@each_kind
def test_a_problem_without_a_solution_is_proved_so(cone, size, status):
    A, shift, c = map(torch.stack, zip(*[without_solution(cone, size, status, seed) for seed in range(6)]))
    with pytest.warns(rpd.AccuracyWarning, match=status):
        solution = rpd.solve(rpd.Problem(A, cone(shift), fn.Linear(c)), max_epochs=20_000)
    assert solution.status == [status] * 6


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@each_kind
def test_so_is_one_with_the_cone_as_h(cone, size, status):
    """These are the duals of the problems above."""
    other = "unbounded" if status == "infeasible" else "infeasible"
    A, shift, c = map(torch.stack, zip(*[without_solution(cone, size, other, seed) for seed in range(6)]))
    with pytest.warns(rpd.AccuracyWarning, match=status):
        solution = rpd.solve(rpd.Problem(A.mT, fn.Box(-c, -c), fn.Conjugate(cone(shift))), max_epochs=20_000)
    assert solution.status == [status] * 6


@pytest.mark.parametrize("cone", [fn.SecondOrderCone(), fn.PowerCone(0.3), fn.ExponentialCone(), fn.PSDCone()])
def test_a_linear_objective_that_falls_along_a_cone_is_proved_unbounded(cone):
    ray = cone.prox(torch.tensor([1.0, 2.0, 1.5]).double(), 1.0)
    A = torch.linalg.cross(ray, normal(3))[None]
    with pytest.warns(rpd.AccuracyWarning, match="unbounded"):
        rpd.solve(rpd.Problem(A, fn.Box(0, 0), cone + fn.Linear(-ray)), max_epochs=20_000)


@on_each_backend
@pytest.mark.parametrize("role", ["f", "h"])
@each_kind
def test_a_cone_program_reaches_the_optimum_that_it_was_built_from(cone, size, role, backend):
    A, v, x = normal(2 * size, 3), normal(2 * size, seed=3), normal(3, seed=4)
    p, d = cone().prox(v, 1.0), fn.Conjugate(cone()).prox(v, 1.0)
    if role == "f":
        problem, best = rpd.Problem(A, cone(A @ x - p), fn.Linear(-A.T @ d)), -d @ A @ x
    else:
        c = A @ x - d
        problem, best = rpd.Problem(A.T, fn.Box(A.T @ p, A.T @ p), cone() + fn.Linear(c)), c @ p
    solution = rpd.solve(problem, tol=1e-6, backend=backend, polish=True)
    assert solution.converged and solution.objective.item() == pytest.approx(best.item(), rel=1e-5)
