"""The algorithm in torch where the host does not know the block drawn: inside a graph, or with adaptive draws."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._formulas.blocks import Blocks
from .._support.state import State
from ..functions._terms import Term
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._stack import repeats_of
from .sweeps import blocks_drawn

if TYPE_CHECKING:
    from .plain import Steps


def block_of_rows(blocks: Blocks, device: torch.device) -> Tensor:
    """(m,)."""
    owners, first = [], 0
    for size, number in blocks.runs:
        owners.append(first + torch.arange(size * number, device=device) // max(size, 1))
        first += number
    return torch.cat(owners)


def _rows_drawn(A: Dense, owners: Tensor, size: int, block: Tensor) -> tuple[Dense, Tensor]:
    """`size` consecutive rows of each item that include its `block` (..., 1), and their numbers (..., size)."""
    first = (owners < block).sum(-1, keepdim=True).clamp(max=A.shape[0] - size)
    rows = first + torch.arange(size, device=block.device)
    values = A.values.expand(*rows.shape[:-1], *A.shape)
    return Dense(values.gather(-2, rows.unsqueeze(-1).expand(*rows.shape, A.shape[1]))), rows


def iterate(
    A: Operator, h: Term, J: Term, blocks: Blocks, steps: "Steps", state: State, span: range
) -> tuple[State, Tensor]:
    """As `plain.iterate`, but a step takes the prox on all rows and keeps that of one block.

    It also returns each row's last <A_j, x̄> as a constant, NaN for a row that was not visited.
    The loop is written out: torch's scan refuses code that reads two views of one tensor, such as M and M.T.
    """
    x, x_bar, z, y, x_lag, y_lag = state
    owners, order = block_of_rows(blocks, x.device), steps.order[span.start : span.stop]
    order = order.to(x.device) if steps.sets is None else blocks_drawn(steps.sets, order)
    images, size = torch.full_like(y.detach(), torch.nan), max([size for size, _ in blocks.runs])
    draws = None
    if steps.sets is None and any([not size for size, _ in blocks.runs]):
        order, draws = torch.tensor(repeats_of(blocks), device=x.device)[order].unbind(-1)
    for s in span:
        tau, eta, q = steps.table[..., (steps.offset + s) // steps.steps_per_row, :].split(1, -1)
        block, part, rows = order[..., s - span.start, None], A, None
        if draws is not None:
            share = 1 / draws[s - span.start].to(x.dtype)
            x_bar, tau = torch.lerp(x, x_bar, share), tau * share
        if isinstance(A, Dense) and steps.sets is not None:
            part, rows = _rows_drawn(A, owners, size, block)
        image, is_drawn = part.forward(x_bar), owners == block
        image = image if rows is None else torch.zeros_like(y).scatter(-1, rows, image)
        y_next = torch.where(is_drawn, J.step(y, -image, tau * steps.row_steps), y) if size else y
        y_change, y, images = y_next - y, y_next, torch.where(is_drawn, image.detach(), images)
        z = z + part.adjoint(y_change if rows is None else y_change.gather(-1, rows))
        x_next = h.step(x, z, eta)
        x_change, x = x_next - x, x_next
        x_bar = x + q * x_change
        if x_lag.shape[-1]:
            x_lag, y_lag = x_lag + steps.lags[s] * x_change, y_lag + steps.lags[s] * y_change
    return State(x, x_bar, z, y, x_lag, y_lag), images
