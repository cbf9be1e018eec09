"""Unrolled steps in the metric of a factor."""

import copy
import pickle
from pathlib import Path

import pytest
import scipy.sparse
import torch
from layer_helpers import normal
from torch.testing import assert_close
from versions import needs_recent_torch

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import layers, operators
from torch_rpd._unrolled import factor
from torch_rpd.schedules import Blockwise, Learned


def qp(batch=(3,), n=6, m=7, e=2, rank=None):
    M, q, G, h, A, x = normal((rank or n + 3, n), (*batch, n), (m, n), (*batch, m), (e, n), (*batch, n))
    return M.T @ M, 3 * q, G, 0.1 * x @ G.T + h.abs(), A, 0.1 * x @ A.T


def general(Q, q, G, h, A, b):
    return rpd.Problem(torch.cat([G, A], -2), fn.Concat([fn.Box(upper=h), fn.Box(b, b)]), fn.Quadratic(Q, q))


def perturbed(steps, rows=7, std=0.3, **options):
    schedule, generator = Learned(steps, metric="factored", **options).double(), torch.Generator().manual_seed(0)
    schedule.factored.resize(rows)
    for parameter in schedule.parameters():
        torch.nn.init.normal_(parameter, std=std, generator=generator)
    return schedule


def factored(steps):
    return rpd.RPDLayer(steps, metric="factored")


A, B, C = normal((8, 6), (3, 8), (3, 6))
SOME = fn.Concat([fn.SquaredL2(2.0, B[:, :3]), fn.Box(0.1, 0.1), fn.L1(0.5, B[:, 4:6]), fn.Box(-1, 1)], [3, 1, 2, 2])
PROBLEMS = {
    "qp": lambda: general(*qp()),
    "one qp": lambda: general(*qp(())),
    "two batch dimensions": lambda: general(*qp((2, 2))),
    "singular Q": lambda: general(*qp(m=30, rank=2)),
    "linear": lambda: rpd.Problem(A, fn.Box(-1, 2), fn.Linear(1e4 * C)),
    "a matrix each": lambda: rpd.Problem(A + B[..., None], fn.Box(upper=0.2), fn.SquaredL2(center=C)),
    "lasso": lambda: rpd.Problem(A, fn.SquaredL2(center=B), fn.L1(0.5)),
    "ridge": lambda: rpd.Problem(A, fn.SquaredL2(center=B), fn.SquaredL2(0.5)),
    "svm": lambda: rpd.Problem(A, fn.Hinge(B.sign()), fn.SquaredL2()),
    "logistic": lambda: rpd.Problem(A, fn.Logistic(B.sign()), fn.L1(0.1) + fn.SquaredL2(0.1)),
    "groups": lambda: rpd.Problem(A, fn.GroupL2(0.2, group_size=2), fn.SquaredL2(center=C)),
    "simplex": lambda: rpd.Problem(A, fn.SquaredL2(center=B), fn.Simplex()),
    "mixed": lambda: rpd.Problem(A, SOME, fn.Concat([fn.SquaredL2(), fn.Box(-1, 1)], [4, 2])),
    "sparse": lambda: rpd.Problem(scipy.sparse.csr_array(A.numpy()), fn.Box(upper=0.2), fn.SquaredL2(center=C)),
    "operator": lambda: rpd.Problem(operators.FiniteDifferences(6), fn.L1(0.3), fn.SquaredL2(center=C)),
    "only equalities": lambda: rpd.Problem(A[:6], fn.Box(C, C), fn.SquaredL2()),
}


