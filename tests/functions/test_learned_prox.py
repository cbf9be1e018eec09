"""`LearnedProx` against the same steps written out in plain autograd."""

import copy
import math
import pickle
import warnings
import weakref

import pytest
import torch
from function_cases import UserL1
from layer_helpers import normal, run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode
from versions import needs_recent_torch

import torch_rpd as rpd
from tests.kernels.test_devices import assert_stays_on_the_device, blank
from torch_rpd import functions as fn
from torch_rpd import operators, schedules


class Gradient(nn.Module):
    """A step down a learned energy, which takes a gradient of its own."""

    def __init__(self):
        super().__init__()
        self.energy = nn.Linear(4, 3)

    def forward(self, v):
        v = v if v.requires_grad else v.detach().requires_grad_()
        return v - 0.1 * torch.autograd.grad(self.energy(v).tanh().sum(), v, create_graph=True)[0]


NETWORKS = {
    "plain": lambda: nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 4)),
    "with state": lambda: nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(0.3), nn.Linear(5, 4)),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
    "in place": lambda: nn.Sequential(nn.LeakyReLU(0.5, inplace=True), nn.Linear(4, 4)),
    "own gradient": Gradient,
}


@pytest.fixture(autouse=True)
def own_random_state():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def problem_with(h, blocks=1):
    A, b = normal((6, 4), (3, 6))
    return rpd.Problem(A, fn.SquaredL2(center=b), h, blocks=blocks)


def written_out(forward, adjoint, b, networks, x, tau, eta):
    x_bar, y = x, torch.zeros_like(b)
    for network in networks:
        y = (tau * y + forward(x_bar) - b) / (1 + tau)
        x_next = network(x - adjoint(y) / eta)
        x, x_bar = x_next, 2 * x_next - x
    return x


@pytest.mark.parametrize("case", NETWORKS)
@pytest.mark.parametrize("is_shared, is_watched", [(True, False), (False, True)])
def test_results_gradients_statistics_and_random_state_are_those_of_plain_autograd(case, is_shared, is_watched):
    (A, b), found, seen = normal((6, 4), (3, 6), grad=True), [], []
    networks = nn.ModuleList([NETWORKS[case]() for _ in range(1 if is_shared else 3)]).double()
    for own in (networks, copy.deepcopy(networks)):
        torch.manual_seed(1)
        if own is networks:
            problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.LearnedProx(own[0] if is_shared else own), blocks=1)
            layer = rpd.RPDLayer(3, schedule=schedules.Blockwise(2.0)).eval()
            x = layer(problem, callback=seen.append if is_watched else None).x
        else:
            tau = schedules.Blockwise(2.0)._plan(problem._lower(), 1).row_steps / 2
            x = written_out(lambda v: v @ A.T, lambda v: v @ A, b, [*own] * (3 // len(own)), 0 * b[:, :4], tau, 2.0)
        torch.rand(3)
        inputs = [A, b, *own.parameters()]
        grads = [torch.autograd.grad(x.sin().sum(), inputs, retain_graph=True) for _ in range(2)]
        found.append((x, grads, own.state_dict(), torch.rand(3)))
    torch.testing.assert_close(*found)
    assert not is_watched or (len(seen) == 3 and torch.equal(seen[-1].solution.x, found[0][0]))


def test_each_step_of_an_epoch_calls_its_module_once_and_a_schedules_trials_leave_no_trace():
    prox = fn.LearnedProx([NETWORKS["with state"]() for _ in range(2)]).double()
    run(problem_with(prox, 3), 2, schedule=schedules.Learned(2, conditioned=True)).x.sum().backward()
    assert [network[1].num_batches_tracked for network in prox.networks] == [3, 3]


def test_backward_keeps_the_mode_and_the_parameters_of_forward():
    model = nn.Module()
    model.prox = fn.LearnedProx(NETWORKS["with state"]()).double()
    model.forward = lambda: run(problem_with(model.prox)).x
    other, found = {name: (0.5 * v).detach().requires_grad_() for name, v in model.named_parameters()}, []
    for is_swapped in (True, False):
        torch.manual_seed(1)
        x = torch.func.functional_call(model.train(), other, ()) if is_swapped else model.train()()
        model.train(not is_swapped)
        found.append(torch.autograd.grad(x.sin().sum(), list(other.values() if is_swapped else model.parameters())))
        model.load_state_dict(other, strict=False)
    torch.testing.assert_close(*found)


def test_gradcheck():
    def solved(A, b, weight):
        network = nn.Sequential(nn.Linear(4, 4, bias=False), nn.Tanh())
        del network[0].weight
        network[0].weight = weight
        problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.LearnedProx(network) + fn.SquaredL2(0.3), blocks=2)
        return run(problem, 2, output="average").x

    inputs = normal((6, 4), (3, 6), (4, 4), grad=True)
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solved, inputs, fast_mode=True)


