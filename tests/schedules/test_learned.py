import copy
import io
from pathlib import Path

import pytest
import torch
from references import reference_solution

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd.schedules import Blockwise, Learned

FIXTURES = Path(__file__).parents[1] / "fixtures"
EVERYTHING = {"safe": False, "per_epoch": 2, "blocks": 4, "extrapolation": True, "averaging": True, "conditioned": True}
SAFE_OPTIONS = [{}, {"per_epoch": 4}, {"per_epoch": 3}, {"blocks": 4}, {"conditioned": True}]


def data(items=3):
    """Fixed for good, whatever torch's generator does: the stored schedule's result depends on it."""
    values = torch.arange(1.0, 12 * (20 + items) + 1, dtype=torch.float64).square().sin().reshape(-1, 12)
    return values[:20].T / 12**0.5, values[20:]


def lasso(unit=1.0, scale=1.0, blocks=4, items=slice(None)):
    A, b = data()
    return rpd.Problem(A / unit, fn.SquaredL2(scale, b[items]), fn.L1(0.2 * scale / unit), blocks=blocks)


def randomized(schedule, size):
    generator = torch.Generator().manual_seed(0)
    for parameter in schedule.double().parameters():
        parameter.data = size * torch.randn(parameter.shape, dtype=torch.float64, generator=generator)
    return schedule


def run(schedule, problem, epochs=None, **options):
    return rpd.RPDLayer(epochs or schedule.epochs, schedule=schedule, **options).eval()(problem)


def steps_taken(schedule, epochs):
    """η (steps, items), and η·τ_i/(p·‖A_i‖²) (steps, items, blocks) with the norms from an SVD."""
    seen = []

    def record(progress):
        seen.append((progress.eta.expand(3), progress.tau.expand(3, 12)[:, ::3]))

    record.every = 1
    rpd.RPDLayer(epochs, schedule=schedule).eval()(lasso(), callback=record)
    eta, tau = (torch.stack(column) for column in zip(*seen))
    return eta, eta[..., None] * tau / (4 * torch.linalg.matrix_norm(data()[0].reshape(4, 3, 20), 2).square())


@pytest.mark.parametrize("options", [*SAFE_OPTIONS, {"safe": False, "extrapolation": True}, EVERYTHING])
def test_untrained_schedule_is_blockwise_within_and_beyond_its_horizon(options):
    output = "average" if options.get("averaging") else "last"
    for epochs in (3, 7):
        expected = run(Blockwise(), lasso(), epochs, output=output)
        torch.testing.assert_close(run(Learned(5, **options), lasso(), epochs).x, expected.x)


@pytest.mark.parametrize("options", SAFE_OPTIONS)
@pytest.mark.parametrize("size", [1.0, 1e6, torch.nan, torch.inf])
def test_safe_steps_keep_the_condition_whatever_the_parameters(options, size):
    _, slack = steps_taken(randomized(Learned(3, **options), size), 4)
    assert slack.isfinite().all() and slack.min() >= 1 - 1e-12


def test_unsafe_steps_pass_the_condition_by_a_bounded_factor_and_only_up_to_the_horizon():
    eta, slack = steps_taken(randomized(Learned(3, **EVERYTHING), 10.0), 5)
    assert 0.4 - 1e-12 <= slack[:12].min() < 0.5
    torch.testing.assert_close(slack[12:], torch.ones(8, 3, 4).double(), rtol=1e-3, atol=0)
    assert (eta[12:] == eta[-1]).all()


def test_a_run_far_beyond_the_horizon_converges():
    assert run(randomized(Learned(3, safe=False, extrapolation=True), 1.0), lasso(), 1000).converged.all()


@pytest.mark.parametrize(
    "per_epoch, slots", [(1, [0, 0, 0, 0, 1, 1, 1, 1]), (3, [0, 0, 1, 2, 3, 3, 4, 5]), (4, list(range(8)))]
)
def test_each_step_takes_the_factors_of_its_part_of_the_epoch(per_epoch, slots):
    schedule = randomized(Learned(2, per_epoch=per_epoch, safe=False), 1.0)
    (eta, slack), (plain_eta, plain_slack) = steps_taken(schedule, 2), steps_taken(Blockwise(), 2)
    torch.testing.assert_close((eta / plain_eta)[:, 0], schedule.factors()["balance"][slots])
    torch.testing.assert_close((slack / plain_slack)[:, 0, 0], schedule.factors()["slack"][slots])


def test_a_block_factor_acts_once_an_epoch():
    schedule = Learned(3, blocks=4)
    schedule.block_factors.data[2, 0] = 1.0
    ratio = (steps_taken(schedule, 3)[0] / steps_taken(Blockwise(), 3)[0])[:, 0].log().reshape(3, 4)
    torch.testing.assert_close(ratio.sort().values, torch.tensor([[0, 0, 0, 1.0]] * 3).double())


