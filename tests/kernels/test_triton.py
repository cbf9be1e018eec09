"""The Triton back end without a GPU: interpreted runs, compilation for named GPUs, and the self-check's fall-back."""

# ruff: noqa: E402
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from layer_helpers import lasso, normal, outcome, run
from torch._subclasses import FakeTensorMode

triton = pytest.importorskip("triton")
pytest.importorskip("triton.knobs")

from triton_compiling import accesses_between_barriers, compile_launch, registers_and_stack, specialisation

import torch_rpd as rpd
from torch_rpd import _kernels
from torch_rpd import functions as fn
from torch_rpd._formulas.blocks import Blocks
from torch_rpd._formulas.pieces import Param, Piece
from torch_rpd._kernels import cuda, verified
from torch_rpd._kernels.cuda import resident, runs, streamed
from torch_rpd._kernels.cuda.tiling import FUSED, RESIDENT, SPARSE, WIDE, choose_plan
from torch_rpd._kernels.program import Layout, Program
from torch_rpd._kernels.stepper import Stepper
from torch_rpd.functions._logistic import LogisticDual
from torch_rpd.functions._terms import Family
from torch_rpd.operators._sparse import Sparse

FAMILY, LOGISTIC = Family.kind, LogisticDual.kind

pytestmark = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="needs the compiler; unset TRITON_INTERPRET")


def test_kernels_match_the_torch_back_end(device):
    root, environment = Path(__file__).parents[2], {**os.environ, "TRITON_INTERPRET": str(int(device.type == "cpu"))}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/kernels/triton_kernels.py"]
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def blank(items, m, n, *, row_length=None, blocks=8, dtype=torch.float32, matrix_dtype=torch.float32, kind=LOGISTIC):
    """One epoch on meta tensors, which cannot be read."""
    shapes = (1, Param.COUNT, n), (1, Param.COUNT, m), (1, m), (1, 1, 3), (1, 0), (items, 3 * n + m)
    matrix = torch.empty((1, m * row_length) if row_length else (1, m, n), dtype=matrix_dtype, device="meta")
    program = Program(matrix, *[torch.empty(shape, dtype=dtype, device="meta") for shape in shapes])
    pattern = (torch.arange(m + 1) * row_length, matrix[0].int()) if row_length else (None, None)
    pieces = (Piece(0, n, FAMILY, 1, 0),), (Piece(0, m, kind, 1, 0),)
    order = torch.arange(blocks, dtype=torch.int32)
    return program, Layout(order, *pattern, Blocks(((1, m),)).merged(blocks), *pieces, 2**62, 0, 3)


def launches(monkeypatch, program, layout):
    """(kernel, arguments, options) of the launches of the forward and of the reverse."""
    found = []
    monkeypatch.setattr(triton.JITFunction, "run", lambda self, *a, grid, warmup, **k: found.append((self, a, k)))
    state, checkpoints = cuda.advance(program, layout)
    count = len(found)
    grads = cuda.reverse(program, layout, checkpoints, state, (True,) * len(program))
    assert [(grad.shape, grad.dtype, grad.device) for grad in grads] == [(t.shape, t.dtype, t.device) for t in program]
    return found[:count], found[count:]


PROBLEMS = {
    RESIDENT: {"items": 256, "m": 100, "n": 50},
    FUSED: {"items": 1, "m": 10**5, "n": 123},
    WIDE: {"items": 1, "m": 1000, "n": 10**4},
    SPARSE: {"items": 1, "m": 10**5, "n": 10**4, "row_length": 14},
}
each_form = pytest.mark.parametrize("form", PROBLEMS, ids=["resident", "fused", "wide", "sparse"])


