"""Items that share A, as vector lanes: they take the steps that each takes alone, and have the same gradients."""

import pytest
import torch
from layer_helpers import normal, outcome, projection, run

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules
from torch_rpd._kernels import cpu


@pytest.fixture
def tiled(monkeypatch):
    """The calls that went by tiles."""
    calls, construct = [], cpu._TiledCall
    monkeypatch.setattr(cpu, "_TiledCall", lambda *given: calls.append(construct(*given)) or calls[-1])
    return calls


def data(items=19, m=9, n=6, dtype=torch.float64):
    return [v.to(dtype).requires_grad_() for v in normal((m, n), (items, m), (items, n), n)]


def learned(**options):
    schedule = schedules.Learned(3, safe=False, extrapolation=True, averaging=True, **options).double()
    for seed, parameter in enumerate(schedule.parameters()):
        parameter.data += 0.1 * normal(tuple(parameter.shape), seed=seed)[0]
    return schedule


def sparse(A):
    is_kept = A.detach() > -0.3
    return torch.sparse_coo_tensor(is_kept.nonzero().T, A[is_kept], A.shape, check_invariants=True)


PROBLEMS = {
    "projection": lambda A, b, c, w: projection(A, b.abs(), 3 * c + w),
    "sparse": lambda A, b, c, w: projection(sparse(A), b.abs(), 3 * c + w),
    "shared f": lambda A, b, c, w: rpd.Problem(A, fn.Box(b[0] - 1, b[0] + 1), fn.SquaredL2(w.exp(), c)),
    "shared h": lambda A, b, c, w: rpd.Problem(A, fn.Huber(b, c[:, :1].exp()), fn.L1(w.abs()), blocks=[1, 3, 2, 3]),
    "all slots": lambda A, b, c, w: rpd.Problem(
        A, fn.Pinball(b, 0.3, b.exp()), fn.L1(w.abs(), c / 9) + fn.SquaredL2(w.exp()) + fn.Box(-c.abs(), w.abs() / 4)
    ),
    "one block": lambda A, b, c, w: rpd.Problem(A, fn.L1(center=b), fn.SquaredL2(center=c * w), blocks=1),
}


@pytest.mark.parametrize("case", PROBLEMS)
@pytest.mark.parametrize("is_learned", [False, True])
def test_tiles_take_the_steps_of_torch(case, is_learned, tiled):
    schedule = learned(per_epoch=2) if is_learned else schedules.Blockwise()
    inputs = data()
    found = [run(PROBLEMS[case](*inputs), 4, schedule=schedule, backend=name) for name in ("numba", "torch")]
    torch.testing.assert_close(*[outcome(solution, [*inputs, *schedule.parameters()]) for solution in found])
    assert len(tiled) == 2


@pytest.mark.parametrize("m, n, items", [(9, 1, 16), (12, 7, 37), (520, 4, 17)])
def test_float32_agrees_with_each_item_alone(m, n, items, tiled, monkeypatch):
    inputs = data(items, m, n, torch.float32)
    together = outcome(run(PROBLEMS["projection"](*inputs), 3), inputs)
    monkeypatch.setattr(cpu, "_MOST_ROWS", 0)
    torch.testing.assert_close(together, outcome(run(PROBLEMS["projection"](*inputs), 3), inputs), rtol=1e-4, atol=1e-4)
    assert len(tiled) == 2


def test_checkpoints_and_threads_change_no_bit(tiled, monkeypatch):
    inputs = data(37)
    with torch.no_grad():
        expected = run(PROBLEMS["all slots"](*inputs), 5).x
    gradients = outcome(run(PROBLEMS["all slots"](*inputs), 5), inputs)
    monkeypatch.setattr(cpu.threads, "limit", lambda: 3)
    monkeypatch.setattr(cpu.threads, "_WORTH_A_THREAD", 1)
    solution = run(PROBLEMS["all slots"](*inputs), 5)
    assert torch.equal(solution.x, expected) and tiled[-1].ranges == [(0, 8), (8, 24), (24, 37)]
    torch.testing.assert_close(outcome(solution, inputs), gradients)


def test_an_item_that_overflows_spoils_no_other(tiled):
    A, b, c, _ = data()
    huge = torch.where(torch.arange(19)[:, None] == 2, 1e308, c)
    found = [run(projection(A.detach(), b, center), 4).x for center in (c, huge)]
    others = torch.arange(19) != 2
    assert not found[1][2].isfinite().all() and torch.equal(found[0][others], found[1][others])
    assert torch.equal(*[torch.autograd.grad(x.sum(), b)[0][others] for x in found]) and tiled
