"""The tests that run Triton kernels: on CUDA, or else interpreted.

Triton must know before it is imported that it is to interpret, so test_triton.py starts these in their own process.
"""

import warnings

import pytest
import torch
import triton
from layer_helpers import lasso, normal, outcome, projection, run, seeded

import torch_rpd as rpd
from torch_rpd import _kernels, schedules
from torch_rpd import functions as fn
from torch_rpd._kernels import cuda, verified
from torch_rpd._kernels.cuda import runs
from torch_rpd._kernels.cuda.tiling import FUSED, RESIDENT, SPARSE, WIDE, Plan, Tiling

INTERPRETED = triton.knobs.runtime.interpret
DEVICE = torch.device("cpu" if INTERPRETED else "cuda")
FORMS = {"resident": RESIDENT, "fused": FUSED, "wide": WIDE, "sparse": SPARSE}
interpreted = pytest.mark.skipif(not INTERPRETED, reason="watches the interpreter")


@pytest.fixture(autouse=True)
def quick_calls(monkeypatch):
    """The interpreter patches `tl` again for every call within a kernel, which takes most of its time."""
    if INTERPRETED:
        from triton.runtime.interpreter import InterpretedFunction

        slow = InterpretedFunction.__call__

        def call(self, *arguments, **options):
            is_ours = self.fn.__module__.startswith("torch_rpd")
            return self.rewrite()(*arguments, **options) if is_ours else slow(self, *arguments, **options)

        monkeypatch.setattr(InterpretedFunction, "__call__", call)


@pytest.fixture
def finder(monkeypatch):
    from triton_races import RaceFinder

    return RaceFinder(monkeypatch)


def force(monkeypatch, form):
    """Give small problems the kernels of large ones."""
    plan = Plan(Tiling(form, 2, 4 if form in (WIDE, SPARSE) else 8, 1, False), 2)
    monkeypatch.setattr(cuda, "choose_plan", lambda *_: plan)


def record_launches(monkeypatch):
    launch, launched = runs.launch, []
    monkeypatch.setattr(runs, "launch", lambda *a, **k: (launched.append(a[0].__name__), launch(*a, **k)))
    return launched


def assert_matches_torch(build, inputs, epochs=2, **options):
    found, expected = (outcome(run(build(), epochs, backend=name, **options), inputs) for name in ("triton", "torch"))
    torch.testing.assert_close(found, expected)


def thinned(A):
    return (A * (A.abs() > 0.5)).to_sparse()


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_kernels_match_torch_without_a_race_or_a_stray_access(form, request, monkeypatch):
    monkeypatch.setattr(cuda, "_TAPE_BYTES", 1)  # replay from every checkpoint
    finder = request.getfixturevalue("finder") if INTERPRETED else None
    assert verified.find_fault(Tiling(form, 2, 8, 1, True), torch.float64, torch.float64, DEVICE, True) is None
    if finder:
        assert finder.races == set()
        assert len(finder.kernels) == (2 if form == RESIDENT else 5) and finder.accesses > 1000


@interpreted
def test_the_race_finder_notices_missing_barriers(finder, monkeypatch):
    monkeypatch.setattr(triton.runtime.interpreter.interpreter_builder, "create_barrier", lambda: None)
    run(lasso(*normal((2, 3), 2)), 2, backend="triton")
    assert {("advance_resident", "load", "store"), ("advance_resident", "store", "load")} <= finder.races


def signs(v):
    return v.detach().sign()


