"""The layer under torch.compile, torch.func, forward mode and autocast."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from function_cases import UserL1
from layer_helpers import BACKENDS, lasso, normal, projection, run, score
from scipy.sparse import csr_array
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from versions import IS_RECENT, needs_recent_torch

import torch_rpd as rpd
from torch_rpd import functions as fn

PROBLEMS = {
    "projection": lambda A, b, c: projection(A, b.abs(), c),
    "ragged Lasso": lambda A, b, c: lasso(A, b, c.abs() / 9, blocks=[1, 3]),
    "elastic net": lambda A, b, c: rpd.Problem(A, fn.Huber(b, 0.5), fn.L1(0.1) + fn.SquaredL2(center=c)),
    "groups": lambda A, b, c: rpd.Problem(
        A, fn.Concat([fn.Logistic(b[..., :2].sign()), fn.Ball(0.5, b[..., 2:])]), fn.Simplex() + fn.Linear(c)
    ),
    "user's function": lambda A, b, c: rpd.Problem(A, fn.SquaredL2(center=b), UserL1(c.abs() / 9), blocks=2),
}


def scoring(name, **options):
    backend = "torch" if name == "groups" else "auto"
    layer = rpd.RPDLayer(2, **{"backend": backend, **options}).eval()
    return lambda *data: score(layer(PROBLEMS[name](*data)))


def data(*batch, **options):
    return normal((*batch, 4, 3), (*batch, 4), (3,), **options)


def with_gradients(function, inputs):
    value = function(*inputs)
    return value, torch.autograd.grad(value, inputs)


def compiled(function, **options):
    torch.compiler.reset()
    return torch.compile(function, **{"fullgraph": True, "backend": "aot_eager", **options})


@pytest.mark.parametrize("name", ["ragged Lasso", "groups", "user's function"])
@needs_recent_torch
def test_compiles_into_one_graph_forward_and_backward(name, device):
    # The default balance is most of a graph, and so of the time to compile it; one problem is enough for it.
    schedule = rpd.schedules.Blockwise(None if name == "ragged Lasso" else 0.7)
    function, inputs = scoring(name, schedule=schedule), data(2, device=device, grad=True)
    assert_close(with_gradients(compiled(function), inputs), with_gradients(function, inputs))


@pytest.mark.parametrize("fullgraph", [True, False])
@needs_recent_torch
def test_a_users_operator_compiles_and_stays_outside_the_graph_if_it_may(fullgraph):
    layer = rpd.RPDLayer(2 if fullgraph else 100, schedule=rpd.schedules.Blockwise(0.7), output="average")
    layer, sizes = layer.eval(), []

    def function(A, b, c):
        operator = rpd.operators.Custom(lambda x: x @ A.T, lambda y: y @ A, (4, 3), norm=5.0)
        return score(layer(lasso(operator, b, c.abs() / 9, blocks=[1, 3])))

    def counting(graph, _):
        sizes.append(len(graph.graph.nodes))
        return graph

    inputs = data(grad=True)
    found = with_gradients(compiled(function, fullgraph=fullgraph, backend=counting), inputs)
    assert_close(found, with_gradients(function, inputs))
    assert len(sizes) == 1 if fullgraph else sum(sizes) < 1000


@pytest.mark.parametrize("library", ["scipy", "torch"])
@needs_recent_torch
def test_a_sparse_matrix_compiles(library):
    A, b, _ = data(grad=True)
    layer = rpd.RPDLayer(2, schedule=rpd.schedules.Blockwise(0.7), backend="torch").eval()
    if library == "scipy":
        problem = lasso(csr_array(A.detach().numpy()), b)
        function, inputs = lambda _: score(layer(problem)), [b]
    else:
        function, inputs = (
            lambda A, b: score(layer(lasso(A, b, blocks=2))),
            [A.detach().to_sparse().requires_grad_(), b],
        )
    fast = compiled(function, fullgraph=library == "scipy", backend="eager")
    assert_close(with_gradients(fast, inputs), with_gradients(function, inputs))


@needs_recent_torch
def test_a_changing_batch_size_recompiles_only_once():
    function = scoring("elastic net", schedule=rpd.schedules.Blockwise(0.7))
    fast = compiled(function)
    for size, stance in [(2, "default"), (5, "default"), (6, "fail_on_recompile"), (7, "fail_on_recompile")]:
        inputs = data(size, grad=True)
        with torch.compiler.set_stance(stance):
            assert_close(with_gradients(fast, inputs), with_gradients(function, inputs))


@needs_recent_torch
def test_compiled_training_draws_a_new_order_from_torchs_generator():
    layer, inputs = rpd.RPDLayer(2), data()
    fast = compiled(lambda *data: layer(projection(*data)).x)
    torch.manual_seed(0)
    first, second = fast(*inputs), fast(*inputs)
    torch.manual_seed(0)
    assert_close(layer(projection(*inputs)).x, first)
    assert not torch.equal(first, second)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "torch_rpd":
            self.calls[op] = args
        return op(*args, **kwargs or {})


@pytest.mark.parametrize("backend", BACKENDS)
@needs_recent_torch
def test_custom_ops_pass_opcheck(backend, monkeypatch):
    with monkeypatch.context() as patch, Recorder() as recorder:
        patch.setattr(torch.compiler, "is_compiling", lambda: True)
        with_gradients(scoring("projection", backend=backend), data(2, grad=True))
    assert {op.name() for op in recorder.calls} == {"torch_rpd::order", "torch_rpd::advance", "torch_rpd::reverse"}
    for op, arguments in recorder.calls.items():
        is_differentiable = op is torch.ops.torch_rpd.advance.default
        arguments = torch.utils._pytree.tree_map_only(
            torch.Tensor, lambda v, on=is_differentiable: v.detach().requires_grad_(on and v.requires_grad), arguments
        )
        torch.library.opcheck(op, arguments)


@pytest.mark.parametrize("name", PROBLEMS)
def test_func_grad_and_vmap_equal_autograd_item_by_item(name, device):
    function, (A, b, c) = scoring(name), data(2, device=device, grad=True)
    gradient = torch.func.grad(function, (0, 1, 2))
    looped = [with_gradients(function, [A[i], b[i], c]) for i in range(2)]
    assert_close(gradient(A[0], b[0], c), looped[0][1])
    assert_close(torch.vmap(function, (0, 0, None))(A, b, c), torch.stack([value for value, _ in looped]))
    stacked = tuple(torch.stack(parts) for parts in zip(*[grads for _, grads in looped]))
    assert_close(torch.vmap(gradient, (0, 0, None))(A, b, c), stacked)
    summed = with_gradients(lambda *data: torch.vmap(function, (0, 0, None))(*data).sum(), [A, b, c])[1]
    assert_close(summed, (*stacked[:2], stacked[2].sum(0)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=needs_recent_torch)])
def test_jacobians_agree_in_every_mode(backend, sparse):
    A, b, c = data()
    matrix = A.to_sparse() if sparse else A

    def solution(b):
        return run(projection(matrix, b, c), backend="torch" if sparse else backend).x

    shifts = 1e-6 * torch.eye(4, dtype=b.dtype)
    expected = torch.stack([(solution(b + shift) - solution(b - shift)) / 2e-6 for shift in shifts], 1)
    assert_close(torch.func.jacrev(solution)(b), expected)
    assert_close(torch.func.jacfwd(solution)(b), expected)
    assert_close(torch.autograd.functional.jacobian(solution, b, vectorize=True), expected)
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(solution(forward_ad.make_dual(b, b))).tangent, expected @ b)


@pytest.mark.parametrize("name", PROBLEMS)
def test_double_backward_matches_finite_differences(name):
    assert torch.autograd.gradgradcheck(scoring(name), data(grad=True), fast_mode=True)


def test_hessians_agree_in_every_mode():
    A, b, c = data()
    function = scoring("ragged Lasso")
    expected = torch.autograd.functional.hessian(lambda b: function(A, b, c), b)
    assert expected.abs().max() > 0.01
    assert_close(torch.func.hessian(function, 1)(A, b, c), expected)
    assert_close(torch.func.jacrev(torch.func.grad(function, 1), 1)(A, b, c), expected)


@pytest.mark.parametrize("name", PROBLEMS)
def test_autocast_changes_neither_result_nor_gradient(name, device):
    function, inputs = scoring(name), [v.float().requires_grad_() for v in data(2, device=device)]
    with torch.autocast(device.type, torch.bfloat16):
        value = function(*inputs)
    assert_close((value, torch.autograd.grad(value, inputs)), with_gradients(function, inputs), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["projection", "user's function"])
def test_activation_checkpointing_replays_the_same_random_order(name):
    layer, inputs = rpd.RPDLayer(2), data(2, grad=True)

    def function(*data):
        return score(layer(PROBLEMS[name](*data)))

    torch.manual_seed(0)
    found = with_gradients(lambda *data: checkpoint(function, *data, use_reentrant=False), inputs)
    torch.manual_seed(0)
    assert_close(found, with_gradients(function, inputs))


def test_eager_use_does_not_import_the_compiler():
    script = """
