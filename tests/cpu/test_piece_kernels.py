"""The numba kernels of the built-in terms against the torch terms and their autograd."""

import numpy as np
import pytest
import torch
from function_cases import CASES
from function_cases import SIZE as CASE_SIZE

from torch_rpd._cpu.terms import Buffer, pieces
from torch_rpd._cpu.terms.pieces import Pieces
from torch_rpd._cpu.terms.roots import solve_exponential, solve_sigmoid
from torch_rpd._formulas.pieces import Param, Piece
from torch_rpd._native.annotations import Table
from torch_rpd._native.routines import entry_point
from torch_rpd.functions._terms import base
from torch_rpd.functions._terms import packed as tables
from torch_rpd.functions._terms.packed import PackedTerm

KINDS = ["FAMILY", "QUADRATIC", "LOGISTIC", "POISSON", "SOFTMAX", "SIMPLEX", "ENTROPY_SIMPLEX", "BALL"]
CONES = {"SECOND_ORDER_CONE": 4, "EXPONENTIAL_CONE": 3, "POWER_CONE": 3, "PSD_CONE": 6}
ENTROPIES = ["KULLBACK_LEIBLER", "ENTROPY"]
KINDS += [*CONES, *ENTROPIES]
GROUP, SIZE = 4, 96


@entry_point
def step(layout: Pieces, table: Table, start: int, stop: int, buffer: Table) -> None:
    pieces.step_pieces(layout, table, start, stop, buffer, False)


@entry_point
def reverse(layout: Pieces, table: Table, table_grad: Table, start: int, stop: int, buffer: Table) -> None:
    pieces.step_pieces(layout, table, start, stop, buffer, False)
    pieces.reverse_pieces(layout, table, table_grad, start, stop, buffer)


@entry_point
def evaluate(layout: Pieces, table: Table, buffer: Table, of_conjugate: bool) -> float:
    return pieces.evaluate_pieces(layout, table, 0, table.shape[1], buffer, of_conjugate)


def records(*layout):
    return pieces.as_records(layout)


def term(layout, table):
    return PackedTerm.of_table(tuple(layout), table).term(table)


@entry_point
def root(c: float, goal: float, of_sigmoid: bool) -> float:
    return solve_sigmoid(c, goal) if of_sigmoid else solve_exponential(c, goal)


def roots(c, goal):
    return root(c, goal, False), root(c, goal, True)


