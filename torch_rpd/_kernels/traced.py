"""The algorithm under torch.compile, for a user's function or operator, which no custom op can take."""

import torch
from torch import Tensor
from torch._dynamo.symbolic_convert import InstructionTranslator

from .._problem.problem import Saddle
from .._support.state import State
from .plain import Steps


@torch.compiler.assume_constant_result
def _forbids_graph_breaks() -> bool:
    return InstructionTranslator.current_tx().one_graph


def needs_one_graph() -> bool:
    """Whether this is traced with fullgraph=True or for export."""
    return torch.compiler.is_exporting() or _forbids_graph_breaks()


def _owners(saddle: Saddle) -> Tensor:
    """The block of each row: (m,)."""
    owners, first = [], 0
    for size, number in saddle.blocks.runs:
        owners.append(first + torch.arange(size * number, device=saddle.device) // max(size, 1))
        first += number
    return torch.cat(owners)


def iterate(saddle: Saddle, steps: Steps, state: State) -> State:
    """Take all the steps. A graph cannot branch on the block drawn, so a step updates every row and keeps one block.

    The loop is written out: torch's scan refuses code that reads two views of one tensor, such as M and M.T.
    """
    A, h, J = saddle[:3]
    x, x_bar, z, y, x_lag, y_lag = state
    owners, order = _owners(saddle), steps.order.to(x.device)
    for s in range(order.shape[0]):
        tau, eta, q = steps.table[..., (steps.offset + s) // steps.steps_per_row, :].split(1, -1)
        y_next = torch.where(owners == order[s], J.step(y, -A.forward(x_bar), tau * steps.row_steps), y)
        y_change, y = y_next - y, y_next
        z = z + A.adjoint(y_change)
        x_next = h.step(x, z, eta)
        x_change, x = x_next - x, x_next
        x_bar = x + q * x_change
        if x_lag.shape[-1]:
            x_lag, y_lag = x_lag + steps.lags[s] * x_change, y_lag + steps.lags[s] * y_change
    return State(x, x_bar, z, y, x_lag, y_lag)
