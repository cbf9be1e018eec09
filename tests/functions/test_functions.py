"""Every public function goes through the same tests; the table is in function_cases.py."""

import pickle

import numpy as np
import pytest
import torch
from function_cases import CASES, CENTER, CLASSES, LOWER, SIGNS, SIZE, UPPER, WEIGHT, UserL1, vector
from torch import inf, nan
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian

from torch_rpd import functions as fn
from torch_rpd.functions._terms.packed import PackedTerm, pack

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
STEPS = vector(0.1, 0.7, 3.0).repeat(4)[:, None]


def points(count=12, seed=0):
    return 2 * torch.randn(count, SIZE, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def close(found, expected, tol=1e-11):
    torch.testing.assert_close(found, expected, rtol=tol, atol=tol)


def build(case):
    return case.make(**case.arguments)


def formula(case, v):
    return case.formula(v, **case.arguments).sum(-1)


def leaves(arguments, dtype=torch.float64):
    return {name: value.to(dtype, copy=True).requires_grad_() for name, value in arguments.items()}


def assert_finite_with_gradients(output, inputs):
    assert output.isfinite().all()
    if output.requires_grad:
        weights = torch.linspace(1, 2, output.numel(), dtype=output.dtype).view(output.shape)
        for grad in torch.autograd.grad(output, inputs, weights, materialize_grads=True):
            assert grad.isfinite().all()


# These have no prox, and tests/functions/test_smooth.py to themselves.
SMOOTH = "Quadratic", "Differentiable"


def test_the_table_holds_every_public_function():
    assert set(fn.__all__) - {type(build(case)).__name__ for case in CASES.values()} == {
        "Function",
        "LearnedProx",
        *SMOOTH,
    }


@every_case
def test_value_matches_the_formula(case):
    g = build(case)
    v = torch.cat([points(), g.prox(points(), STEPS)])
    close(g(v), formula(case, v))


@every_case
def test_no_feasible_point_beats_the_prox(case):
    g, v = build(case), points()
    best, other = g.prox(v, STEPS), g.prox(points(seed=1), STEPS.flip(0))

    def objective(u):
        return formula(case, u) + ((u - v) ** 2 / (2 * STEPS)).sum(-1)

    assert objective(best).isfinite().all()
    for rival in (other, *g.prox(v + torch.cat([torch.eye(SIZE), -torch.eye(SIZE)])[:, None], STEPS)):
        for fraction in (1e-5, 1.0):
            assert (objective(best) <= objective(best.lerp(rival, fraction)) + 1e-13).all()


@every_case
def test_moreau_and_fenchel_young(case):
    g, v = build(case), points()
    conjugate = fn.Conjugate(g)
    x, y = g.prox(v, STEPS), conjugate.prox(v / STEPS, 1 / STEPS)
    close(x + STEPS * y, v)
    close(g(x) + conjugate(y), (x * y).sum(-1))
    assert (g(x)[:, None] + conjugate(y) >= x @ y.T - 1e-11).all()
    close(fn.Conjugate(conjugate)(x), g(x))


@every_case
def test_gradients_match_finite_differences(case):
    def outputs(v, step, *values):
        g = case.make(**dict(zip(case.arguments, values)))
        x, y = g.prox(v, step), fn.Conjugate(g).prox(v, step)
        return torch.cat([x, y, g(x)[:, None]], -1)

    inputs = leaves({"v": points(), "step": STEPS, **case.arguments})
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert gradcheck(outputs, tuple(inputs.values()), atol=1e-7, rtol=1e-6, fast_mode=True)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_results_keep_the_dtype(case, dtype):
    arguments, v = {name: value.to(dtype) for name, value in case.arguments.items()}, points().to(dtype)
    g, exact = case.make(**arguments), case.make(**{name: value.double() for name, value in arguments.items()})
    x = g.prox(v, 0.5)
    assert x.dtype == g(x).dtype == fn.Conjugate(g)(v).dtype == dtype
    close(x.double(), exact.prox(v.double(), 0.5), 2e-5 if dtype == torch.float32 else 2e-2)
    assert dtype == torch.bfloat16 or g(x).isfinite().all()


@every_case
def test_a_batch_equals_its_items(case):
    v = points(3)
    for name, value in case.arguments.items():
        items = [case.make(**{**case.arguments, name: value * factor}) for factor in (1.0, 0.9)]
        g = case.make(**{**case.arguments, name: torch.stack([value, value * 0.9])[:, None]})
        x = g.prox(v, STEPS[:3])
        close(x, torch.stack([item.prox(v, STEPS[:3]) for item in items]))
        close(g(x), torch.stack([item(row) for item, row in zip(items, x)]))
    g = build(case)
    close(g.prox(v[0], STEPS[:3]), g.prox(v[0].expand(3, -1), STEPS[:3].expand(-1, SIZE)))
    assert g.prox(v[:0], 1.0).shape == (0, SIZE) and g(v[:0]).shape == (0,)


@every_case
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_extreme_steps_zero_weights_and_kinks_have_finite_gradients(case, dtype):
    special = torch.stack([0 * CENTER, CENTER, SIGNS.double(), LOWER.clamp(min=-1), UPPER.clamp(max=1), 8 * CENTER])
    variants = [case.arguments] + [{**case.arguments, "w": 0 * w} for name, w in case.arguments.items() if name == "w"]
    for arguments in variants:
        inputs = leaves({"v": special, "step": vector(1e-8, 1e-4, 1, 1e4, 1e8)[:, None, None], **arguments}, dtype)
        v, step, *values = tensors = list(inputs.values())
        g = case.make(**dict(zip(arguments, values)))
        assert_finite_with_gradients(g.prox(v, step), tensors)
        assert_finite_with_gradients(fn.Conjugate(g).prox(v, step), tensors)
        value = g(v)
        assert not value.isnan().any()
        assert_finite_with_gradients(value[value < inf], tensors)


@every_case
@pytest.mark.parametrize("step", [1e-8, 1e8])
def test_extreme_steps_stay_optimal(case, step):
    g, v = build(case), points()
    x = g.prox(v, step)
    # If (v − x)/step is a subgradient at x, a shorter step along it comes back to x.
    short = min(step, 1.0) / 2
    close(g.prox(x + short * (v - x) / step, short), x, 1e-13 * max(step, 100))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "w" in case.arguments])
