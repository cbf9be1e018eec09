"""Random problems: however a problem is given and run, it equals a loop over its items in dense float64 on torch."""

import random

import numpy as np
import pytest
import torch
from function_cases import CASES, SIZE
from layer_helpers import normal, run, score
from scipy import sparse
from torch.testing import assert_close

import torch_rpd as rpd
from torch_rpd import schedules
from torch_rpd._native import threads
from torch_rpd._unrolled import run as unrolling

SELF_CONJUGATE = ["Zero", "Linear", "SquaredL2", "L1", "Box", "Box, equality", "Hinge", "Pinball", "Conjugate of L1"]
FAMILY_F = [*SELF_CONJUGATE, "Huber", "SquaredHinge", "EpsilonInsensitive"]
FAMILY_H = [*SELF_CONJUGATE, "elastic net", "L1 + Linear + Box", "Box + SquaredL2 + Box"]
OTHERS = [
    *["Logistic", "Poisson", "CrossEntropy", "Simplex", "Simplex, groups", "Ball", "GroupL2", "Concat"],
    *["Logistic + SquaredL2", "Linear + Simplex", "Conjugate of a sum", "Concat + Concat"],
]
DENSE = {
    "dense": lambda A: A,
    "transposed": lambda A: A.mT.contiguous().mT,
    "sliced": lambda A: A.repeat_interleave(2, -1)[..., ::2],
    "array": lambda A: A.numpy(force=True),
}
SPARSE = {
    "COO": lambda A: A.to_sparse(),
    "CSR": lambda A: A.to_sparse_csr(),
    "SciPy CSC": lambda A: sparse.csc_array(A.numpy(force=True)),
}
F32, F64 = torch.float32, torch.float64
# (f, h, layouts, dtypes, outputs, back end). Each row on the kernels compiles them once; torch takes every mix.
SPACES = {
    "family": (FAMILY_F, FAMILY_H, DENSE, [F64], ["last"], "auto"),
    "family in float32": (FAMILY_F, FAMILY_H, DENSE, [F32], ["last"], "auto"),
    "sparse and averaged": (OTHERS, OTHERS, SPARSE, [F64], ["average"], "auto"),
    "anything": ([*CASES], [*CASES], DENSE | SPARSE, [F32, F64], ["last", "average"], "torch"),
}
BATCHES = [(), (), (1,), (3,), (2, 1)]


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("space", SPACES)
def test_a_random_problem_equals_the_plain_loop_in_value_and_gradient(space, seed, device, monkeypatch):
    choose = random.Random(f"{space} {seed}").choice
    f, h, layout, dtype, output = (choose(list(options)) for options in SPACES[space][:-1])
    is_tensor = layout not in ("array", "SciPy CSC")
    device = device if is_tensor else "cpu"
    A, x, y = normal((*choose(BATCHES) * (layout in DENSE), SIZE, SIZE), (SIZE,), (SIZE,), seed=seed)
    pattern = (A.abs() > 0.5).to(device) if layout in SPARSE else True
    vectors = [x, y]
    for name in (f, h):
        (scale,) = normal((*choose(BATCHES), 1), seed=seed + len(vectors))
        vectors += [value * scale.sigmoid() for value in CASES[name].arguments.values()]
    given = [v.to(device, dtype).requires_grad_() for v in (A, *vectors)]
    batch = np.broadcast_shapes(A.shape[:-2], *[v.shape[:-1] for v in vectors])
    given[1] = given[1].expand(*batch, SIZE)

    def solution(A, x, y, *values, backend):
        count = len(CASES[f].arguments)
        pair = CASES[f].make(*values[:count]), CASES[h].make(*values[count:])
        groups = rpd.Problem(A, *pair)._lower().blocks.sizes()
        blocks = {"finest": groups, "one": 1, "two": min(2, len(groups))}[cut]
        return run(rpd.Problem(A, *pair, blocks=blocks), None, start=(x, y), backend=backend, **options)

    cut, schedule = choose(["finest", "one", "two"]), choose([schedules.Blockwise(), schedules.Learned(2)])
    options = {"steps": choose([1, 5, 11]), "sampling": choose(["shuffle", "uniform"]), "output": output}
    options["schedule"] = schedule.to(device, dtype)
    wanted = [*given[not is_tensor :], *schedule.parameters()]

    wide = [v.double() for v in given]
    wide = [(wide[0] * pattern).expand(*batch, SIZE, SIZE), *[v.expand(*batch, -1) for v in wide[1:]]]
    monkeypatch.setattr(unrolling, "_CHUNK", choose([4, 1000]))
    items = [solution(*[v[index] for v in wide], backend="torch") for index in np.ndindex(batch)]
    expected = [torch.stack([getattr(item, name) for item in items]).view(*batch, SIZE).to(dtype) for name in "xy"]
    expected += torch.autograd.grad(sum(map(score, items)), wanted, materialize_grads=True)

    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda count=1 + seed % 3: count)
    result = solution((DENSE | SPARSE)[layout](given[0] * pattern), *given[1:], backend=SPACES[space][-1])
    found = [result.x, result.y, *torch.autograd.grad(score(result), wanted, materialize_grads=True)]
    for actual, exact in zip(found, expected, strict=True):
        assert_close(actual, exact, rtol=0, atol=(1e-9 if dtype == F64 else 1e-4) * (1 + exact.abs().max().item()))
