"""From a lowered problem to its outcome: by active sets or matrix products where they pay, else item by item."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._formulas.certificate import Certificate
from .._problem.host import belongs_on_host
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.problem import Saddle
from .._problem.solution import Outcome, Verdict
from .._support.accelerators import allowing_waits
from .._support.tensors import Start, flatten_batch, upload
from .batch import Attempt, attempt_batch
from .method import fewest_for_products, suits_active_set
from .settling import settle
from .small import attempt_small
from .stages import run_to_end

Outcomes = tuple[Outcome, Outcome]
_ON_CPU = contextlib.nullcontext()


def _uploaded(outcome: Outcome, device: torch.device) -> Outcome:
    verdict = Verdict._make([part if part is None else upload(part, device) for part in outcome.verdict])
    return outcome._replace(x=upload(outcome.x, device), y=upload(outcome.y, device), verdict=verdict)


def _both(outcomes: Outcomes, change: Callable[[Outcome], Outcome]) -> Outcomes:
    first = change(outcomes[0])
    return first, first if outcomes[1] is outcomes[0] else change(outcomes[1])


def _on_host(saddle: Saddle, packed: Packed, start: Start, options: Options, seed: int, watch: Any) -> Outcomes:
    packed, (x, y, has_nan) = packed.on_host(*(start or (None, None)), saddle.nan_items())
    own = packed.saddle()._replace(has_nan=() if has_nan is None else (("", has_nan),))
    outcomes = solve_lowered(own, packed, start and (x, y), options, seed, watch)
    return _both(outcomes, lambda outcome: _uploaded(outcome, saddle.device))


def _by_items(
    saddle: Saddle, packed: Packed | None, start: Start, options: Options, seed: int, watch: Any, is_watched: bool
) -> Outcomes:
    if packed is not None and not is_watched and not saddle.prototype.is_cpu and belongs_on_host(packed, options):
        return _on_host(saddle, packed, start, options, seed, watch)
    began = time.monotonic()
    outcome = run_to_end(saddle, packed, start, options, seed, watch, is_watched)
    return outcome, outcome if outcome.is_exact else settle(saddle, packed, outcome, options, seed, began)


def _completed(saddle: Saddle, attempt: Attempt, index: Tensor | None, rest: Outcome | None) -> Outcome:
    """The attempt's exact items, with `rest` for the others, which have this index."""
    (count, _), dtype, new = attempt.x.shape, saddle.dtype, attempt.x.new_zeros
    certificate = new(count, len(Certificate._fields)) if attempt.certificate is None else attempt.certificate
    epochs, is_exact = (upload(torch.from_numpy(v), saddle.device) for v in (attempt.epochs, attempt.is_exact))
    parts = [attempt.x.to(dtype), attempt.y.to(dtype), new(count, dtype=torch.int64), epochs.to(dtype)]
    parts += [certificate.to(dtype), is_exact]
    if index is not None and rest is not None:
        status, more, own, polished = rest.verdict
        others = *rest[:2], status, parts[3][index] + more, own, status < 0 if polished is None else polished
        parts = [whole.index_copy(0, index, part) for whole, part in zip(parts, others)]
    x, y, *verdict = [part.reshape(saddle.batch + part.shape[1:]) for part in parts]
    has_converged, is_all_exact = (True, True) if rest is None else (rest.has_converged, rest.is_exact)
    return Outcome(x, y, Verdict(*verdict), has_converged, attempt.solved, is_all_exact)


def _attempted(saddle: Saddle, packed: Packed, start: Start, options: Options, seed: int, fewest: int) -> Outcomes:
    """With `fewest` 0, by the active set kernel."""
    began, has_nan = time.monotonic(), saddle.nan_items()
    attempt = attempt_batch(packed, start, options, fewest) if fewest else attempt_small(packed, options)
    if isinstance(attempt, Outcome):
        return attempt, attempt
    options = options._replace(max_time=options.max_time - (time.monotonic() - began))
    if attempt is None:
        return _by_items(saddle, packed, start, options, seed, None, False)
    if has_nan is not None:
        attempt.is_exact[has_nan.numpy(force=True).reshape(-1)] = False
    if attempt.is_exact.all():
        outcome = _completed(saddle, attempt, None, None)
        return outcome, outcome
    index = upload(torch.from_numpy(np.flatnonzero(~attempt.is_exact)), saddle.device)
    rest = packed.flattened().of_items(index)
    masks = () if has_nan is None else (("", flatten_batch(has_nan, saddle.batch, 0).index_select(0, index)),)
    x, y = (v.index_select(0, index).to(saddle.dtype).nan_to_num(0.0, 0.0, 0.0) for v in attempt[:2])
    options = options._replace(max_epochs=options.max_epochs - attempt.epochs.max())
    if fewest:
        start, options = (x, y), options._replace(is_warm=True, is_hint=True)
    outcomes = _by_items(rest.saddle()._replace(has_nan=masks), rest, start, options, seed, None, False)
    return _both(outcomes, lambda outcome: _completed(saddle, attempt, index, outcome))


def solve_lowered(
    saddle: Saddle,
    packed: Packed | None,
    start: Start,
    options: Options,
    seed: int,
    watch: Any = None,
    is_watched: bool = False,
) -> Outcomes:
    """The outcome, and the one that `settle` makes of it. `watch` and `is_watched` are as for `run_to_end`."""
    with _ON_CPU if saddle.prototype.is_cpu else allowing_waits():
        if packed is not None and watch is None:
            if start is None and not saddle.has_nan and suits_active_set(packed, options):
                return _attempted(saddle, packed, start, options, seed, 0)
            if fewest := fewest_for_products(packed, options):
                return _attempted(saddle, packed, start, options, seed, fewest)
        return _by_items(saddle, packed, start, options, seed, watch, is_watched)