def test_a_zero_weight_is_exact_and_has_the_one_sided_derivative(name):
    case, v = CASES[name], points()
    zero = {**case.arguments, "w": 0 * case.arguments["w"]}

    def moved(size):
        return case.make(**{**zero, "w": size + zero["w"]}).prox(v, 0.7).sin().sum()

    close(case.make(**zero)(v), case.formula(v, **zero).sum(-1))
    close(jacobian(moved, vector(0.0))[0], (moved(1e-8) - moved(0.0)) / 1e-8, 1e-4)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "user" not in name])
def test_numbers_act_like_tensors(name):
    case, v = CASES[name], points()
    if name.startswith("Concat") and "+" not in name:
        case = case._replace(make=lambda w, s: fn.Concat([fn.L1(w), fn.Simplex(s)], [2, 4]))
    numbers = {key: value[0].item() for key, value in case.arguments.items()}
    for arguments in [numbers, {**numbers, "w": 0.0}][: 1 + ("w" in numbers)]:
        g, expected = case.make(**arguments), case.make(**{key: vector(value) for key, value in arguments.items()})
        x = g.prox(v, STEPS)
        close(x, expected.prox(v, STEPS))
        close(g(x), expected(x))
        close(fn.Conjugate(g).prox(v, STEPS), fn.Conjugate(expected).prox(v, STEPS))
        assert g.prox(v.float(), vector(1e-8, 1e8)[:, None, None]).isfinite().all()
        assert fn.Conjugate(g).prox(v.float(), vector(1e-8, 1e8)[:, None, None]).isfinite().all()


@every_case
def test_lowered_forms_agree_with_the_function(case):
    g, v, t = pickle.loads(pickle.dumps(build(case))), points(), 1 / STEPS
    for function in (g, fn.Conjugate(g)):
        term, x = function._lower(SIZE, v), function.prox(v, STEPS)
        slope = (v - x) * t
        inside, value = term.nearest(x, slope)
        dual_inside, dual_value = term.nearest_dual(slope, x)
        close(inside, x)
        close(dual_inside, slope)
        close(value + dual_value, (x * slope).sum(-1))
        for point, (lower, upper) in ((x, term.domain()), (slope, term.dual_domain())):
            assert ((point >= lower - 1e-11) & (point <= upper + 1e-11)).all()
        assert not any(torch.as_tensor(slot).isnan().any() for slot in term.outline())
        for part, _, stop in term.parts(SIZE):
            tail = slice(stop - part.group, stop)
            close(term.narrow(tail.start, stop).resolve(t * v[:, tail], t), x[:, tail])
        if packed := pack(term, SIZE):
            close(PackedTerm.of_table(packed.pieces, packed.table(v)).term(v).resolve(t * v, t), x)


def test_jacobian_of_projection_on_a_box():
    v = points()[0]
    found = jacobian(lambda v, lower, upper: fn.Box(lower, upper).prox(v, 0.3), (v, LOWER, UPPER))
    for matrix, mask in zip(found, [(v > LOWER) & (v < UPPER), v < LOWER, v > UPPER]):
        close(matrix, mask.double().diag())


