"""The layer with every kind of tensor, and as a module."""

import copy
import io
import itertools
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from function_cases import UserL1
from layer_helpers import BACKENDS, lasso, normal, outcome, projection, run, seeded
from scipy import sparse
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("batches", [*itertools.product([(), (2,)], repeat=3), ((1,), (), ()), ((2, 1), (2,), (1, 1))])
def test_a_batch_equals_a_loop_over_its_items(batches, backend, device):
    shapes = [batch + item for batch, item in zip(batches, [(4, 3), (4,), (1,)])]
    inputs = normal(*shapes, device=device, grad=True)
    batch = np.broadcast_shapes(*batches)

    def measures(A, b, w):
        solution = run(lasso(A, b, w.exp() / 9), 2, backend=backend)
        return solution.x, solution.y, solution.objective, solution.gap, solution.residual, solution.epochs

    together = measures(*inputs)
    assert all(measure.shape[: len(batch)] == batch for measure in together)
    full = [v.expand(*batch, *v.shape[len(own) :]) for v, own in zip(inputs, batches)]
    total = 0
    for index in np.ndindex(batch):
        alone = measures(*[v[index] for v in full])
        assert_close([measure[index] for measure in together], alone)
        total = total + alone[0].sin().sum()
    assert_close(torch.autograd.grad(together[0].sin().sum(), inputs), torch.autograd.grad(total, inputs))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("blocks", [None, 2])
@pytest.mark.parametrize("shapes", [[(0, 4, 3), (4,)], [(4, 3), (2, 0, 4)]])
def test_an_empty_batch_gives_empty_results_and_zero_gradients(shapes, blocks, backend, device):
    inputs = normal(*shapes, device=device, grad=True)
    solution = run(lasso(*inputs, blocks=blocks), backend=backend)
    batch = shapes[0][:-2] + shapes[1][:-1]
    assert solution.x.shape == (*batch, 3) and solution.gap.shape == solution.converged.shape == batch
    assert_close(outcome(solution, inputs)[2:], [torch.zeros_like(v) for v in inputs])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_narrow_dtypes_are_kept_and_computed_in_float32(dtype, device):
    inputs = [v.to(dtype).requires_grad_() for v in normal((2, 6, 3), (6,), device=device)]
    wide = [v.detach().double().requires_grad_() for v in inputs]
    solution, exact = run(lasso(*inputs), 20), run(lasso(*wide), 20)
    assert {v.dtype for v in (solution.x, solution.y, solution.gap, solution.objective)} == {dtype}
    assert_close(solution.x, exact.x.to(dtype))
    expected = [grad.to(dtype) for grad in torch.autograd.grad(exact.x.sum(), wide)]
    assert_close(torch.autograd.grad(solution.x.sum(), inputs), expected)


@pytest.mark.parametrize("convert", [torch.tensor, np.array, list])
def test_integer_data_is_converted(convert):
    A, b = [[1, 2], [0, 1], [3, -1]], [1, 0, 2]
    assert torch.equal(run(lasso(convert(A), convert(b))).x, run(lasso(torch.tensor(A) * 1.0, torch.tensor(b) * 1.0)).x)


def test_mixed_dtypes_promote_and_each_gradient_keeps_its_own():
    A, b = normal((6, 3), (6,))
    inputs = [A.float().requires_grad_(), b.requires_grad_()]
    assert [v.dtype for v in outcome(run(lasso(*inputs)), inputs)] == [b.dtype, b.dtype, torch.float32, b.dtype]


def test_the_meta_device_gives_shapes():
    solution = run(lasso(torch.empty(2, 4, 3, device="meta"), torch.empty(4, device="meta")))
    assert (solution.x.shape, solution.x.device.type, solution.gap.shape) == ((2, 3), "meta", (2,))


def read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