@pytest.mark.parametrize("case", PROBLEMS)
def test_the_steps_reach_the_solution_and_stay_there(case):
    problem = PROBLEMS[case]()
    exact, found = rpd.solve(problem, tol=1e-9), factored(400)(problem)
    assert_close(found.x, exact.x, rtol=0, atol=1e-5)
    assert found.converged.all()
    with torch.no_grad():
        assert_close(rpd.RPDLayer(3, schedule=perturbed(3))(problem, start=exact).x, exact.x, rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("batched", [False, True])
def test_equalities_hold_to_rounding_after_one_step_even_if_they_are_dependent(dtype, batched):
    Q, q, G, h, A, b = qp()
    mix = torch.tensor([[1, 0], [0, 1e3], [0.3, 0.7], [0, 0]]).double()
    expected = layers.QPLayer(epochs=1, metric="factored")(Q, q, G, h, A, b)
    more = (mix @ A).expand(3, -1, -1) if batched else mix @ A
    x = layers.QPLayer(epochs=1, metric="factored")(*[v.to(dtype) for v in (Q, q, G, h, more, b @ mix.T)]).double()
    assert_close(x @ A.T, b, rtol=0, atol=100 * torch.finfo(dtype).eps)
    assert_close(x, expected, rtol=0, atol=torch.finfo(dtype).eps ** 0.5)


def test_constraints_that_contradict_each_other_get_a_warning():
    Q, q, G, h, A, b = qp()
    layer = layers.QPLayer(epochs=200, metric="factored")
    with pytest.warns(rpd.AccuracyWarning, match=r"does not meet the equalities in batch items \[0, 1, 2\]"):
        layer(Q, q, G, h, torch.cat([A, A]), torch.cat([b, b + 1], -1))
    nearly = Q, q, G, h + 5, torch.cat([A, A[:1] + 1e-5 * G[:1]]), torch.cat([b, b[:, :1] + 1e-4], -1)
    with pytest.warns(rpd.AccuracyWarning, match="nearly dependent"):
        layer(*[v.float() for v in nearly])
    with pytest.warns(rpd.AccuracyWarning, match="far from meeting"):
        layer(Q, q, torch.cat([G, -G]), torch.cat([h, -h - 10], -1), A, b)


def test_the_basis_and_the_grad_mode_do_not_change_the_steps():
    inputs, layer = qp(), layers.QPLayer(epochs=12, schedule=perturbed(12))
    with torch.no_grad():
        expected = layer.solution(*inputs)
    each = [v.expand(3, -1, -1) if place % 2 == 0 else v for place, v in enumerate(inputs)]
    for found in (layer.solution(*inputs), layer.solution(*each)):
        assert_close((found.x, found.y), (expected.x, expected.y))


@pytest.mark.parametrize(("ties", "steps"), [(False, 4), (True, 4), (True, 50)])
def test_gradcheck_for_data_and_parameters(ties, steps):
    inputs, layer = list(qp((2,), 4, 4, 1)), layers.QPLayer(epochs=steps, schedule=perturbed(3, 4))
    if ties:  # Q = G = I: all eigenvalues are equal
        inputs[0], inputs[2] = torch.eye(4).double(), torch.eye(4).double()
    names, parameters = zip(*layer.named_parameters())

    def x(*values):
        return torch.func.functional_call(layer, dict(zip(names, values[6:])), values[:6])

    values = [v.detach().requires_grad_() for v in (*inputs, *parameters)]
    assert torch.autograd.gradcheck(x, values, fast_mode=True, atol=1e-7, rtol=1e-5)
    if ties and steps == 4:
        assert torch.autograd.gradgradcheck(x, values, fast_mode=True)


@pytest.mark.parametrize(
    "problem",
    [
        lambda A, b, w: rpd.Problem(A, fn.SquaredL2(w, b), fn.L1(w)),
        lambda A, b, w: rpd.Problem(A, fn.Box(b - w, b + w), fn.Linear(w * C[0])),
        lambda A, b, w: rpd.Problem(A, fn.Huber(b, w), fn.SquaredL2(w)),
    ],
)
def test_gradcheck_of_x_and_y_for_other_functions(problem):
    def both(*values):
        solution = factored(3)(problem(*values))
        return solution.x, solution.y

    assert torch.autograd.gradcheck(
        both, [v.clone().requires_grad_() for v in (A, B, 0.7 * B[0, :1].abs())], fast_mode=True
    )


def test_the_memory_for_the_gradient_grows_like_the_root_of_the_steps():
    def kept(steps):
        sizes, inputs = [], [v.requires_grad_() for v in qp((50,))]
        with torch.autograd.graph.saved_tensors_hooks(lambda v: sizes.append(v.numel()) or v, lambda v: v):
            layers.QPLayer(epochs=steps, metric="factored")(*inputs)
        return sum(sizes)

    assert kept(400) < kept(40)


def test_a_shared_factor_is_kept_until_a_value_changes(monkeypatch):
    calls, factorise = [], factor._factorise
    monkeypatch.setattr(factor, "_factorise", lambda *arguments: calls.append(1) or factorise(*arguments))
    layer, (Q, q, G, h, A, b) = layers.QPLayer(epochs=5, schedule=perturbed(5).requires_grad_(False)), qp()
    size = len(pickle.dumps(layer))
    layer(Q, q, G, h, A, b)
    layer(Q.clone(), (q + 1).requires_grad_(), G, h + 1, A, b + 1).sum().backward()
    assert len(calls) == 1 and len(pickle.dumps(layer)) == size
    for changed in (Q, G, A, layer.unrolled.schedule.factored.rows):
        changed.data[0, 0] += 1
        assert_close(layer(Q, q, G, h, A, b), copy.deepcopy(layer)(Q, q, G, h, A, b), rtol=0, atol=0)
    assert len(calls) == 9


def test_the_guard_stops_steps_that_diverge():
    schedule, problem = Learned(80, metric="factored", safe=False).requires_grad_(False), general(*qp())
    schedule.factored.relaxation += 9
    schedule.factored.momentum += 9
    assert_close(rpd.RPDLayer(80, schedule=schedule)(problem).x, rpd.solve(problem).x, rtol=0, atol=1e-2)


def test_an_item_with_nan_spoils_no_other_item_or_shared_gradient():
    Q, q, G, h, A, b = qp()
    b[1, 0], layer = torch.nan, layers.QPLayer(epochs=5, metric="factored")
    with pytest.warns(rpd.AccuracyWarning, match="NaN"):
        x = layer(Q, q, G.requires_grad_(), h, A, b)
    assert x[1].isnan().all() and torch.autograd.grad(x[::2].sum(), G)[0].isfinite().all()
    assert_close(x[::2], layer(Q, q[::2], G, h[::2], A, b[::2]))


@pytest.mark.parametrize(
    ("kind", "inputs"),
    [
        (layers.ProjectionLayer, (C, A, B.abs())),
        (layers.ProjectionLayer, (C, A[1:], B[:, 1:].abs(), A[:1], 0 * B[:, :1])),
        (layers.QPLayer, (A.T @ A, C, None, None)),
        (layers.QPLayer, qp((0,))),
        (layers.LassoLayer, (A, B, 0.5)),
        (layers.SVMLayer, (A, B.sign())),
        (layers.TVLayer, (A[:3, :4], 0.3)),
    ],
)
def test_ready_made_layers_reach_their_exact_result(kind, inputs):
    assert_close(kind(epochs=300, metric="factored")(*inputs), kind()(*inputs), rtol=0, atol=1e-4)


def test_vmap_and_forward_mode_agree_with_the_batch_and_with_backward():
    (Q, q, G, h, A, b), layer = qp(), layers.QPLayer(epochs=9, schedule=perturbed(9))
    assert_close(torch.vmap(lambda q: layer(Q, q, G, h[0], A, b[0]))(q), layer(Q, q, G, h[0], A, b[0]))
    forward, backward = (way(lambda G: layer(Q, q, G, h, A, b))(G) for way in (torch.func.jacfwd, torch.func.jacrev))
    assert_close(forward, backward)


@needs_recent_torch
def test_an_exported_layer_takes_any_batch_and_has_only_plain_operations(tmp_path):
    layer, batch = layers.QPLayer(epochs=2, schedule=perturbed(2)), {0: torch.export.Dim("batch")}
    program = torch.export.export(layer, qp(), dynamic_shapes=(None, batch) * 3)
    assert {node.target.namespace for node in program.graph.nodes if hasattr(node.target, "namespace")} == {"aten"}
    torch.export.save(program, tmp_path / "layer.pt2")
    assert_close(torch.export.load(tmp_path / "layer.pt2").module()(*qp((11,))), layer(*qp((11,))))


def test_a_callback_sees_each_step():
    problem, seen = PROBLEMS["mixed"](), []
    factored(3)(problem, callback=seen.append)
    assert [progress.step for progress in seen] == [1, 2, 3] and seen[0].tau.shape[-1] == 8
    assert_close(seen[1].solution.x, factored(2)(problem).x)


def test_a_schedule_stored_in_format_3_takes_the_same_steps():
    stored = torch.load(Path(__file__).parents[1] / "fixtures/learned_format_3.pt", weights_only=True)
    for case in stored:
        schedule = Learned(10, metric="factored", safe=case["safe"])
        schedule.load_state_dict(case["state"])
        assert_close(layers.QPLayer(epochs=12, schedule=schedule)(*case["inputs"]), case["x"])
    with pytest.raises(ValueError, match='pass metric="factored"'):
        Learned(10).load_state_dict(stored[0]["state"])
    with pytest.raises(ValueError, match='pass metric="diagonal"'):
        schedule.load_state_dict(Learned(10).state_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rpd.RPDLayer(metric="dense"), "metric"),
        (lambda: rpd.RPDLayer(metric="factored", schedule=Learned(2)), "made for 'diagonal'"),
        (lambda: rpd.RPDLayer(metric="factored", schedule=Blockwise(2.0)), "made for 'diagonal'"),
        (lambda: rpd.RPDLayer(metric="factored", sampling="adaptive"), "leave out sampling"),
        (lambda: Learned(2, metric="factored", draws=True), "draws is an option"),
        (lambda: layers.QPLayer(metric="factored"), "give epochs"),
        (lambda: layers.QPLayer(epochs=2, metric="factored")(-A.T @ A, C, A, B), "semidefinite"),
        (lambda: factored(2)(rpd.Problem(A, fn.L1(), fn.Differentiable(lambda v: v.exp().sum(-1)))), "Differentiable"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