def test_jacobian_of_projection_on_a_simplex():
    v, support = vector(0.9, -1, 0.5, 0.7, 0.1, -3), vector(1, 0, 1, 1, 0, 0)
    by_point, by_total = jacobian(lambda v, total: fn.Simplex(total).prox(v, 0.3), (v, vector(1.0)))
    close(by_point, support.diag() - support.outer(support) / 3)
    close(by_total[:, 0], support / 3)


def test_penalties_switch_entries_off_exactly():
    for g in (fn.L1(1e3), fn.GroupL2(1e3, group_size=2), fn.GroupL2(1e3) + fn.SquaredL2(0.3)):
        assert not g.prox(points(), STEPS).any()


def test_a_long_poisson_step_is_accurate_in_float32():
    close(fn.Poisson(WEIGHT.float()).prox(CENTER.float(), 1e8), WEIGHT.log().float(), 1e-6)


@pytest.mark.parametrize("step", [1e-4, 1, 1e4, 1e8])
def test_a_cross_entropy_step_is_accurate_in_float32(step):
    g, v = fn.CrossEntropy(CLASSES, 0.7), points().float()
    close(g.prox(v, step).double(), g.prox(v.double(), step), 1e-6)


@pytest.mark.parametrize("weight", [0.0, torch.zeros(1)])
def test_a_poisson_weight_of_zero_is_exact_however_large_the_argument(weight):
    g, v = fn.Poisson(2.0, weight), torch.tensor([-1e4, 30, 40, 100, 1e4])
    assert torch.equal(g.prox(v, 1.0), v) and g(v) == 0
    assert not fn.Conjugate(g).prox(v, 1.0).any()
    assert fn.Conjugate(g)(v.abs()) == inf and fn.Conjugate(g)(0 * v) == 0


def test_conjugates_known_only_by_a_prox_are_infinite_outside_their_domain():
    v = torch.stack([0.9 * WEIGHT, 1.01 * WEIGHT])
    close(fn.Conjugate(UserL1(WEIGHT))(v), vector(0, inf))
    close(fn.Conjugate(fn.GroupL2(WEIGHT, group_size=1) + fn.SquaredL2(0 * WEIGHT))(v), vector(0, inf))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shared_kink_can_be_summed(dtype):
    center, v = CENTER.to(dtype), points().to(dtype)
    close((fn.L1(1, center) + fn.L1(2, center)).prox(v, 0.5), fn.L1(3, center).prox(v, 0.5))


def test_arrays_lists_and_labels_follow_the_tensors_dtype():
    v = points().float()
    for g in (fn.L1(np.ones(SIZE)), fn.L1([1.0] * SIZE), fn.Hinge(SIGNS.double()), fn.L1(torch.tensor(2.0).double())):
        assert g.prox(v, 1).dtype == torch.float32
    assert fn.L1(WEIGHT).prox(v, 1).dtype == torch.float64
    assert fn.L1().prox(SIGNS, 0.5).dtype == torch.get_default_dtype()


def test_nan_in_one_batch_item_spoils_that_item_alone():
    g = fn.SquaredL2(center=torch.stack([CENTER, CENTER * nan]))
    for result in (g(WEIGHT), g.prox(WEIGHT, 1.0)):
        assert result[0].isfinite().all() and result[1].isnan().all()


class LacksProx(fn.Function):
    def value(self, v):
        return v.sum(-1)


