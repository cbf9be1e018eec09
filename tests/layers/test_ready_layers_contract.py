"""How the ready-made layers treat bad items, bad arguments, and torch's transforms."""

import copy
import pickle
import re

import pytest
import torch
from layer_helpers import normal
from versions import needs_recent_torch

import torch_rpd as rpd
from torch_rpd.layers import LassoLayer, ProjectionLayer, QPLayer, SVMLayer, TVLayer

both_modes = pytest.mark.parametrize("mode", [{"tol": 1e-8}, {"epochs": 200}], ids=["implicit", "unrolled"])
M, G, V, H, WIDE = normal((4, 4), (5, 4), (3, 4), (3, 5), (5, 20))
EYE, LABELS = torch.eye(4, dtype=torch.float64), torch.arange(5) % 3

# Each: the layer, and its arguments from a matrix that the batch shares and a tensor with three items.
CASES = {
    "projection": (ProjectionLayer, lambda M, v: (v, G @ M, H[0].abs())),
    "definite QP": (QPLayer, lambda M, v: (M.T @ M + EYE.to(M), v, G, H[0].abs(), V[:1], H[0, :1] * 0)),
    "singular QP": (
        lambda **mode: QPLayer(semidefinite=True, **mode),
        lambda M, v: (M[:2].T @ M[:2], v, torch.cat([EYE, -EYE]), torch.ones(8)),
    ),
    "lasso": (LassoLayer, lambda M, v: (M, v, 0.3)),
    "SVM": (lambda **mode: SVMLayer(3, **mode), lambda M, v: (G @ M + v.unsqueeze(-2), LABELS, 0.1)),
    "wide SVM": (
        lambda **mode: SVMLayer(3, **mode),
        lambda M, v: ((G @ M + v.unsqueeze(-2)) @ WIDE[:4] + WIDE, LABELS, 0.1),
    ),
    "TV": (TVLayer, lambda M, v: (v.unsqueeze(-1) + EYE.to(v), 0.1 * M.abs())),
}
each_layer = pytest.mark.parametrize(("build", "arguments"), CASES.values(), ids=CASES)


def outcome(function, v=V):
    inputs = M.clone().requires_grad_(), v.clone().requires_grad_()
    x = function(*inputs)
    return x, *torch.autograd.grad(x.sin().sum(), inputs)


@each_layer
@both_modes
def test_an_item_with_nan_is_flagged_and_the_others_keep_their_values_and_gradients(build, arguments, mode):
    layer, spoiled = build(**mode).eval(), V.clone()
    spoiled[1, 0] = torch.nan
    with pytest.warns(rpd.AccuracyWarning) as caught:
        solution = layer.solution(*arguments(M, spoiled))
        x, of_shared, of_items = outcome(lambda M, v: layer(*arguments(M, v))[::2], spoiled)
    assert re.match("(c|q|b|features|signal) has NaN", str(caught[0].message))
    assert solution.x[1].isnan().all() and not solution.converged[1].any()
    expected = outcome(lambda M, v: layer(*arguments(M, v)), V[::2])
    torch.testing.assert_close((x, of_shared, of_items[::2]), expected, rtol=1e-4, atol=1e-4)


@both_modes
def test_a_q_with_nan_spoils_only_its_item(mode):
    Q = EYE.repeat(3, 1, 1)
    Q[1, 0, 2] = torch.nan
    with pytest.warns(rpd.AccuracyWarning, match=r"Q has NaN or infinity in batch items \[1\]"):
        x = QPLayer(**mode)(Q, V, None, None)
    torch.testing.assert_close(x[::2], -V[::2])
    assert x[1].isnan().all()


@both_modes
@pytest.mark.parametrize("as_qp", [False, True])
def test_an_infeasible_item_is_flagged_and_the_others_keep_their_values_and_gradients(mode, as_qp):
    rows, h = torch.cat([EYE, -EYE]), torch.ones(3, 8).double()
    h[1, 0] = -2
    c = V.clone().requires_grad_()
    with pytest.warns(rpd.AccuracyWarning, match="infeasible"):
        x = QPLayer(**mode)(EYE, -c, rows, h) if as_qp else ProjectionLayer(**mode)(c, rows, h)
        x[::2].sum().backward()
    torch.testing.assert_close(x[::2], V[::2].clamp(-1, 1), rtol=0, atol=1e-4)
    torch.testing.assert_close(c.grad[::2], (V[::2].abs() < 1).double(), rtol=0, atol=1e-4)


def test_an_unbounded_item_is_flagged():
    Q, q = torch.ones(2, 2).double(), torch.tensor([[1.0, 1.0], [1.0, -1.0]]).double()
    with pytest.warns(rpd.AccuracyWarning, match="unbounded"):
        solution = QPLayer(tol=1e-8).solution(Q, q, None, None)
    assert solution.status == ["converged", "unbounded"]
    assert solution.objective[0].item() == pytest.approx(-0.5)


@each_layer
def test_running_out_of_epochs_warns(build, arguments):
    with pytest.warns(rpd.AccuracyWarning):
        assert not build(tol=1e-12, max_epochs=1).solution(*arguments(M, V)).converged.all()


@each_layer
def test_a_warm_start_saves_epochs(build, arguments):
    layer = build(tol=1e-8)
    cold = layer.solution(*arguments(M, V))
    assert layer.solution(*arguments(M, V), start=cold).epochs.sum() < cold.epochs.sum()


@each_layer
@both_modes
def test_an_empty_batch_gives_an_empty_result(build, arguments, mode):
    assert build(**mode)(*arguments(M, V[:0])).shape[0] == 0