def test_learned_weights_average_the_iterates():
    schedule, iterates = randomized(Learned(5, averaging=True), 1.0), []
    layer = rpd.RPDLayer(5, schedule=schedule, output="last")
    layer(lasso(blocks=1), callback=lambda progress: iterates.append(progress.solution.x))
    weights = schedule.factors()["weight"]
    expected = torch.einsum("t,tbn->bn", weights / weights.sum(), torch.stack(iterates))
    torch.testing.assert_close(run(schedule, lasso(blocks=1)).x, expected)


def test_schedule_carries_over_to_other_scales_and_treats_items_apart():
    schedule = randomized(Learned(4, **EVERYTHING), 0.3)
    x = run(schedule, lasso()).x
    torch.testing.assert_close(run(schedule, lasso(unit=1e4, scale=1e-3)).x / 1e4, x)
    torch.testing.assert_close(run(schedule, lasso(items=1)).x, x[1])


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_gradient_of_every_parameter_matches_finite_differences(backend):
    layer = rpd.RPDLayer(3, schedule=randomized(Learned(3, **EVERYTHING), 0.3), backend=backend).eval()
    layer(lasso()).x.square().sum().backward()
    for name, parameter in layer.named_parameters():
        direction, values = torch.linspace(1, 2, parameter.numel()).double().reshape(parameter.shape), []
        for step in (1e-6, -1e-6):
            moved = {name: parameter.detach() + step * direction}
            values.append(torch.func.functional_call(layer, moved, lasso()).x.square().sum().item())
        slope = (parameter.grad * direction).sum().item()
        assert slope != 0 and slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5), name


def test_float32_and_the_device_are_kept(device):
    A, b = (v.to(device, torch.float32) for v in data())
    schedule = randomized(Learned(4, **EVERYTHING), 0.3)
    expected = run(schedule, lasso()).x.to(A)
    x = run(schedule.to(device), rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.2), blocks=4), backend="torch").x
    torch.testing.assert_close(x, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("size", [3.0, 1e6, -1e6, torch.nan, torch.inf])
@pytest.mark.parametrize("options", [{}, EVERYTHING])
def test_solve_certifies_a_solution_with_wildly_wrong_parameters(size, options):
    A, b = data()
    solution = rpd.solve(lasso(), schedule=randomized(Learned(30, **options), size), tol=1e-7)
    assert solution.converged.all()
    objective = (solution.x @ A.T - b).square().sum(-1) / 2 + 0.2 * solution.x.abs().sum(-1)
    optima = [reference_solution(lasso(items=item)).objective for item in range(3)]
    assert objective.tolist() == pytest.approx(optima, rel=2e-7)


def test_solve_drops_the_learned_steps_only_for_the_items_that_they_blow_up():
    """A slack of 0.4 diverges where the block's norm is attained at the solution, and helps where it is not."""
    schedule = Learned(100, safe=False)
    schedule.log_slack.data.fill_(-10.0)
    A = torch.tensor([[1.0, 0.0], [0.0, 0.3]], dtype=torch.float64)
    b = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float64)
    problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.01), blocks=1)
    unguarded = run(schedule, problem)
    assert unguarded.x[0].norm() > 1e6 and unguarded.converged[1]
    guarded, plain = rpd.solve(problem, schedule=schedule), rpd.solve(problem)
    assert guarded.converged.all()
    assert guarded.epochs[0] == plain.epochs[0] + 100 and guarded.epochs[1] < plain.epochs[1] + 100


def test_state_dict_and_deepcopy_reproduce_the_output():
    schedule, loaded, file = randomized(Learned(4, **EVERYTHING), 0.3), Learned(4, **EVERYTHING).double(), io.BytesIO()
    torch.save(schedule.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (loaded, copy.deepcopy(schedule)):
        assert torch.equal(run(other, lasso()).x, run(schedule, lasso()).x)


def test_a_schedule_stored_in_format_1_still_takes_the_same_steps():
    """The fixture holds a state_dict and the x that it gave when it was written. Never write it again."""
    stored = torch.load(FIXTURES / "learned_format_1.pt", weights_only=True)
    schedule = Learned(6, **EVERYTHING | {"blocks": 1})
    schedule.load_state_dict(stored["state_dict"])
    torch.testing.assert_close(run(schedule, lasso(blocks=1), 8).x, stored["x"])


@pytest.mark.parametrize(
    "stored, message",
    [({"epochs": 4, "safe": False}, "pass safe=False"), ({"epochs": 2, "per_epoch": 2}, "pass epochs=2")],
)
def test_loading_under_other_settings_names_the_right_ones(stored, message):
    with pytest.raises(ValueError, match=message):
        Learned(4).load_state_dict(Learned(**stored).state_dict())


def test_a_later_format_is_refused():
    state = Learned(4).state_dict()
    state["_extra_state"][0] += 1
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        Learned(4).load_state_dict(state)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"epochs": 0}, "epochs"),
        ({"per_epoch": 0}, "per_epoch"),
        ({"safe": "yes"}, "safe"),
        ({"extrapolation": True}, "pass safe=False"),
        ({"blocks": 3}, "pass blocks=3 to Problem"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(Learned(**{"epochs": 2} | options), lasso())