BAD_CALLS = [
    (lambda: fn.L1(-1), ValueError, "L1's weight must be nonnegative, got -1"),
    (lambda: fn.L1(-WEIGHT), ValueError, r"weight must be nonnegative, got -0.7 at index \(0,\)"),
    (lambda: fn.L1("one"), TypeError, "L1's weight must be a tensor or a numeric array"),
    (lambda: fn.L1(None), TypeError, "L1's weight must be a tensor or a numeric array"),
    (lambda: fn.Linear(CENTER * 1j), TypeError, "Linear's c must be real"),
    (lambda: fn.Linear(UPPER), ValueError, "Linear's c must be finite.*remove or impute"),
    (lambda: fn.SquaredL2(nan), ValueError, "SquaredL2's weight must be finite"),
    (lambda: fn.Box(1, 0), ValueError, "Box's lower and upper must be in order"),
    (lambda: fn.Box(inf), ValueError, "Box's lower must be a number or -inf"),
    (lambda: fn.Box(LOWER, UPPER[:4]), ValueError, "Box's upper has shape.*must be 6 or 1"),
    (lambda: fn.Hinge(SIGNS > 0), ValueError, r"Hinge's labels.*2 \* labels - 1"),
    (lambda: fn.Logistic([0, 1]), ValueError, r"Logistic's labels.*2 \* labels - 1"),
    (lambda: fn.Huber(0, 0), ValueError, "Huber's delta must be positive"),
    (lambda: fn.Pinball(0, 50), ValueError, "Pinball's quantile must be between 0 and 1"),
    (lambda: fn.EpsilonInsensitive(0, -1), ValueError, "epsilon must be nonnegative"),
    (lambda: fn.Poisson(-1), ValueError, "Poisson's target must be nonnegative"),
    (lambda: fn.CrossEntropy([0.5]), ValueError, "labels must be class indices"),
    (lambda: fn.CrossEntropy([3, 0])(CENTER), ValueError, "labels must be below the 3 classes"),
    (lambda: fn.CrossEntropy(CLASSES)(CENTER[:5]), ValueError, "labels has 2 samples.*flatten"),
    (lambda: fn.Simplex(0), ValueError, "Simplex's total must be positive"),
    (lambda: fn.Ball(-1), ValueError, "Ball's radius must be nonnegative"),
    (lambda: fn.GroupL2(group_size=1.5), TypeError, "group_size must be an integer"),
    (lambda: fn.GroupL2(group_size=4)(CENTER), ValueError, "group_size 4 must divide the 6 entries.*Concat"),
    (lambda: fn.GroupL2(WEIGHT, group_size=3)(CENTER), ValueError, "weight has shape.*must be 2 or 1"),
    (lambda: fn.SecondOrderCone(group_size=4)(CENTER), ValueError, "Cone's group_size 4 must divide the 6 entries"),
    (lambda: fn.SecondOrderCone(CENTER[:2], group_size=3)(CENTER), ValueError, "shift has shape.*must be 6 or 1"),
    (lambda: fn.ExponentialCone()(CENTER[:4]), ValueError, "ExponentialCone acts on triples.*got 4 entries"),
    (lambda: fn.PowerCone(1), ValueError, "PowerCone's alpha must be strictly between 0 and 1"),
    (lambda: fn.PowerCone(WEIGHT / 3)(CENTER), ValueError, "alpha has shape.*must be 2 or 1"),
    (lambda: fn.PSDCone()(CENTER[:4]), ValueError, "PSDCone's group_size must be n.*got 4.*upper triangle"),
    (lambda: fn.L1(WEIGHT[:4])(CENTER), ValueError, r"L1's weight has shape \(4,\).*\(B, 1\)"),
    (lambda: fn.L1(torch.ones(5, 1))(points()), ValueError, "batch dimensions do not broadcast.*equal or 1"),
    (lambda: fn.L1()(torch.tensor(1.0)), ValueError, "v must have at least one dimension.*reshape"),
    (lambda: fn.L1().prox(CENTER, 0), ValueError, "step must be positive and finite"),
    (lambda: fn.L1().prox(CENTER, inf), ValueError, "step must be positive and finite"),
    (lambda: fn.L1().prox(points(), STEPS[:, 0]), ValueError, r"step has shape \(12,\).*\(B, 1\)"),
    (lambda: fn.Simplex().prox(CENTER, WEIGHT), ValueError, "step must be the same within each group"),
    (lambda: fn.L1() + fn.L1(center=1), ValueError, "no exact prox.*add rows"),
    (lambda: fn.Simplex() + fn.SquaredL2(WEIGHT), ValueError, "no exact prox.*add rows"),
    (lambda: UserL1(1) + fn.L1(), ValueError, "no exact prox.*add rows"),
    (lambda: fn.L1(WEIGHT) + fn.Linear(CENTER[:4]), ValueError, "Linear's c has shape.*must be 6 or 1"),
    (lambda: fn.Box(0, 1) + fn.Box(2, 3), ValueError, "bounds of a sum must be in order"),
    (lambda: fn.Conjugate(fn.Box(0)) + fn.Box(2, 3), ValueError, "bounds of a sum must be in order"),
    (lambda: fn.Conjugate(fn.L1), TypeError, "Conjugate's g must be an instance.*subclass"),
    (lambda: fn.Conjugate(LacksProx())(CENTER), TypeError, r"LacksProx lacks prox\(\)"),
    (lambda: fn.Concat(fn.L1()), TypeError, "Concat's functions must be a non-empty list"),
    (lambda: fn.Concat([fn.L1(), fn.Zero()]), ValueError, "give sizes"),
    (lambda: fn.Concat([fn.L1(), fn.Zero()], [2]), ValueError, "one length for each of 2"),
    (lambda: fn.Concat([fn.L1(), fn.Zero()], [2, 2])(CENTER), ValueError, "sizes.*must add up to 6"),
    (lambda: fn.Concat([fn.L1(), fn.Zero()], [2, 2]) + fn.Linear(CENTER), ValueError, "Linear's c has shape"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD_CALLS, ids=[message for *_, message in BAD_CALLS])
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