VIEWS = {
    "transposed": lambda v: v.mT.contiguous().mT,
    "sliced": lambda v: v.repeat_interleave(2, -1)[..., ::2],
    "expanded": lambda v: v[:1].expand(v.shape),
    "read-only": read_only,
    "reversed array": lambda v: v.flip(-1).numpy()[..., ::-1],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("view", VIEWS)
def test_views_work_and_no_input_is_modified(view, backend):
    plain = [torch.stack([v, v]) for v in normal((4, 3), (4,), (3,), (4,))]
    views = [VIEWS[view](v.clone()) for v in plain]
    results = [run(lasso(A, b), start=(x, y), backend=backend).x for A, b, x, y in (views, plain)]
    assert_close(*results)
    assert all(np.array_equal(*pair) for pair in zip(views, plain))


ROWS, COLUMNS = np.array([0, 0, 0, 2, 2, 3, 3]), np.array([2, 0, 2, 1, 0, 3, 1])  # unsorted, and (0, 2) twice


def sparse_matrix(library, layout, index_dtype, values, columns=COLUMNS):
    rows, columns, indptr = (v.astype(index_dtype) for v in (ROWS, columns, np.array([0, 3, 3, 5, 7])))
    if library == "scipy":
        matrix = getattr(sparse, f"{layout}_array")((4, 4))
        matrix.data = values.detach().numpy()
        if layout == "coo":
            matrix.coords, matrix.has_canonical_format = (rows, columns), False
        else:
            matrix.indices, matrix.indptr = columns, indptr
        return matrix
    indices = [np.stack([rows, columns])] if layout == "coo" else [indptr, columns]
    make = getattr(torch, f"sparse_{layout}_tensor")
    return make(*map(torch.from_numpy, indices), values, (4, 4), check_invariants=False)


@pytest.mark.parametrize("index_dtype", [np.int32, np.int64])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("library", ["torch", "scipy"])
class TestSparse:
    def test_gives_the_result_of_dense(self, library, layout, index_dtype):
        values, b = normal((7,), (2, 4), grad=True)
        dense = values.new_zeros(4, 4).index_put((torch.tensor(ROWS), torch.tensor(COLUMNS)), values, accumulate=True)
        matrix, before = sparse_matrix(library, layout, index_dtype, values), values.detach().clone()
        inputs = [b, values] if (library, layout) == ("torch", "coo") else [b]
        pair = [
            run(lasso(A, b, blocks=[1, 3]), backend="torch") for A in (matrix, dense.T if layout == "csc" else dense)
        ]
        assert_close(*[(solution.gap, *outcome(solution, inputs)) for solution in pair])
        assert torch.equal(values, before)

    @pytest.mark.parametrize("index", [-1, 4])
    def test_refuses_an_index_out_of_range(self, library, layout, index_dtype, index):
        matrix = sparse_matrix(library, layout, index_dtype, torch.ones(7), np.append(COLUMNS[:-1], index))
        with pytest.raises(ValueError, match=r"A's sparse indices must lie in 0\.\.3"):
            lasso(matrix, torch.ones(4))


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_parameter_gets_the_gradient_of_its_entries(layout):
    A, b = normal((5, 3), (5,))
    dense = (A * (A > -0.5)).requires_grad_()
    matrix = dense.detach().to_sparse(layout=layout).requires_grad_()
    found, expected = (outcome(run(lasso(v, b), backend="torch"), [v])[2] for v in (matrix, dense))
    assert_close(found.to_dense(), expected * (dense != 0))


def test_a_sparse_matrix_too_large_to_densify_runs():
    size = 200_000
    b = torch.linspace(-1, 1, size, dtype=torch.float64, requires_grad=True)
    solution = run(rpd.Problem(sparse.eye_array(size), fn.SquaredL2(center=b), fn.SquaredL2()), 12, backend="torch")
    assert_close(solution.x, b / 2, rtol=0, atol=1e-3)
    assert_close(torch.autograd.grad(solution.x.sum(), b)[0], torch.full_like(b, 0.5), rtol=0, atol=1e-3)


def test_a_bad_item_is_flagged_and_the_others_keep_values_and_gradients():
    A, b = normal((4, 3), (3, 4), grad=True)
    with pytest.warns(rpd.AccuracyWarning, match=r"batch items \[1\]"):
        solution = run(lasso(A, b + torch.tensor([[0], [torch.nan], [0]])))
    assert solution.x[1].isnan().all() and solution.status[1] == "numerical_failure"
    results = [(x, *torch.autograd.grad(x.sin().sum(), [A, b])) for x in (solution.x[::2], run(lasso(A, b[::2])).x)]
    assert_close(*results)


def test_randomness_follows_the_mode_and_the_generator():
    problem, layer = lasso(*normal((8, 3), (8,))), rpd.RPDLayer(2)
    torch.manual_seed(1)
    first, second = layer(problem).x, layer(problem).x
    torch.manual_seed(1)
    assert torch.equal(layer(problem).x, first) and not torch.equal(first, second)
    state, given = torch.get_rng_state(), layer(problem, generator=seeded(5)).x
    layer.eval()
    assert torch.equal(layer(problem).x, layer(problem).x)
    assert torch.equal(layer(problem, generator=seeded(5)).x, given) and not torch.equal(layer(problem).x, given)
    assert torch.equal(torch.get_rng_state(), state)


def reloaded(layer):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    fresh = rpd.RPDLayer(3, schedule=schedules.Learned(3)).eval()
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v)), reloaded, lambda v: v.double().to("cpu")]
)
def test_a_copy_of_the_layer_reproduces_the_output(clone):
    problem, layer = lasso(*normal((6, 3), (6,))), rpd.RPDLayer(3, schedule=schedules.Learned(3)).eval()
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter, generator=seeded())
    expected = layer(problem).x
    assert_close(clone(layer)(problem).x, expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))])