@pytest.mark.parametrize("transform", ["func", pytest.param("compile", marks=needs_recent_torch)])
def test_transforms_give_the_eager_gradient(transform):
    (A, b), prox = normal((6, 4), (3, 6), grad=True), fn.LearnedProx([NETWORKS["plain"]() for _ in range(2)]).double()
    layer = rpd.RPDLayer(2).eval()

    def loss(b):
        return layer(rpd.Problem(A, fn.SquaredL2(center=b), prox, blocks=1)).x.sin().sum()

    if transform == "func":
        found = torch.func.grad(loss)(b)
    else:
        (found,) = torch.autograd.grad(torch.compile(loss, fullgraph=True, backend="eager")(b), b)
    torch.testing.assert_close(found, torch.autograd.grad(loss(b), b)[0])


def test_a_true_prox_leads_to_the_solution_and_the_log_shows_the_residual(tmp_path):
    exact = rpd.solve(problem_with(fn.L1(0.6) + fn.SquaredL2(0.5)), tol=1e-12)
    # The step is 1/(η + 0.5), with η = 2·1.25.
    problem, options = problem_with(fn.LearnedProx(nn.Softshrink(0.2)) + fn.SquaredL2(0.5), 2), {}
    options["schedule"] = schedules.Blockwise(1.25)
    early, late = (run(problem, epochs, **options) for epochs in (3, 250))
    torch.testing.assert_close(late.x, exact.x)
    assert late.gap.isnan().all() and late.objective.isnan().all() and late.residual.max() < 1e-8
    assert early.status == ["max_epochs"] * 3 and late.converged.all()
    with rpd.TensorBoardLogger(tmp_path) as logger:
        run(problem, 3, callback=logger, **options)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert math.isnan(events.Scalars("rpd/gap")[-1].value)
    assert events.Scalars("rpd/residual")[-1].value == pytest.approx(early.residual.mean().item())


def test_the_iterates_end_at_the_result_of_the_call():
    problem = problem_with(fn.LearnedProx([NETWORKS["plain"]() for _ in range(3)]).double(), 2)
    first, _, last = rpd.RPDLayer(3).eval().iterate(problem)
    assert torch.equal(last.x, run(problem).x) and torch.equal(last.residual, run(problem).residual)
    assert first.x.requires_grad and (first.residual != last.residual).all()


def test_it_is_a_module_that_takes_images_of_any_batch_in_its_own_dtype():
    model, shapes = nn.Module(), []
    model.prox = fn.LearnedProx(nn.Conv2d(1, 1, 1), (1, 2, 2))
    assert len(list(model.parameters())) == 2 and pickle.loads(pickle.dumps(model)).prox.shape == (1, 2, 2)
    model.prox.networks[0].register_forward_hook(lambda _, given, found: shapes.append(found.shape))
    for batch in [(), (2, 3), (0,)]:
        A, b = normal((6, 5), (*batch, 6))
        x = run(rpd.Problem(A, fn.SquaredL2(center=b), fn.Concat([model.prox, fn.Zero()]), blocks=1), 1).x
        assert (x.shape, x.dtype, shapes.pop()) == ((*batch, 5), A.dtype, (math.prod(batch), 1, 2, 2))


