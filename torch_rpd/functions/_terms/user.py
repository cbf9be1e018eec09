"""A user's function, known only by its value and its prox."""

import gc
import warnings
import weakref
from typing import Protocol

import torch
from torch import Tensor

from ..._support.tensors import divide, norm
from .base import Outline, Term, dual_value_by_prox


class Proximable(Protocol):
    separable: bool

    def value(self, v: Tensor) -> Tensor: ...

    def prox(self, v: Tensor, step: Tensor) -> Tensor: ...


def tensors_in(owner: object) -> list[Tensor]:
    """The tensors that an object holds as attributes, directly, in a list or in a module."""
    found: list[Tensor] = []
    for attribute in [owner, *vars(owner).values()]:
        for item in attribute if isinstance(attribute, (list, tuple)) else [attribute]:
            if isinstance(item, Tensor):
                found.append(item)
            elif isinstance(item, torch.nn.Module):
                found += [*item.parameters(), *item.buffers()]
    return found


# The modules of users' functions that have been looked for.
_LOOKED_FOR: weakref.WeakSet[torch.nn.Module] = weakref.WeakSet()


def _known_parameters(own: list[torch.nn.Module]) -> set[int]:
    """The ids of those that an optimizer has, or a module outside `own`. A module does not know its parents."""
    inside, known = {id(part) for module in own for part in module.modules()}, set[int]()
    for other in gc.get_objects():
        # isinstance would wake lazy proxies, and an object may not be fully built yet.
        if issubclass(type(other), torch.optim.Optimizer):
            known.update(id(v) for group in vars(other).get("param_groups", ()) for v in group["params"])
        elif issubclass(type(other), torch.nn.Module) and id(other) not in inside and "_modules" in vars(other):
            known.update(map(id, other.parameters()))
    return known


def _warn_of_hidden_parameters(function: object) -> None:
    """Once for each module that the function holds, since the search visits every object."""
    held: list[object] = []
    for name, value in vars(function).items():
        if name != "_modules":
            held += (
                value.values() if isinstance(value, dict) else value if isinstance(value, (list, tuple)) else [value]
            )
    modules = [module for module in held if isinstance(module, torch.nn.Module) and module not in _LOOKED_FOR]
    trained = {id(v) for module in modules for v in module.parameters() if v.requires_grad}
    if not trained:
        return
    _LOOKED_FOR.update(modules)
    if trained - _known_parameters(modules):
        name = type(function).__name__
        warnings.warn(
            f"{name} holds an nn.Module whose parameters belong to no model and no optimizer, so they are "
            f"never trained or saved. Use functions.LearnedProx(module), or declare class {name}(Function, "
            "nn.Module) with its modules as attributes or in an nn.ModuleList, and make it an attribute of your model",
            stacklevel=2,
        )


class UserTerm(Term):
    """`function` on `size` entries. If it is separable, this term may stand for the entries start..stop alone."""

    def __init__(self, function: Proximable, size: int, start: int = 0, stop: int | None = None) -> None:
        self.function, self.size, self.start, self.stop = function, size, start, size if stop is None else stop
        self.group = 1 if function.separable else max(size, 1)
        if stop is None and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            _warn_of_hidden_parameters(function)

    def _prox(self, v: Tensor, step: Tensor) -> Tensor:
        if not self.function.separable:
            step = step[..., :1] if step.dim() else step
        if self.stop - self.start == self.size:
            return self.function.prox(v, step)
        margins = (self.start, self.size - self.stop)
        step = torch.nn.functional.pad(step.expand(*step.shape[:-1], v.shape[-1]), margins, value=1.0)
        return self.function.prox(torch.nn.functional.pad(v, margins), step)[..., self.start : self.stop]

    def resolve(self, r: Tensor, t: Tensor) -> Tensor:
        return self._prox(r / t, 1 / t)

    def value(self, v: Tensor) -> Tensor:
        if self.stop - self.start != self.size:
            raise ValueError("a user's function cannot be added to a Concat; add it to each part instead")
        return self.function.value(v)

    def dual_value(self, slope: Tensor) -> Tensor:
        return dual_value_by_prox(self, slope)

    def _on_graph(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """A point and an exact subgradient there, near (v, slope): the prox yields such a pair."""
        step = divide(norm(v), norm(slope), 1.0).detach().unsqueeze(-1)
        step = torch.where(step > 0, step, 1.0).clamp(1e-12, 1e12)
        point = self._prox(v + step * slope, step)
        return point, slope + (v - point) / step

    def nearest(self, v: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        inside = self.value(v.detach()).isfinite().unsqueeze(-1)
        v = torch.where(inside, v, self._on_graph(v, slope)[0])
        return v, self.value(v)

    def nearest_dual(self, slope: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        point, slope = self._on_graph(v, slope)
        return slope, (slope * point).sum(-1) - self.value(point)

    def outline(self) -> Outline:
        return Outline(curvature=1.0)

    def narrow(self, start: int, stop: int) -> Term:
        return UserTerm(self.function, self.size, self.start + start, self.start + stop)

    def tensors(self) -> list[Tensor]:
        return tensors_in(self.function)
