"""What the tests of the paper's algorithms share."""

import torch

from torch_rpd._support.sampling import draw_order, draw_seed


def block_order(blocks, steps):
    """The uniform draws of a layer in `eval()`."""
    return draw_order(draw_seed(None, False), 0, blocks, steps, "uniform").tolist()


def shrink(v, threshold):
    return v.sign() * (v.abs() - threshold).relu()


def double(*entries):
    return torch.tensor(entries, dtype=torch.float64)
