"""What torch.compile asks of the steps through a user's function or operator, which no custom op can take."""

import torch

from .._support.internals import forbids_graph_breaks


@torch.compiler.assume_constant_result
def _forbids_graph_breaks() -> bool:
    return forbids_graph_breaks()


def needs_one_graph() -> bool:
    """Whether this is traced with fullgraph=True or for export."""
    return torch.compiler.is_exporting() or _forbids_graph_breaks()
