"""Contexts that step out of torch's global modes, and back."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch.utils._python_dispatch import _disable_current_modes

Result = TypeVar("Result")


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off: half precision is too coarse for the iteration."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def outside_the_graph(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call eagerly, also under torch.compile. As a decorator, torch.compiler.disable would import the compiler."""
    return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments)


def is_transformed() -> bool:
    """Whether this runs eagerly under torch.func."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents, as under torch.func.jvp."""
    return torch.autograd.forward_ad._current_level >= 0


@contextlib.contextmanager
def _unwrapped() -> Iterator[None]:
    vmap_mode = torch._C._dispatch_key_parse("FuncTorchVmapMode")
    with torch._C._DisableFuncTorch(), _disable_current_modes(), torch._C._SetExcludeDispatchKeyGuard(vmap_mode, True):
        yield


def plain_tensors() -> contextlib.AbstractContextManager[Any]:
    """Make and read ordinary tensors even under torch.func or a fake mode, as the block order needs."""
    if is_transformed() or (not torch.compiler.is_compiling() and torch._C._len_torch_dispatch_stack()):
        return _unwrapped()
    return contextlib.nullcontext()


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Let autograd record, also inside a custom op, where the dispatcher has switched it off."""
    key = torch._C.DispatchKey.AutogradFunctionality  # type: ignore[attr-defined]
    with torch._C._SetExcludeDispatchKeyGuard(key, False), torch.enable_grad():
        yield
