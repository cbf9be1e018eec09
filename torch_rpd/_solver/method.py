"""The choice of the method and of where it runs."""

import enum

from .._cpu.factored.presolve import MOST_FACTOR_COST
from .._problem.options import Options
from .._problem.packed import Packed, pack_problem
from .._problem.problem import Saddle
from .._rules.setup import SLOW_BY_ROWS
from .._support.tensors import Start
from .._torch.backend import TorchBackend
from .backend import Backend
from .cpu import CpuBackend
from .polish import Polisher
from .run import Run


class Method(enum.Enum):
    ROWS = "RPD on single rows, by the CPU kernels"
    FACTORED = "Douglas-Rachford steps with a sparse factor, by the CPU kernels"
    TORCH = "RPD on the problem's blocks, or steps with a Gram matrix, in torch or Triton"


def choose_method(kernels: CpuBackend | None, may_factor: bool, prefers_factor: bool) -> Method:
    """`kernels` have the problem, if they can take it. Steps by rows may go over to factored ones later."""
    if kernels is None:
        return Method.TORCH
    if kernels.problem.quadratic is not None:
        # A Q that is too costly to factor is used by its gradient.
        return Method.FACTORED if kernels.presolve.analyse(MOST_FACTOR_COST) else Method.TORCH
    is_slow = prefers_factor or kernels.findings & SLOW_BY_ROWS
    return Method.FACTORED if may_factor and is_slow and kernels.presolve.is_cheap() else Method.ROWS


def begin_run(
    saddle: Saddle, packed: Packed | None, start: Start, options: Options, seed: int, is_dual: bool = False
) -> Run:
    """`packed` is given if the CPU kernels can take the problem. A fit's dual begins with steps by rows."""
    kernels = None if packed is None else CpuBackend(saddle, packed, options, seed)
    may_factor = packed is not None and packed.shift is None and not options.has_fixed_blocks
    method = choose_method(kernels, may_factor and not is_dual, options.prefers_factor)
    backend: Backend
    if kernels is None or method is Method.TORCH:
        in_torch = TorchBackend(saddle, start, options if kernels is None else options._replace(backend="torch"), seed)
        backend, controls, packed = in_torch, in_torch.controls, pack_problem(saddle)
    else:
        kernels.begin(start, method is Method.FACTORED, may_factor)
        backend, controls = kernels, kernels.controls
    run = Run(saddle, backend, controls)
    if packed is not None and packed.shift is None and options.polish is not False:
        run.polisher = Polisher(packed, backend, controls, options, method is Method.FACTORED)
    return run
