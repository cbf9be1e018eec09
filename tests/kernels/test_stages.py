"""The CPU kernels choose the adaptive draws that torch chooses."""

import pytest
import torch
from layer_helpers import normal, projection, run
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules
from torch_rpd._unrolled import adaptive

PROBLEMS = {
    "projection": projection,
    "shared matrix": lambda G, h, c: projection(G[0, 0], h, c),
    "one item": lambda G, h, c: projection(G[0, 0], h[0, 0], c[0, 0]),
    "uneven blocks": lambda G, h, c: projection(G, h, c, blocks=[1, 3, 1, 2, 4, 1, 2, 3, 1, 6]),
    "hinge and l1": lambda G, h, c: rpd.Problem(G, fn.Hinge((h - 0.7).sign()), fn.L1(0.5)),
    "groups and a ball": lambda G, h, c: rpd.Problem(G, fn.GroupL2(h[..., :12], group_size=2), fn.Ball(1.0, c)),
}


def data():
    G, h, c = normal((2, 3, 24, 5), (2, 3, 24), (2, 3, 5))
    return G, h.abs(), 3 * c


def learned(is_reckless):
    schedule = schedules.Learned(12, safe=False, draws=True, conditioned=not is_reckless).double()
    schedule.draw_rule += torch.tensor([1.0, 0.5, -0.5, 0.3])
    schedule.momentum.data += 3.0 if is_reckless else 0.2
    schedule.log_slack.data -= 9.0 * is_reckless
    return schedule


def stages(problem, schedule, monkeypatch):
    """The sets, the factor on the balance and the fallen items of each stage, and the class that chose them."""
    seen, begin = [], adaptive.AdaptiveDraws.begin_stage

    def noting(draws, *arguments):
        state = begin(draws, *arguments)
        seen.append((type(draws), draws.sets, draws.factor, draws.guard and draws.guard.has_fallen))
        return state

    with monkeypatch.context() as patch, torch.no_grad():
        patch.setattr(adaptive.AdaptiveDraws, "begin_stage", noting)
        run(problem, 14, schedule=schedule, sampling="adaptive")
    return seen[0][0], [stage[1:] for stage in seen]


@pytest.mark.parametrize("case", PROBLEMS)
@pytest.mark.parametrize("steps", ["default", "learned", "reckless"])
def test_each_stage_has_the_same_sets(case, steps, monkeypatch):
    problem, schedule = PROBLEMS[case](*data()), None if steps == "default" else learned(steps == "reckless")
    compiled, found = stages(problem, schedule, monkeypatch)
    monkeypatch.setattr(adaptive, "is_readable", lambda _: False)
    plain, expected = stages(problem, schedule, monkeypatch)
    assert (compiled, plain) == (adaptive.CompiledDraws, adaptive.AdaptiveDraws)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    if case == "projection":
        assert found[-1][2].any() if steps == "reckless" else (found[-1][0][..., -2] < 24).all()


class Passes(TorchDispatchMode):
    """Counts the operations that write at least `size` numbers."""

    def __init__(self, size):
        super().__init__()
        self.size, self.count = size, 0

    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        result = operation(*arguments, **named or {})
        self.count += not operation.is_view and isinstance(result, torch.Tensor) and result.numel() >= self.size
        return result


@pytest.mark.parametrize("is_learned, most", [(False, 2), (True, 18)])
def test_a_stage_takes_few_passes_of_torch_over_the_iterates(is_learned, most):
    counts, schedule = [], schedules.Learned(20, draws=True) if is_learned else None
    G, h, c = normal((30, 20), (8, 30), (8, 20))
    for epochs in (3, 4):
        with Passes(8 * 20) as passes, torch.no_grad():
            run(projection(G, h, c), epochs, schedule=schedule, sampling="adaptive")
        counts.append(passes.count)
    assert 0 < counts[1] - counts[0] <= most