@each_form
@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles(form, capability, monkeypatch):
    # Each kernel gets both precisions and both kinds of rows, and each GPU too, without compiling every combination.
    is_double, is_logistic = (form % 2 == 0) == (capability == 80), (form < 2) == (capability == 80)
    dtype, kind = torch.float64 if is_double else torch.float32, LOGISTIC if is_logistic else FAMILY
    program, layout = blank(**PROBLEMS[form], dtype=dtype, kind=kind)
    assert choose_plan(program, layout).tiling.form == form
    kernels = {launch[0]: launch for launch in launches(monkeypatch, program, layout)[1]}
    module = resident if form == RESIDENT else streamed
    assert {kernel.__name__ for kernel in kernels} == set(
        filter(re.compile("advance|reverse|collect").match, vars(module))
    )
    for kernel, arguments, options in kernels.values():
        compiled = compile_launch(kernel, arguments, options, capability)
        ptx = compiled.asm["ptx"]
        assert f".target sm_{capability}" in ptx and compiled.asm["cubin"]
        assert compiled.metadata.shared <= 48 * 1024
        # What the memory rules rest on: real barriers, and no load through the read-only cache or ahead of its time.
        assert kernel is streamed.collect_columns or "bar.sync" in ptx
        written, optimised = (accesses_between_barriers(compiled.asm[stage]) for stage in ("ttir", "ttgir"))
        assert any(written) and optimised == written
        assert not re.search(r"ld\.global\S*\.nc|cp\.async", ptx)
        assert bool(re.search(r"\b(atom|red)\.", ptx)) == (form == SPARSE and kernel.__name__.endswith("rows"))
        # The interpreter would show neither an offset that wraps at 2³¹ nor precision lost on the way.
        assert not re.search(r"arith\.(addi|subi|muli) .*i32|arith\.trunc|tt\.dot", compiled.asm["ttgir"])


@pytest.mark.parametrize("form", [RESIDENT, FUSED], ids=["resident", "fused"])
def test_logistic_kernels_in_float64_have_the_registers_that_the_plan_counts_on(form, monkeypatch, tmp_path):
    problem = blank(**PROBLEMS[form], dtype=torch.float64, matrix_dtype=torch.float64)
    plan = choose_plan(*problem)
    for launch in {launch[0]: launch for launch in launches(monkeypatch, *problem)[1]}.values():
        registers, stack = registers_and_stack(compile_launch(*launch, 80), tmp_path)
        assert registers * 32 * plan.tiling.warps * plan.programs <= 65_536 and stack <= 16


@each_form
def test_the_self_check_launches_the_same_compiled_kernels_as_the_problem(form, monkeypatch):
    def signatures(*program_and_layout):
        forward, backward = launches(monkeypatch, *program_and_layout)
        return {(kernel, str(specialisation(kernel, *rest))) for kernel, *rest in forward + backward}

    problem = blank(**PROBLEMS[form])
    plan, expected = choose_plan(*problem), signatures(*problem)
    monkeypatch.setattr(cuda, "choose_plan", lambda *_: plan)
    assert signatures(*verified.trial(plan.tiling, torch.float32, torch.float32, torch.device("meta"))) == expected


@pytest.mark.parametrize(
    ("form", "counts"), [(RESIDENT, (1, 2)), (FUSED, (16, 40)), (WIDE, (16, 40)), (SPARSE, (16, 40))]
)
def test_launches_of_an_epoch_of_eight_blocks_see_one_device(form, counts, monkeypatch):
    forward, backward = launches(monkeypatch, *blank(**PROBLEMS[form]))
    assert (len(forward), len(backward)) == counts
    for _, arguments, _ in forward + backward:
        values = [part for value in arguments for part in (value if isinstance(value, tuple) else [value])]
        assert all(value.is_meta and value.is_contiguous() for value in values if isinstance(value, torch.Tensor))


def test_adaptive_draws_take_as_many_launches_and_read_nothing_from_the_device(monkeypatch):
    program, layout = blank(**PROBLEMS[RESIDENT])
    state = torch.nn.functional.pad(program.state, (0, 8 + 3 + 100))
    found = launches(monkeypatch, program._replace(state=state), layout._replace(is_adaptive=True))
    assert [len(part) for part in found] == [1, 2]


def test_a_billion_rows_in_eight_blocks_need_no_more_launches(monkeypatch):
    assert len(launches(monkeypatch, *blank(1, 10**9, 100))[0]) == 16


