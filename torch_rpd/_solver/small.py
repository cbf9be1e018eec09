"""Small dense quadratic programs by the active set kernel, which ends before the general set-up would."""

import numpy as np
from torch import from_numpy

from .._cpu.active_set import Results, solve_small
from .._formulas.certificate import Certificate
from .._implicit.small import SmallSolution, over_items, small_problems
from .._problem.options import Options
from .._problem.packed import Packed
from .._problem.solution import Outcome, Verdict
from .._support.tensors import EPS
from .batch import Attempt


def attempt_small(packed: Packed, options: Options) -> Outcome | Attempt:
    """The outcome if all items are exact."""
    problems, (m, n), batch, eps = small_problems(packed), packed.A.shape, packed.batch, EPS[packed.A.values.dtype]
    count = len(problems.rows)
    x, y, fields = np.zeros((count, n)), np.zeros((count, m)), np.zeros((count, len(Certificate._fields)))
    epochs, is_exact = np.zeros(count), np.zeros(count, bool)
    has_failed = over_items(solve_small, problems, Results(x, y, fields, epochs, is_exact), options.tol, eps)
    solution = SmallSolution(problems, x, y, is_exact) if options.wants_gradient else None
    if has_failed:
        return Attempt(from_numpy(x), from_numpy(y), epochs, is_exact, from_numpy(fields), solution)
    arrays = [x.reshape(*batch, n), y.reshape(*batch, m), epochs.reshape(batch), fields.reshape(*batch, -1)]
    found = [from_numpy(v if eps < 1e-10 else v.astype(np.float32)) for v in arrays]
    status, polished = from_numpy(np.zeros(batch, np.int64)), from_numpy(is_exact.reshape(batch).copy())
    return Outcome(found[0], found[1], Verdict(status, found[2], found[3], polished), True, solution, True)