@each_layer
@both_modes
def test_func_grad_and_vmap_agree_with_autograd(build, arguments, mode):
    layer = build(**mode).eval()
    x, _, of_items = outcome(lambda M, v: layer(*arguments(M, v)))
    torch.testing.assert_close(torch.func.vmap(lambda v: layer(*arguments(M, v)))(V), x, rtol=1e-4, atol=1e-4)
    of_each = torch.func.vmap(torch.func.grad(lambda v: layer(*arguments(M, v)).sin().sum()))(V)
    torch.testing.assert_close(of_each, of_items, rtol=1e-4, atol=1e-4)


def test_vmap_finds_a_singular_q_among_definite_ones():
    layer, Q = QPLayer(tol=1e-9), torch.stack([EYE + 1, M[:2].T @ M[:2]])
    rest = V[0], torch.cat([EYE, -EYE]), torch.ones(8)
    torch.testing.assert_close(torch.func.vmap(lambda Q: layer(Q, *rest))(Q), layer(Q, *rest), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name != "SVM"])
@needs_recent_torch
def test_a_layer_compiles_to_one_graph(name):
    # Tracing is slow and the two modes share the layer's own code, so each layer takes one.
    (build, arguments), mode = CASES[name], {"epochs": 5} if name == "projection" else {"tol": 1e-8}

    def function(M, v):
        return layer(*arguments(M, v))

    layer = build(**mode).eval()
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(outcome(compiled), outcome(function), rtol=1e-4, atol=1e-4)


@each_layer
def test_autocast_changes_nothing_and_half_precision_is_kept(build, arguments):
    layer = build(epochs=20).eval()
    given = [v.float() if isinstance(v, torch.Tensor) and v.is_floating_point() else v for v in arguments(M, V)]
    with torch.autocast("cpu", torch.bfloat16):
        inside = layer(*given)
    assert inside.dtype == torch.float32 and torch.equal(inside, layer(*given))
    half = layer(*[v.half() if isinstance(v, torch.Tensor) and v.is_floating_point() else v for v in given])
    torch.testing.assert_close(half, inside.half(), rtol=0.05, atol=0.05)


@each_layer
def test_a_layer_survives_pickle_and_deepcopy(build, arguments):
    layer = build(epochs=20, schedule=rpd.schedules.Blockwise(torch.nn.Parameter(torch.tensor(2.0)))).eval()
    assert len(list(layer.parameters())) == 1
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(*arguments(M, V)), layer(*arguments(M, V)))


def test_tv_can_be_trained_after_inference_mode():
    layer, (signal,) = TVLayer(epochs=3), normal((3, 7), grad=True)
    with torch.inference_mode():
        layer(signal, 0.1)
    # Denoising keeps the mean.
    torch.testing.assert_close(torch.autograd.grad(layer(signal, 0.1).sum(), signal)[0], torch.ones_like(signal))


def test_a_q_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match=r"Q of shape \(3000000, 3000000\)"):
        QPLayer()(torch.ones(1, 1).expand(3 * 10**6, 3 * 10**6), torch.ones(3 * 10**6), None, None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QPLayer(tol=1e-3, epochs=5), "not both"),
        (lambda: TVLayer(tol=0), "tol must be positive"),
        (lambda: ProjectionLayer()(V, G * torch.nan, H), "G must be finite, got nan"),
        (lambda: ProjectionLayer()(V / 0, G, H), "c must be finite, got inf"),
        (lambda: ProjectionLayer()(V, G, H - torch.inf), "h must be a number or inf, got -inf"),
        (lambda: ProjectionLayer()(H, G, H), r"c must have shape \(..., 4\).* got \(3, 5\)"),
        (lambda: ProjectionLayer()(V, G, H[:2]), r"c has \(3,\), h has \(2,\)"),
        (lambda: ProjectionLayer().solution(V, G, H, start=V), "start must be a Solution"),
        (lambda: QPLayer()(EYE - 1, V, G, H), "Q must be positive semidefinite, got the eigenvalue -3"),
        (lambda: QPLayer(epochs=5)(torch.stack([EYE, EYE, -EYE]), V, G, H), r"eigenvalue -1 in batch item \(2,\)"),
        (lambda: QPLayer()(torch.tensor([1, -1e-3]).diag(), torch.ones(2), None, None), "positive semidefinite"),
        (lambda: QPLayer()(G, V, G, H), r"Q must be square.* got \(5, 4\)"),
        (lambda: QPLayer()(EYE, V, G.T, V), r"G must have shape \(..., rows, 4\)"),
        (lambda: QPLayer()(EYE, V, G, H, G), "A needs b"),
        (lambda: QPLayer()(EYE, V, None, H), "h needs G"),
        (lambda: QPLayer()(EYE, V, None, None, G, H / 0), "b must be finite"),
        (lambda: LassoLayer()(G, H, -0.5), "weight must be nonnegative, got -0.5"),
        (lambda: LassoLayer()(G, H, torch.ones(3)), r"one per batch item has shape \(B, 1\)"),
        (lambda: SVMLayer()(G, LABELS % 2), r"labels must be -1 or \+1 .*classes="),
        (lambda: SVMLayer(2)(G, LABELS), r"labels must be class indices 0..1, got 2"),
        (lambda: TVLayer()(V[0], 0.1), r"signal must end in 2 .* got shape \(4,\)"),
        (lambda: TVLayer()(V, H), r"weight must be a number or broadcast to \(..., 3, 4\)"),
        (lambda: TVLayer()(V, float("nan")), "weight must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