CASES = {
    "lasso": lambda b, w, c: (fn.SquaredL2(w, center=b), fn.L1(0.3 * w[0], center=c)),
    "svm": lambda b, w, c: (fn.Hinge(signs(b), w), fn.SquaredL2(w[0], c)),
    "logistic": lambda b, w, c: (fn.Logistic(signs(b), w), fn.L1(0.1) + fn.SquaredL2(w[0]) + fn.Linear(c)),
    "huber": lambda b, w, c: (fn.Huber(b, w / 2), fn.Box(c - 0.2, c + 0.1)),
    "mixed": lambda b, w, c: (
        fn.Concat([fn.SquaredHinge(signs(b[:2])), fn.Logistic(signs(b[2:4]), w[2:4]), fn.Box(upper=b[4:] - 1)]),
        fn.Concat([fn.SquaredL2(center=c[:3]), fn.Box(lower=c[3:])]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_layer_matches_torch_in_values_and_gradients(case):
    A, b, w, c = inputs = normal((6, 5), 6, 6, 5, device=DEVICE, grad=True)
    assert_matches_torch(lambda: rpd.Problem(A, *CASES[case](b, w.exp(), c), blocks=[1, 3, 2]), inputs)


@pytest.mark.parametrize(("form", "epochs"), [(RESIDENT, 3), (SPARSE, 1)], ids=["resident", "sparse"])
def test_learned_steps_and_averages_in_waves_and_stretches(form, epochs, monkeypatch):
    force(monkeypatch, form)
    monkeypatch.setattr(cuda, "_TAPE_BYTES", 1)
    monkeypatch.setattr(cuda, "_WAVE_BYTES", 1)
    A, b = inputs = normal((4, 5), (2, 4), device=DEVICE, grad=True)
    schedule = schedules.Learned(3).to(DEVICE, torch.float64)
    assert_matches_torch(
        lambda: lasso(thinned(A) if form == SPARSE else A, b, blocks=2),
        [*inputs, *schedule.parameters()],
        epochs=epochs,
        schedule=schedule,
        output="average",
    )


def test_the_self_check_of_adaptive_draws_has_no_race_or_stray_access(request):
    finder = request.getfixturevalue("finder") if INTERPRETED else None
    assert verified.find_fault(Tiling(RESIDENT, 2, 8, 1, True), *[torch.float64] * 2, DEVICE, True, True) is None
    assert not finder or (finder.races == set() and len(finder.kernels) == 2)


@pytest.mark.parametrize("form", [RESIDENT, FUSED], ids=["resident", "fused"])
def test_adaptive_draws_match_torch_and_launch_only_resident_kernels(form, monkeypatch):
    force(monkeypatch, form)
    monkeypatch.setattr(cuda, "_WAVE_BYTES", 1)
    launched, inputs = record_launches(monkeypatch), normal((5, 3), (2, 5), (2, 3), device=DEVICE, grad=True)
    G, h, c = inputs
    assert_matches_torch(lambda: projection(G, h.abs(), c), inputs, 3, sampling="adaptive", output="average")
    assert set(launched) == ({"advance_resident", "reverse_resident"} if form == RESIDENT else set())


def test_steps_that_change_with_every_step():
    A, b = inputs = normal((2, 4, 3), 4, device=DEVICE, grad=True)
    assert_matches_torch(lambda: lasso(A, b, blocks=2), inputs, schedule=schedules.Smooth())


def test_a_small_sparse_matrix_runs_in_one_launch_and_is_reversed_in_two(monkeypatch):
    launched = record_launches(monkeypatch)
    G, h, c = inputs = normal((5, 4), 5, (2, 4), device=DEVICE, grad=True)
    assert_matches_torch(lambda: projection(thinned(G), h, c, blocks=3), inputs)
    assert launched == ["advance_resident", "advance_resident", "reverse_resident"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_float32_matrix_with_either_state(dtype):
    assert verified.find_fault(Tiling(RESIDENT, 1, 8, 1, False), dtype, torch.float32, DEVICE, True) is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_logistic_rows_with_extreme_weights_and_margins(dtype):
    scales = torch.tensor([1e-6, 1e-2, 1, 30, 1e4], dtype=dtype, device=DEVICE)
    margin, weight = torch.cartesian_prod(torch.cat([scales, -scales]), torch.cat([scales, 0 * scales[:1]])).T
    problem = rpd.Problem(margin[:, None], fn.Logistic(1, weight), fn.Box(1.0, 1.0), blocks=1)
    found, expected = (
        run(problem, 1, backend=name, schedule=schedules.Blockwise(1e9)).y for name in ("triton", "torch")
    )
    torch.testing.assert_close(found, expected, rtol=200 * torch.finfo(dtype).eps, atol=1e-30)


@pytest.mark.parametrize("shape", [(0, 3, 2), (0, 2), (1, 1)], ids=["no problems", "no rows", "one entry"])
@pytest.mark.parametrize("form", [RESIDENT, FUSED], ids=["resident", "fused"])
def test_degenerate_shapes(shape, form, monkeypatch):
    force(monkeypatch, form)
    G, h, c = inputs = normal(shape, shape[-2], shape[-1], device=DEVICE, grad=True)
    assert_matches_torch(lambda: projection(G, h, c), inputs, epochs=1)


def test_solve_reaches_the_closed_form_of_ridge_regression():
    A, b = normal((4, 3), 4, device=DEVICE)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.SquaredL2(4.0), blocks=2)
    solution = rpd.solve(problem, tol=1e-6, generator=seeded(), backend="triton")
    exact = torch.linalg.solve(A.T @ A + 4 * torch.eye(3, device=DEVICE), A.T @ b)
    assert solution.converged
    torch.testing.assert_close(solution.x, exact, rtol=0, atol=1e-3)


def test_strided_inputs_are_left_unchanged():
    A, b = inputs = normal((3, 4), 8, device=DEVICE, grad=True)
    before = [tensor.detach().clone() for tensor in inputs]
    assert_matches_torch(lambda: lasso(A.T, b[::2], blocks=2), inputs)
    assert all(map(torch.equal, inputs, before))


def test_an_overflow_stays_in_its_own_problem():
    A, b = normal((2, 4, 3), (2, 4), device=DEVICE)
    b[0] = 1.7e308
    found, expected = (run(lasso(A, b, blocks=2), 2, backend=name).x for name in ("triton", "torch"))
    assert not found[0].isfinite().all()
    torch.testing.assert_close(found[1], expected[1])


def test_auto_checks_once_and_then_runs_the_kernels(monkeypatch):
    if INTERPRETED:
        monkeypatch.setattr(_kernels, "choose", lambda name, _: "verified" if name == "auto" else name)
    verified._is_sound.cache_clear()
    problem = lasso(*normal((2, 3), 2, device=DEVICE), blocks=2)
    with warnings.catch_warnings(), torch.inference_mode():
        warnings.simplefilter("error")
        first = run(problem, 1).x
    launched = record_launches(monkeypatch)
    assert torch.equal(run(problem, 1).x, first) and launched == ["advance_resident"]
    torch.testing.assert_close(first, run(problem, 1, backend="torch").x)


@pytest.mark.parametrize(
    ("f", "h", "message"),
    [(fn.Poisson(1.0), None, "an f that is Logistic"), (fn.L1(), fn.Simplex(), "an h made of")],
)
def test_functions_without_a_kernel_are_refused_by_name(f, h, message):
    with pytest.raises(ValueError, match=f'backend="triton" needs {message}.*use backend="auto"'):
        run(rpd.Problem(*normal((3, 2), device=DEVICE), f, h), backend="triton")


def test_atomics_are_refused_where_torch_is_to_be_deterministic(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    A, b = normal((3, 2), 3, device=DEVICE)
    with pytest.raises(ValueError, match="use_deterministic_algorithms"):
        run(lasso(thinned(A), b), backend="triton")