@pytest.mark.parametrize(
    ("m", "n", "row_length", "count"),
    [
        (5, 3, None, 5),
        (10**6, 100, None, 8),
        (10**7, 100, None, 59),
        (10**9, 100, None, 512),
        (10**6, 10**4, None, 12),
        (10**3, 10**7, None, 8),
        (10**5, 10**4, 10, 8),
        (10**5, 10**5, 10**4, 59),
        (10**5, 10**7, 10**4, 8),
    ],
)
def test_default_blocks_off_the_cpu_grow_with_a_tall_matrix_and_keep_float32(m, n, row_length, count):
    program, layout = blank(1, m, n, row_length=row_length)
    A = Sparse(program.matrix[0], layout.indptr, layout.indices, n) if row_length else program.matrix[0]
    saddle = rpd.Problem(A, fn.Hinge(1), fn.SquaredL2())._lower()
    assert saddle.blocks.number == count
    assert Stepper(saddle, "torch").prototype.dtype == torch.float32


@pytest.fixture
def self_checked(monkeypatch):
    """The choice that auto makes on CUDA, with no verdict remembered."""
    monkeypatch.setattr(_kernels, "choose", lambda name, _: "verified" if name == "auto" else name)
    for cached in (verified._is_sound, verified._is_importable):
        monkeypatch.setattr(verified, cached.__name__, functools.cache(cached.__wrapped__))


def _fail(*_, **__):
    raise RuntimeError("no driver")


def _spoil_gradients(monkeypatch):
    oracle = _kernels.load("torch")
    monkeypatch.setattr(cuda, "advance", lambda *arguments: oracle.advance(*arguments[:2]))
    monkeypatch.setattr(cuda, "reverse", lambda *a: [grad * (1 + 1e-6) for grad in oracle.reverse(*a[:5])])


FAULTS = {
    "differ from the torch back end in the state": lambda patch: patch.setattr(runs, "launch", lambda *_, **__: None),
    "differ from the torch back end in the gradient": _spoil_gradients,
    "do not run .*no driver": lambda patch: patch.setattr(runs, "launch", _fail),
    "cannot be imported": lambda patch: patch.setitem(sys.modules, cuda.__name__, None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_auto_warns_once_and_falls_back_if_the_kernels(fault, self_checked, monkeypatch):
    FAULTS[fault](monkeypatch)
    inputs = normal((5, 3), 5, grad=True)
    with pytest.warns(RuntimeWarning, match=fault) as caught:
        found = [outcome(run(lasso(*inputs)), inputs) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(found, [outcome(run(lasso(*inputs), backend="torch"), inputs)] * 2, rtol=0, atol=0)


@pytest.mark.parametrize(("h", "chosen"), [(fn.L1(), "verified"), (fn.Simplex(), "torch")])
def test_auto_on_cuda_takes_the_kernels_for_what_they_cover(h, chosen):
    saddle = rpd.Problem(torch.ones(3, 2), fn.Logistic(1), h)._lower()
    with FakeTensorMode():
        on_cuda = saddle._replace(prototype=torch.empty(0, device="cuda"))
    assert _kernels.choose("auto", on_cuda) == chosen


def test_fake_tensors_never_reach_a_kernel(self_checked, monkeypatch):
    monkeypatch.setattr(verified, "_is_sound", _fail)
    with FakeTensorMode():
        assert run(lasso(torch.empty(3, 2), torch.empty(3)), 1).x.shape == (2,)


def test_triton_on_the_cpu_is_refused_with_the_cure():
    with pytest.raises(ValueError, match='NVIDIA GPU, got cpu.*TRITON_INTERPRET=1.*backend="auto"'):
        run(lasso(*normal((3, 2), 3)), backend="triton")


def test_triton_without_the_package_is_refused_with_the_cure(monkeypatch):
    monkeypatch.setattr(_kernels, "_HAS_TRITON", False)
    with pytest.raises(ValueError, match="needs the triton package"):
        run(lasso(*normal((3, 2), 3)), backend="triton")