def test_nothing_is_read_from_the_device():
    prox, layer = fn.LearnedProx(NETWORKS["with state"]()).to("meta"), rpd.RPDLayer(2)
    assert_stays_on_the_device(lambda: layer(rpd.Problem(blank(6, 4), fn.SquaredL2(center=blank(3, 6)), prox)).x)


def stepped_before_backward():
    prox = fn.LearnedProx(nn.Linear(4, 4))
    x = run(problem_with(prox)).x
    nn.init.zeros_(prox.networks[0].bias)
    x.sum().backward()


SAME = fn.LearnedProx(nn.Linear(4, 4))
MISTAKES = {
    "list of 2 modules, but the layer takes 3 epochs": lambda: run(problem_with(fn.LearnedProx([nn.Tanh()] * 2))),
    "must be an nn.Module": lambda: fn.LearnedProx(torch.tanh),
    "one for each epoch": lambda: fn.LearnedProx([]),
    "LearnedProx's shape must be": lambda: fn.LearnedProx(nn.Tanh(), (2, -2)),
    "has 6 entries, but x has 4": lambda: problem_with(fn.LearnedProx(nn.Tanh(), (2, 3))),
    r"shape \(3, 4\), got shape \(3, 2\)": lambda: run(problem_with(fn.LearnedProx(nn.Linear(4, 2)))),
    "cannot be f": lambda: run(rpd.Problem(torch.eye(4), SAME)),
    "nothing can certify": lambda: rpd.solve(problem_with(SAME)),
    'backward="unrolled"': lambda: run(problem_with(SAME), backward="implicit"),
    'use "shuffle"': lambda: run(problem_with(SAME), sampling="adaptive"),
    "before an optimizer's step": stepped_before_backward,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_its_cure(message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        MISTAKES[message]()


class Holding(UserL1):
    def __init__(self, network, shape=(4,)):
        super().__init__(1.0)
        self.network, self.shape, self.separable = network, shape, False

    def prox(self, v, step):
        return self.network(v.reshape(-1, *self.shape)).reshape(v.shape)


def test_a_function_that_hides_parameters_is_warned_of_once():
    hidden, owned, optimized, frozen = (nn.Linear(4, 4).double() for _ in range(4))
    holders = nn.Sequential(owned), torch.optim.SGD(optimized.parameters()), frozen.requires_grad_(False)
    with pytest.warns(UserWarning, match=r"Holding holds an nn.Module .* functions.LearnedProx"):
        run(problem_with(Holding(hidden)))
    with warnings.catch_warnings(action="error"):
        assert holders and all(run(problem_with(Holding(g))).x.numel() for g in (hidden, owned, optimized, frozen))


class PeakBytes(TorchDispatchMode):
    """Of the tensors that operations return."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        result = operation(*arguments, **named or {})
        for tensor in result if isinstance(result, (tuple, list)) else [result]:
            if isinstance(tensor, torch.Tensor):
                self.live[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self.live.values()))
        return result


@pytest.mark.parametrize("wrapper", [fn.LearnedProx, Holding])
def test_a_training_step_takes_under_half_the_memory_of_plain_autograd_for_a_third_more_work(wrapper):
    widths, shape, costs = [(1, 16), (16, 16), (16, 1)], (1, 32, 32), []
    network = nn.Sequential(*[part for k in widths for part in (nn.Conv2d(*k, 3, padding=1), nn.Tanh())])
    A, b = operators.Convolution(torch.rand(3, 3), (32, 32)), torch.rand(8, 1024)
    optimizer = torch.optim.SGD(network.parameters())
    steps = [
        lambda: run(rpd.Problem(A, fn.SquaredL2(center=b), wrapper(network, shape)), 10).x,
        lambda: written_out(A.forward, A.adjoint, b, [lambda v: network(v.view(8, *shape)).flatten(1)] * 10, b, 1, 1),
    ]
    for step in steps:
        optimizer.zero_grad()
        with FlopCounterMode(display=False) as work:
            step().sum().backward()
        with PeakBytes() as memory:
            step().sum().backward()
        costs.append(torch.tensor([work.get_total_flops(), memory.peak]))
    assert (costs[0] / costs[1] < torch.tensor([1.4, 0.4])).all()
