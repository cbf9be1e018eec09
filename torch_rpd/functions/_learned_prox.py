"""A network in the place of a prox."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import check_count
from .._support.modes import is_forward_mode, is_transformed
from .._support.replayed import replayed
from .._support.tensors import Shape, count_items
from ._base import Function
from ._terms import Term
from ._terms.base import Outline

NO_OBJECTIVE = (
    "LearnedProx has no objective and no conjugate, so it cannot be f, and nothing can certify a solution with it. "
    'Give it as h to an RPDLayer with backward="unrolled", and train on a loss of x'
)
_CHANGED = (
    "LearnedProx's module gave another result when backward ran it again. Call backward before an optimizer's step or "
    "any other inplace operation on its parameters, and let it draw random numbers only from torch's own generator"
)


class LearnedProx(Function, nn.Module):
    """An h whose prox is a network: the primal step of an `RPDLayer` becomes x ← module(x − Aᵀy/η).

    `modules` is one module for all steps, or a list with one for each epoch. A module maps (N, *shape) to the same
    shape, where N counts the batch items and `shape` is by default (n,). This is an `nn.Module` that owns them.

    Backward runs each call again, so that only one call's activations are in memory at a time. Dropout then has the
    same masks, and BatchNorm updates its statistics once for each step. There is no objective: `gap` and `objective`
    are NaN, and `residual` is the relative change of (x, y) over the last epoch, which is 0 at a fixed point.
    """

    def __init__(self, modules: nn.Module | Sequence[nn.Module], shape: int | Sequence[int] | None = None) -> None:
        nn.Module.__init__(self)
        self.is_shared = not isinstance(modules, (Sequence, nn.ModuleList))
        given: list[Any] = list(modules) if isinstance(modules, (Sequence, nn.ModuleList)) else [modules]
        if not given or not all([isinstance(module, nn.Module) for module in given]):
            raise TypeError(
                f"LearnedProx's modules must be an nn.Module, or a list with one for each epoch, got {modules!r}; "
                "wrap a function in a module's forward"
            )
        self.networks = nn.ModuleList(given)
        lengths = shape if shape is None or isinstance(shape, Sequence) else [shape]
        self.shape = None if lengths is None else tuple([check_count("LearnedProx's shape", k) for k in lengths])

    def value(self, v: Tensor) -> Tensor:
        """NaN, of shape (...)."""
        return v.new_full(v.shape[:-1], math.nan)

    def prox(self, v: Tensor, step: Any) -> Tensor:
        """The last module at v (..., n). It does not depend on `step`."""
        self._batch(v.shape[-1], v)
        return _mapped(self.networks[-1], v, self.shape)

    def _size(self) -> int | None:
        return None if self.shape is None else count_items(self.shape)

    def _batch(self, size: int, prototype: Tensor) -> Shape:
        if self._size() not in (None, size):
            raise ValueError(
                f"LearnedProx's shape {self.shape} has {self._size()} entries, but x has {size}; "
                "give the shape of one item, without the batch"
            )
        return ()

    def _lower(self, size: int, prototype: Tensor) -> Term:
        return LearnedTerm(self, size)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


def _mapped(module: nn.Module, v: Tensor, shape: Shape | None, tensors: dict[str, Tensor] | None = None) -> Tensor:
    """The module at v (..., n), in its own dtype, and with `tensors` in place of its own."""
    dtypes = [w.dtype for w in (module.parameters() if tensors is None else tensors.values()) if w.is_floating_point()]
    # A copy, since the module may work in place.
    given = v.reshape(count_items(v.shape[:-1]), *shape or v.shape[-1:]).to([*dtypes, v.dtype][0], copy=True)
    found = module(given) if tensors is None else torch.func.functional_call(module, tensors, given)
    if not isinstance(found, Tensor) or found.shape != given.shape:
        got = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise ValueError(
            f"LearnedProx's module must return a tensor of its input's shape {tuple(given.shape)}, got {got}; "
            "pad its convolutions, and end it with as many channels as it takes"
        )
    return found.to(v.dtype).reshape(v.shape)


def _generators(device: torch.device) -> list[tuple[Any, tuple]]:
    """The modules of torch with the random state of the CPU and of `device`, and the arguments that name it."""
    return [(torch, ())] + ([] if device.type in ("cpu", "meta") else [(torch.get_device_module(device), (device,))])


class _Moment:
    """All that a module's next call depends on: its tensors, its modes, and the random state."""

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self.module, self.device, self.parameters = module, device, dict[str, Tensor](module.named_parameters())
        self.modes = [(part, part.training) for part in module.modules()]
        is_training = any([mode for _, mode in self.modes])
        self.buffers = {name: v.clone() if is_training else v for name, v in module.named_buffers()}
        self.random = [(owner, where, owner.get_rng_state(*where)) for owner, where in _generators(device)]

    def restore(self) -> None:
        for part, mode in self.modes:
            part.training = mode
        for owner, where, state in self.random:
            owner.set_rng_state(state, *where)

    def mapped(self, v: Tensor, shape: Shape | None) -> Tensor:
        """The call as it would have been then. It leaves no trace."""
        now = _Moment(self.module, self.device)
        try:
            self.restore()
            return _mapped(self.module, v, shape, self.parameters | {k: w.clone() for k, w in self.buffers.items()})
        finally:
            now.restore()


def _can_repeat(module: nn.Module) -> bool:
    """Whether a call can be made again by hooks of autograd, with other tensors in place of the module's."""
    if torch.compiler.is_compiling() or is_transformed() or is_forward_mode():
        return False
    is_lazy = any([nn.parameter.is_lazy(v) for v in (*module.parameters(), *module.buffers())])
    return not is_lazy and not isinstance(module, (torch.jit.ScriptModule, nn.DataParallel))


class LearnedTerm(Term):
    """Only a call inside `stepping` is a step. Any other, as for a schedule's features, leaves the module as it is."""

    def __init__(self, function: LearnedProx, size: int) -> None:
        self.function, self.group, self.index, self.is_stepping = function, max(size, 1), 0, False

    @contextlib.contextmanager
    def stepping(self, epoch: int) -> Iterator[None]:
        self.index, self.is_stepping = 0 if self.function.is_shared else epoch, True
        try:
            yield
        finally:
            self.is_stepping = False

    def _prox(self, v: Tensor) -> Tensor:
        module, shape = self.function.networks[self.index], self.function.shape
        if (self.is_stepping and not torch.is_grad_enabled()) or not _can_repeat(module):
            return _mapped(module, v, shape)
        again = functools.partial(_Moment(module, v.device).mapped, v, shape)
        if not self.is_stepping:
            return again()
        held = [v, *module.parameters()]
        return replayed(lambda: _mapped(module, v, shape), again, lambda found: [found], held, _CHANGED)[0]

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self._prox(r / t)

    def step(self, v: Tensor, gradient: Tensor, t: Tensor) -> Tensor:
        return self._prox(v - gradient / t)

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        return v, self.function.value(v)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        raise ValueError(NO_OBJECTIVE)

    def outline(self) -> Outline:
        return Outline(curvature=1.0)

    def narrow(self, start: int, stop: int) -> Term:
        return self

    def tensors(self) -> list[Tensor]:
        return list(self.function.parameters())


def learned_terms(term: Term, size: int) -> list[LearnedTerm]:
    """Those in the term, alone, in a sum or beside others."""
    found = []
    for part, _, _ in term.parts(size):
        if isinstance(part, LearnedTerm):
            found.append(part)
        elif isinstance(inner := getattr(part, "inner", None), Term):
            found += learned_terms(inner, size)
    return found
