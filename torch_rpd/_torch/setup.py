"""The set-up of the torch back end. The device takes the products with A, and the host's kernels do the rest."""

import ctypes

import numpy as np
import torch
from torch import Tensor

from .._cpu.geometric import over_pattern
from .._cpu.linalg.storage import NO_MATRIX
from .._cpu.plan import owners_of
from .._cpu.scaling import Matrices
from .._formulas.blocks import Blocks
from .._native.routines import Callback
from .._problem.host import host_matrix
from .._problem.measure import AT_HAND, Reductions
from .._problem.options import Options
from .._problem.problem import Saddle
from .._problem.setup import Setup
from .._rules.survey import Request, Rough, Scaling
from .._support.tensors import as_batch, by_item, count_items, download, to_numpy
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..schedules._blockwise import block_steps
from . import slabs


def _joining(rows: Reductions) -> Callback:
    def join(address: int, count: int) -> None:
        numbers = np.ctypeslib.as_array((ctypes.c_double * count).from_address(address))
        numbers[:] = rows.totals(numbers.copy())[0]

    return Callback(join)


def _measure(setup: Setup, saddle: Saddle) -> None:
    A, (m, n) = saddle.A, saddle.A.shape
    counts = torch.bincount(A.indices, minlength=n).to(saddle.dtype) if isinstance(A, Sparse) else m
    row_norms, column_norms, counts = download([*A._line_norms(saddle.prototype), counts])
    setup.rows[:, Scaling.SQUARES, :m] = by_item(row_norms.double(), saddle.batch) ** 2
    setup.columns[:, Scaling.SQUARES, :n] = by_item(column_norms.double(), saddle.batch) ** 2
    setup.columns[:, Scaling.COUNTS, :n] = to_numpy(counts) if isinstance(counts, Tensor) else counts


def _take_products(setup: Setup, saddle: Saddle, has_row_metric: bool) -> None:
    """The rows' metric, and Ax at the cold start if the first balance needs it."""
    A, batch, controls, metric = saddle.A, saddle.batch, setup.controls, setup.of_columns(Scaling.METRIC)
    if not has_row_metric and (metric != 1).any():
        assert isinstance(A, (Dense, Sparse))
        found = slabs.squares_by_row(A, as_batch(1 / metric, batch, saddle.prototype))
        setup.of_rows(Scaling.METRIC)[...] = by_item(found, batch)
    h = setup.survey.h.tables[..., : A.shape[1]]
    start = np.clip(h[:, Rough.KINK], h[:, Rough.LOWER], h[:, Rough.UPPER])
    if start.any() and (controls["problem"]["has_width"].any() or not controls["balance"]["ridge"].all()):
        setup.rows[:, Scaling.IMAGE, : A.shape[0]] = by_item(A.forward(as_batch(start, batch, saddle.prototype)), batch)


def set_up(saddle: Saddle, blocks: Blocks, options: Options, seed: int, rows: Reductions) -> Setup:
    """`blocks` are those of the steps. With `rows`, the problem has this process's rows of a larger one."""
    A, batch, is_matrix = saddle.A, saddle.batch, isinstance(saddle.A, (Dense, Sparse))
    entries = A._tensors()[0].numel() // max(count_items(A.batch_shape), 1) if is_matrix else 0
    all_entries, all_blocks, operators = rows.totals(entries, blocks.number, not is_matrix)
    settings = options.tol, options.max_epochs, seed, torch.finfo(saddle.dtype).eps, True, options.is_warm, False
    setup, joining = Setup(saddle.h, saddle.J, A.shape, count_items(batch)), None if rows is AT_HAND else _joining(rows)

    def confirm() -> None:
        if joining is not None and joining.error:
            raise joining.error[0]

    request = Request(*settings, entries, all_entries, blocks.number, int(all_blocks), options.ends_stalls)
    setup.classify(saddle, request, rows, joining.cell if joining else 0)
    confirm()
    # A matrix on a device comes to the host only if it may need the geometric scaling.
    is_needed = (setup.controls["known"]["has_constraints"] & (setup.controls["balance"]["ridge"] == 0)).any()
    matrices = Matrices(NO_MATRIX, np.zeros(1, np.int64), 0, np.zeros((1, 0)), False, bool(operators))
    is_on_host = False
    if isinstance(A, (Dense, Sparse)) and not operators and (is_needed or A.values.is_cpu):
        matrix, is_on_host = host_matrix(A), A.values.is_cpu
        offsets = matrix.offsets(owners_of(A.batch_shape, batch))
        matrices = Matrices(
            matrix.record, offsets, over_pattern[matrix.storage].cell, np.zeros((1, 0)), is_on_host, False
        )
    if not is_on_host:
        _measure(setup, saddle)
    setup.scale(matrices, count_items(A.batch_shape) == 1)
    confirm()
    if has_row_metric := blocks.number < A.shape[0] or not is_matrix:
        scale_blocks(setup, saddle, blocks)
    if not is_on_host:
        _take_products(setup, saddle, has_row_metric)
    setup.complete(matrices)
    confirm()
    for name in ("value", "first", "least", "most") if joining else ():
        setup.controls["balance"][name] = rows.agreed(setup.controls["balance"][name].copy())
    return setup


def scale_blocks(setup: Setup, saddle: Saddle, blocks: Blocks) -> None:
    """The rows' metric becomes ‖A_i·M^(−1/2)‖² for each block."""
    A, metric = saddle.A, setup.of_columns(Scaling.METRIC)
    if isinstance(A, (Dense, Sparse)) and (metric != 1).any():
        scale = as_batch(metric**-0.5, saddle.batch, saddle.prototype)
        A = A.with_values(A.values * (scale[..., A.indices] if isinstance(A, Sparse) else scale.unsqueeze(-2)))
    setup.of_rows(Scaling.METRIC)[...] = by_item(block_steps(saddle._replace(A=A, blocks=blocks)), saddle.batch)