def draw(name, wrappers, rng, ties=False, start=0):
    """A piece, its table and its (point, gradient, step). With `ties`, dyadic numbers make exact ties common."""
    kind = [cls.kernel for cls in base.KINDS].index("family" if name == "QUADRATIC" else name.lower())
    group = CONES.get(name, GROUP) if name in KINDS[4 : -len(ENTROPIES)] else 1

    def real():
        return rng.integers(-1, 2, SIZE).astype(float) if ties else rng.normal(size=SIZE)

    def per_group(dyadic):
        return (rng.choice(dyadic, SIZE // group) if ties else rng.uniform(0.3, 2, SIZE // group)).repeat(group)

    def interval():
        low, high = np.sort([real(), real()], 0)
        return np.where(rng.random(SIZE) < 0.3, -np.inf, low), np.where(rng.random(SIZE) < 0.3, np.inf, high)

    slope, positive = real(), per_group([1.0, 2.0])
    slots = {
        "FAMILY": [*interval(), per_group([0.0]), *interval(), real()],
        "QUADRATIC": [slope, slope, per_group([0.0, 1.0]), np.full(SIZE, -np.inf), np.full(SIZE, np.inf), real()],
        "LOGISTIC": [rng.choice([-1.0, 1.0], SIZE), positive],
        "POISSON": [rng.integers(0, 4, SIZE), positive],
        "KULLBACK_LEIBLER": [rng.integers(0, 4, SIZE), abs(real()), positive],
        "SOFTMAX": [np.eye(GROUP)[rng.integers(0, GROUP, SIZE // GROUP)].ravel(), positive],
        "BALL": [per_group([0.0, 1.0, 2.0]), real()],
    }.get(name, [positive])
    if name in CONES:
        slots = [real(), per_group([1.0, 2.0]) / 4][: 1 + (name == "POWER_CONE")]
    table = np.zeros((Param.COUNT, SIZE))
    table[: len(slots)] = slots
    table[Param.TILT_CURVATURE], table[Param.TILT_SLOPE] = per_group([0.0, 1.0]), real()
    point, gradient = abs(real()) if name == "ENTROPY_SIMPLEX" else real(), real()
    if ties:
        zero = slice(0, SIZE // 4)
        point[zero] = gradient[zero] = table[Param.TILT_SLOPE, zero] = 0
        if name == "BALL" or name in CONES:
            table[int(name == "BALL"), zero] = 0
    return (
        Piece(start, start + SIZE, kind, group, wrappers, len(slots)),
        table,
        np.stack([point, gradient, per_group([1.0])]),
    )


def compare(layout, table, inputs, start, stop, rng):
    size = table.shape[1]
    leaves = [torch.tensor(array, requires_grad=True) for array in (table, inputs)]
    expected = term(layout, leaves[0]).step(*leaves[1])[start:stop]
    result_grad = rng.normal(size=stop - start)
    table_grad, inputs_grad = torch.autograd.grad(expected, leaves, torch.tensor(result_grad))

    def fresh_buffer():
        buffer = np.full((Buffer.COUNT, size + 3), np.nan)
        buffer[[Buffer.POINT, Buffer.GRADIENT, Buffer.INVERSE_STEP], : stop - start] = inputs[:, start:stop]
        buffer[Buffer.NEXT_GRAD, : stop - start] = result_grad
        return buffer

    def check(found, wanted):
        np.testing.assert_allclose(found, wanted.detach(), rtol=1e-11, atol=1e-11, equal_nan=False)

    buffer = fresh_buffer()
    step(records(*layout), table, start, stop, buffer)
    check(buffer[Buffer.NEXT, : stop - start], expected)

    buffer, summed = fresh_buffer(), np.ones_like(table)
    reverse(records(*layout), table, summed, start, stop, buffer)
    check(summed - 1, table_grad)
    check(
        buffer[[Buffer.POINT_GRAD, Buffer.GRADIENT_GRAD, Buffer.INVERSE_STEP_GRAD], : stop - start],
        inputs_grad[:, start:stop],
    )
    assert np.isnan(buffer[:, stop - start :]).all()


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("wrappers", range(8))
@pytest.mark.parametrize("name", KINDS)
def test_kernels_match_the_torch_term(name, wrappers, ties):
    rng = np.random.default_rng(wrappers)
    piece, table, inputs = draw(name, wrappers, rng, ties)
    compare([piece], table, inputs, 0, SIZE, rng)


def test_a_range_may_span_pieces_and_touches_nothing_else():
    rng = np.random.default_rng(0)
    layout, blocks, inputs = zip(*[draw(name, k, rng, start=k * SIZE) for k, name in enumerate(KINDS)])
    compare(list(layout), np.hstack(blocks), np.hstack(inputs), SIZE + 5, 6 * SIZE + GROUP, rng)


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e3, 1e8])
@pytest.mark.parametrize("name", KINDS)
def test_extreme_steps_match_and_have_finite_gradients(name, scale):
    piece, table, inputs = draw(name, 0, np.random.default_rng(1))
    inputs[2] *= scale
    buffer, table_grad = np.ones((Buffer.COUNT, SIZE)), np.zeros_like(table)
    buffer[[Buffer.POINT, Buffer.GRADIENT, Buffer.INVERSE_STEP]] = inputs
    reverse(records(piece), table, table_grad, 0, SIZE, buffer)
    expected = term([piece], torch.tensor(table)).step(*torch.tensor(inputs))
    np.testing.assert_allclose(buffer[Buffer.NEXT], expected, rtol=1e-11, atol=1e-11)
    assert np.isfinite(buffer).all() and np.isfinite(table_grad).all()


@pytest.mark.parametrize("wrappers", [base.INNER_DUAL, base.INNER_DUAL | base.TILTED])
def test_a_group_norm_switches_groups_off_exactly(wrappers):
    piece, table, inputs = draw("BALL", wrappers, np.random.default_rng(3))
    table[0], table[1] = 1e3, 0
    buffer = np.ones((Buffer.COUNT, SIZE))
    buffer[[Buffer.POINT, Buffer.GRADIENT, Buffer.INVERSE_STEP]] = inputs
    step(records(piece), table, 0, SIZE, buffer)
    assert not buffer[Buffer.NEXT].any()


@pytest.mark.parametrize("name", KINDS[1:])
def test_nan_comes_out_as_nan(name):
    piece, table, _ = draw(name, 0, np.random.default_rng(2))
    buffer = np.ones((Buffer.COUNT, SIZE))
    buffer[Buffer.GRADIENT, 0] = np.nan
    step(records(piece), table, 0, SIZE, buffer)
    assert np.isnan(buffer[Buffer.NEXT, 0]) and np.isfinite(buffer[Buffer.NEXT, piece.group :]).all()


@pytest.mark.parametrize("c", 10.0 ** np.arange(-30, 17, 2))
def test_scalar_equations_are_solved_to_rounding(c):
    for s in np.linspace(-40, 40, 161):
        power, share = np.exp(s), 1 / (1 + np.exp(-s))
        assert roots(c, s + c * power)[0] == pytest.approx(power, rel=2e-14, abs=0)
        assert roots(c, s + c * share)[1] == pytest.approx(share, rel=2e-14, abs=0)


@pytest.mark.parametrize("is_conjugated", [False, True])
@pytest.mark.parametrize("name", [name for name in CASES if "user" not in name])
def test_every_function_is_packed_and_its_kernels_match_torch(name, is_conjugated):
    rng, prototype = np.random.default_rng(0), torch.empty(0, dtype=torch.float64)
    lowered = CASES[name].make(**CASES[name].arguments)._lower(CASE_SIZE, prototype)
    lowered = lowered.conjugate() if is_conjugated else lowered
    packed = tables.pack(lowered, CASE_SIZE)
    table, inputs = packed.table(prototype).numpy(), np.stack([*rng.normal(size=(2, CASE_SIZE)), [0.7] * CASE_SIZE])
    compare([piece._replace(is_quadratic=0) for piece in packed.pieces], table, inputs, 0, CASE_SIZE, rng)

    # At a point and its slope, both values are finite, and add up to the product by Fenchel's equality.
    v = torch.tensor(inputs[0])
    point = lowered.resolve(v, torch.ones(1))
    buffer, values = np.zeros((Buffer.COUNT, CASE_SIZE)), []
    for of_conjugate, at in ((False, point), (True, v - point)):
        buffer[Buffer.POINT] = at
        values.append(evaluate(records(*packed.pieces), table, buffer, of_conjugate))
        np.testing.assert_allclose(buffer[Buffer.NEXT], at, atol=1e-11)
    np.testing.assert_allclose(values[0], lowered.nearest(point, v - point)[1], atol=1e-10)
    np.testing.assert_allclose(sum(values), point @ (v - point), atol=1e-10)