def test_problems_and_solutions_can_be_copied(clone, recwarn):
    A, b = normal((6, 3), (6,))
    problem = lasso(A.mul_(2), b)
    solution = run(problem)
    assert_close((run(clone(problem)).x, clone(solution).gap), (solution.x, solution.gap))
    assert not recwarn


def test_global_settings_are_unchanged_after_a_call_and_after_an_error():
    def settings():
        return torch.is_grad_enabled(), torch.get_default_dtype(), torch.get_num_threads(), np.geterr()

    def fail(_):
        raise KeyboardInterrupt

    before, problem = settings(), lasso(*normal((2, 6, 3), (6,), grad=True))
    run(problem).gap.sum().backward()
    with torch.autocast("cpu"):
        with pytest.raises(KeyboardInterrupt):
            run(problem, callback=fail)
        assert torch.is_autocast_enabled("cpu")
    assert settings() == before


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("penalty", [fn.L1, UserL1])
def test_works_under_inference_mode_and_trains_afterwards(penalty, backend):
    A, b = normal((6, 3), (6,), grad=True)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), penalty(0.3))
    with torch.inference_mode():
        inferred = run(problem, backend=backend)
    solution = run(problem, backend=backend)
    assert_close((inferred.x, inferred.gap), (solution.x, solution.gap))
    assert outcome(run(problem, backend=backend, start=inferred), [A])[2].abs().max() > 0


def test_one_layer_serves_several_threads_at_once():
    layer = rpd.RPDLayer(200).eval()

    def work(seed):
        inputs = normal((8, 20, 10), (20,), (10,), seed=seed, grad=True)
        return outcome(layer(projection(inputs[0], inputs[1].abs(), inputs[2])), inputs)

    with ThreadPoolExecutor(3) as pool:
        assert_close(list(pool.map(work, range(6))), [work(seed) for seed in range(6)], rtol=0, atol=0)


def solve_on_two_threads(seeds):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        return run(lasso(*normal((4, 20, 10), (20,), seed=seeds[0])), 200).x
    finally:
        torch.set_num_threads(before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_works_in_a_forked_data_loader_worker():
    expected = [solve_on_two_threads([seed]) for seed in range(2)]
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
    assert_close(list(torch.utils.data.DataLoader(range(2), collate_fn=solve_on_two_threads, **options)), expected)


A, B = torch.ones(4, 3), torch.ones(4)
BAD_INPUT = {
    r"A must have shape \(\.\.\., m, n\), got \(4,\)": lambda: lasso(B, B),
    "A must be finite, got nan": lambda: lasso(A * torch.nan, B),
    "A must be real": lambda: lasso(A * 1j, B),
    "A must have at least one column": lambda: lasso(A[:, :0], B),
    "f does not fit A, which has 4 rows": lambda: lasso(A, B[:3]),
    "h does not fit A, which has 3 columns": lambda: lasso(A, B, B),
    r"A has \(2,\), f has \(3,\)": lambda: lasso(A.expand(2, 4, 3), B.expand(3, 4)),
    "f must be an instance": lambda: rpd.Problem(A, fn.L1),
    "center is on meta but A on cpu": lambda: lasso(A, B.to("meta")),
    "blocks must be at most 4": lambda: lasso(A, B, blocks=5),
    "sizes in blocks must add up to 4": lambda: lasso(A, B, blocks=[1, 2]),
    "blocks cuts through rows that f couples": lambda: rpd.Problem(A, fn.GroupL2(group_size=2), blocks=[1, 3]),
    "give epochs or steps, not both": lambda: rpd.RPDLayer(1, steps=1),
    "epochs must be at least 1": lambda: rpd.RPDLayer(0),
    "steps must be an integer": lambda: rpd.RPDLayer(steps=1e3),
    "sampling must be one of": lambda: rpd.RPDLayer(sampling="cyclic"),
    "schedule must be an instance": lambda: rpd.RPDLayer(schedule=schedules.Blockwise),
    "balance must be positive": lambda: schedules.Blockwise(0),
    r"balance must be a scalar or have shape \(1,\)": lambda: run(lasso(A, B), schedule=schedules.Blockwise(B)),
    "problem must be a torch_rpd.Problem": lambda: rpd.RPDLayer()(A),
    "generator must be a torch.Generator": lambda: rpd.RPDLayer()(lasso(A, B), generator=0),
    r"start's x must have shape \(3,\)": lambda: run(lasso(A, B), start=(B, None)),
    "start must be a Solution or a pair": lambda: run(lasso(A, B), start=A[0]),
    "callback must be callable": lambda: run(lasso(A, B), callback="runs"),
    'backend="numba" needs': lambda: run(rpd.Problem(A, UserL1(1)), backend="numba"),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_INPUT[message]()
