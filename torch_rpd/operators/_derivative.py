"""The derivative of a linear map is the map itself, so autograd needs its two products and no graph of either."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._support.modes import full_precision, is_forward_mode, is_transformed
from .._support.tensors import Value
from ._probes import Product


def has_derivative(v: Tensor) -> bool:
    """Whether autograd follows v, in reverse or in forward mode."""
    return (v.requires_grad and torch.is_grad_enabled()) or (is_forward_mode() and unpack_dual(v).tangent is not None)


def are_constant(*values: Value) -> bool:
    """Whether nothing traces or differentiates these, so that operations may work in place and ignore ties."""
    if torch.compiler.is_compiling() or is_transformed():
        return False
    return not any([isinstance(value, Tensor) and has_derivative(value) for value in values])


class _Linear(torch.autograd.Function):
    """`image`, the product with a constant copy of v, as a function of v too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(image: Tensor, v: Tensor, product: Product, transposed: Product) -> Tensor:
        return image.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.product, ctx.transposed = inputs[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:  # type: ignore[override]
        if ctx.needs_input_grad[0] and torch.is_grad_enabled():
            raise RuntimeError(
                "second derivatives cannot reach the tensors of an operator whose products leave autograd; "
                "make the part that holds them an operator of its own, and compose the two with @"
            )
        with full_precision(grad.device):
            return grad if ctx.needs_input_grad[0] else None, ctx.transposed(grad.contiguous()), None, None

    @staticmethod
    def jvp(ctx: Any, of_image: Tensor, of_v: Tensor, *_: Any) -> Tensor:
        return of_image + ctx.product(of_v)


def by_adjoint(v: Tensor, product: Product, transposed: Product) -> Tensor:
    """product(v), differentiated by `transposed`. Both are called on constants alone."""
    if not has_derivative(v):
        return product(v)
    return _Linear.apply(
        product(v.detach()),
        v,
        lambda u: by_adjoint(u, product, transposed),
        lambda u: by_adjoint(u, transposed, product),
    )


def by_autograd(v: Tensor, product: Product, transposed: Product) -> Tensor:
    """product(v) with its own graph, unless it turns out to have none."""
    image = product(v)
    return by_adjoint(v, product, transposed) if has_derivative(v) and not has_derivative(image) else image


def traced_transpose(product: Product, v: Tensor, weights: Tensor) -> Tensor | None:
    """What autograd takes for the transposed product with `weights`, or None if it cannot follow v."""
    v = v.detach().requires_grad_()
    try:
        total = (product(v) * weights).sum()
        return torch.autograd.grad(total, v, retain_graph=True)[0]
    except RuntimeError:  # from Tensor.numpy(), or for want of a graph
        return None


def own_leaves(*results: Tensor) -> list[Tensor]:
    """The tensors to which a backward pass from these would add a gradient."""
    waiting: list[Any] = [result.grad_fn for result in results]
    seen, leaves = set(), []
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            leaves += [node.variable] if hasattr(node, "variable") else []
    return leaves
