"""Every use of torch's private API, and what differs between its versions. Check this file on each new torch."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor, is_fake
from torch.utils._python_dispatch import _disable_current_modes

__all__ = ["FakeTensor", "is_fake"]

# torch.compile can trace this package, and torch.func can read a sparse tensor, in this version. They cannot in 2.6.
IS_RECENT = tuple([int(part) for part in torch.__version__.split(".")[:2]]) >= (2, 13)
# The back ends that have a precision of their own for float32 products. An older torch has one setting for all.
MATMUL_BACKENDS: tuple[Any, ...] = ()
if hasattr(torch.backends.mkldnn, "matmul"):
    MATMUL_BACKENDS = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


has_active_transforms = torch._C._are_functorch_transforms_active


def has_coarse_products() -> bool:
    """Whether float32 products of matrices may be rounded to TF32 or bfloat16."""
    if not MATMUL_BACKENDS:
        return torch.get_float32_matmul_precision() != "highest"
    precision, exact = torch._C._get_fp32_precision_getter, ("none", "ieee")
    return precision("cuda", "matmul") not in exact or precision("mkldnn", "matmul") not in exact


def plain_apply(function: type[torch.autograd.Function]) -> Any:
    """Its `apply` without the Python wrapper, which serves torch.func."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


count_dispatch_modes = torch._C._len_torch_dispatch_stack
has_autocast = torch._C._is_any_autocast_enabled


def forward_level() -> int:
    """Of forward-mode differentiation, or −1."""
    return torch.autograd.forward_ad._current_level


def is_legacy_batched(tensor: Tensor) -> bool:
    """As under `autograd.grad(is_grads_batched=True)`."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def version_of(tensor: Tensor) -> int:
    """The count of its changes in place."""
    return tensor._version


def stored_indices(coordinates: Tensor) -> Tensor:
    """Of a COO tensor. Coalescing it first would trust them."""
    return coordinates._indices()


def assert_in_graph(condition: Tensor, message: str) -> None:
    torch._assert_async(condition, message)


def unwrapped(tensor: Tensor) -> Tensor:
    """What a tensor of torch.func holds, with the dimensions of its vmaps."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def forbids_graph_breaks() -> bool:
    """While torch.compile traces."""
    from torch._dynamo.symbolic_convert import InstructionTranslator  # it imports the compiler

    return InstructionTranslator.current_tx().one_graph


@contextlib.contextmanager
def without_modes() -> Iterator[None]:
    """Outside torch.func and every dispatch mode."""
    vmap_mode = torch._C._dispatch_key_parse("FuncTorchVmapMode")
    with torch._C._DisableFuncTorch(), _disable_current_modes(), torch._C._SetExcludeDispatchKeyGuard(vmap_mode, True):
        yield


def with_autograd_dispatch() -> Any:
    """Inside a custom op, the dispatcher has switched autograd off."""
    return torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.AutogradFunctionality, False)  # type: ignore[attr-defined]
