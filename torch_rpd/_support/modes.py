"""Contexts that step out of torch's global modes, and back."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch

from . import internals

Result = TypeVar("Result")


class _ExactProducts:
    """Keeps float32 products of matrices from being rounded to TF32 or bfloat16.

    torch's setting is the whole process's, so the first thread to come changes it, and the last to leave restores it.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.level, self.own = threading.Lock(), 0, "highest", list[str]()
        self.backends = internals.MATMUL_BACKENDS

    @contextlib.contextmanager
    def __call__(self, inner: contextlib.AbstractContextManager[Any]) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.own = [backend.fp32_precision for backend in self.backends]
                try:
                    self.level = torch.get_float32_matmul_precision()
                except RuntimeError:  # it was set for one backend only, and the old setting is still at its default
                    self.level = "highest"
                torch.set_float32_matmul_precision("highest")
            self.users += 1
        try:
            with inner:
                yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    torch.set_float32_matmul_precision(self.level)
                    for backend, precision in zip(self.backends, self.own):
                        backend.fp32_precision = precision


_exact_products, _CPU = _ExactProducts(), torch.device("cpu")
_AS_IT_IS: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch off autocast and TF32, which are too coarse for the iteration and its certificate."""
    is_compiling, inner = torch.compiler.is_compiling(), _AS_IT_IS
    # torch's test for any autocast overlooks some devices.
    is_suspect = is_compiling or device != _CPU or internals.has_autocast()
    if is_suspect and device.type != "meta" and torch.is_autocast_enabled(device.type):
        inner = torch.autocast(device.type, enabled=False)
    is_coarse = not is_compiling and (_exact_products.users or internals.has_coarse_products())
    return _exact_products(inner) if is_coarse else inner


def outside_the_graph(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call eagerly, also under torch.compile. As a decorator, torch.compiler.disable would import the compiler."""
    return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments)


def is_untraceable() -> bool:
    """Whether this is being traced by a torch.compile that is too old for it."""
    return not internals.IS_RECENT and torch.compiler.is_compiling()


def eagerly(call: Callable[[], Result]) -> Result:
    """For a call that `is_untraceable`."""

    def announced() -> Result:
        warnings.warn(
            "torch.compile needs torch 2.13 or later to trace torch_rpd; this call runs eagerly", stacklevel=2
        )
        return call()

    return outside_the_graph(announced)


def is_transformed() -> bool:
    """Whether this runs eagerly under torch.func."""
    return not torch.compiler.is_compiling() and internals.has_active_transforms()


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents, as under torch.func.jvp."""
    return internals.forward_level() >= 0


def plain_tensors() -> contextlib.AbstractContextManager[Any]:
    """Make and read ordinary tensors even under torch.func or a fake mode, as the block order needs."""
    if is_transformed() or (not torch.compiler.is_compiling() and internals.count_dispatch_modes()):
        return internals.without_modes()
    return contextlib.nullcontext()


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Let autograd record, also inside a custom op, where the dispatcher has switched it off."""
    with internals.with_autograd_dispatch(), torch.enable_grad():
        yield
