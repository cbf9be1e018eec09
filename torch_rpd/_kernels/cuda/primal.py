"""The primal step on a tile of columns, and its reverse. An iterate is (x, x̄, z, x's lag), or their gradients."""

import triton
import triton.language as tl

from .memory import Item, ItemGrads
from .scalar import resolve_family, reverse_family


@triton.jit
def load_iterate(item: "Item", state: tl.tensor, columns: tl.tensor) -> tuple:
    x, n, inside = state + columns, item.n, columns < item.n
    x_lag = tl.load(x + 3 * n + item.m, columns < n * item.averaged, 0.0)
    return tl.load(x, inside, 0.0), tl.load(x + n, inside, 0.0), tl.load(x + 2 * n, inside, 0.0), x_lag


@triton.jit
def store_iterate(item: "Item", state: tl.tensor, columns: tl.tensor, iterate: tl.tuple) -> None:
    x, n, inside = state + columns, item.n, columns < item.n
    tl.store(x, iterate[0], inside)
    tl.store(x + n, iterate[1], inside)
    tl.store(x + 2 * n, iterate[2], inside)
    tl.store(x + 3 * n + item.m, iterate[3], columns < n * item.averaged)


@triton.jit
def step_primal(
    item: "Item",
    h: tl.tuple,
    columns: tl.tensor,
    iterate: tl.tuple,
    z_change: tl.tensor,
    step: tl.tuple,
    k: tl.tensor,
) -> tuple:
    """The next iterate. `step` is (τ, η, q, lag), and k the step's place on the tape, which no other step writes."""
    x, x_bar, z, x_lag = iterate
    _tau, eta, q, lag = step
    z += z_change
    if item.taped > 0:
        tape, inside = item.primal_tape + k * 3 * item.n + columns, columns < item.n
        tl.store(tape, x, inside)
        tl.store(tape + item.n, x_bar, inside)
        tl.store(tape + 2 * item.n, z, inside)
    t = eta * tl.load(item.metric + columns, columns < item.n, 1.0)
    x_next = resolve_family(h, t * x - z, t)
    return x_next, x_next + q * (x_next - x), z, x_lag + lag * (x_next - x)


@triton.jit
def undo_primal(
    item: "Item",
    grads: "ItemGrads",
    h: tl.tuple,
    columns: tl.tensor,
    after: tl.tuple,
    step: tl.tuple,
    k: tl.tensor,
) -> tuple:
    """The gradients of x and z before the step and of h's slots, from those of the iterate `after` it."""
    x_grad, x_bar_grad, z_grad, x_lag_grad = after
    _tau, eta, q, lag = step
    tape, inside = item.primal_tape + k * 3 * item.n + columns, columns < item.n
    x = tl.load(tape, inside, 0.0)
    r = eta * x - tl.load(tape + 2 * item.n, inside, 0.0)
    change, change_grad = resolve_family(h, r, eta) - x, q * x_bar_grad + lag * x_lag_grad
    r_grad, h_grad = reverse_family(h, r, eta, x_grad + x_bar_grad + change_grad)
    scalars = grads.scalars + k * grads.scalars_stride  # this program's and this step's alone
    tl.store(scalars + 1, -tl.sum(r_grad * change))
    tl.store(scalars + 2, tl.sum(x_bar_grad * change))
    if item.averaged > 0:
        tl.store(scalars + 4, tl.sum(x_lag_grad * change))
    return eta * r_grad - change_grad, z_grad - r_grad, h_grad