import sys
from function_cases import UserL1
from layer_helpers import *
A, b = normal((2, 4, 3), (4,), grad=True)
user = rpd.Problem(A, fn.SquaredL2(center=b), UserL1(0.1))
for problem, backend in [(lasso(A, b), "auto"), (lasso(A, b, blocks=2), "torch"), (user, "auto")]:
    solution = rpd.RPDLayer(2, backend=backend)(problem)
    (solution.x.sum() + solution.gap.sum()).backward()
print(sorted({"torch._dynamo", "sympy"} & set(sys.modules)))
"""
    folder = Path(__file__).parents[1]
    prelude = f"import sys; sys.path[:0] = {[str(folder / 'helpers'), str(folder.parent)]}"
    result = subprocess.run([sys.executable, "-c", prelude + script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


@pytest.mark.skipif(IS_RECENT, reason="this torch has both")
def test_an_old_torch_says_what_it_lacks():
    A, b, c = data()
    for solution in (
        lambda c: rpd.layers.ProjectionLayer()(c, A, b),
        lambda c: rpd.solve(projection(A, b, c)).x,
        lambda c: rpd.RPDLayer(5).eval()(projection(A, b, c)).x,
    ):
        with pytest.warns(UserWarning, match="needs torch 2.13"):
            assert_close(torch.compile(solution, backend="eager")(c), solution(c))
    matrix = A.to_sparse()
    with pytest.raises(RuntimeError, match="needs torch 2.13"):
        torch.func.jacrev(lambda b: run(projection(matrix, b, c)).x)(b)
