"""A stand-in for a GPU. Its tensors carry CPU values and refuse to mix with the host's, and it counts what decides the
time on a real one: operations, and waits for the device. It says nothing else about speed.

    with StandIn() as device:
        layer(device.put(c), device.put(G), device.put(h))
    device.operations, device.syncs

Importing this registers a device with torch for good, so the tests that use it run in a process of their own.
"""

import collections
import contextlib
import traceback
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

from torch_rpd import _kernels
from torch_rpd._kernels import verified

backend_registration._setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16]
DEVICE, aten = torch.device("standin", 0), torch.ops.aten
# These launch nothing; these wait for the device; and these wait if an index is a mask or on the host.
FREE = {aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided, aten.new_empty_strided, aten._unsafe_view}
WAITING = {
    *(aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.nonzero, aten.equal, aten.masked_select),
    *(aten.bincount, aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd),
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnDevice(torch.Tensor):
    """`host` has the values."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = property(lambda _: StandIn.active.has_float64)
    is_mps = property(lambda _: not StandIn.active.has_float64)

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not StandIn.active.has_float64:
            raise TypeError("this device has no float64")
        host = host if host.layout == torch.strided else host.to_dense()  # as cvxpylayers' own matrices
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, **layout, dtype=host.dtype, device=DEVICE)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return StandIn.active.run(operation, arguments, options or {})

    def tolist(self):
        StandIn.active.wait()
        return self.host.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on a device cannot be viewed by NumPy")
        StandIn.active.wait()
        return self.host.detach().numpy().copy()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(DEVICE)

    def __format__(self, specification):
        StandIn.active.wait()
        return format(self.host, specification)

    def __repr__(self):
        return f"OnDevice({self.host})"


def _on_host(tree):
    return tree_map(lambda leaf: leaf.host if isinstance(leaf, OnDevice) else leaf, tree)


def _on_device(tree):
    return tree_map(lambda leaf: OnDevice(leaf) if isinstance(leaf, torch.Tensor) else leaf, tree)


def _as_tf32(matrix):
    return ((matrix.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class _OneLaunch:
    """In place of Triton: a run of steps counts as one operation, and has the values of the torch back end."""

    def __init__(self, device):
        self.device = device

    def __getattr__(self, name):
        def launch(program, layout, *others):
            self.device.operations += 1
            with _disable_current_modes():
                layout = layout._replace(indices=_on_host(layout.indices), metric=_on_host(layout.metric))
                return _on_device(getattr(_kernels.load("torch"), name)(_on_host(program), layout, *_on_host(others)))

        return launch


class StandIn(TorchDispatchMode):
    """Without `has_float64` it is like Apple's MPS. If `is_traced`, `places` counts by function of the package."""

    active = None

    def __init__(self, has_float64=True, is_traced=False):
        super().__init__()
        self.has_float64, self.is_traced, self.patches = has_float64, is_traced, contextlib.ExitStack()
        self.reset()

    def reset(self):
        self.operations, self.syncs, self.places = 0, 0, collections.Counter()

    def put(self, tensor, grad=False):
        return OnDevice(tensor.detach().clone()).requires_grad_(grad)

    def __enter__(self):
        StandIn.active = self
        self.patches.enter_context(mock.patch.object(verified, "_backend", lambda *_: _OneLaunch(self)))
        self.patches.enter_context(mock.patch.object(_kernels, "_HAS_TRITON", True))
        self.patches.enter_context(torch.autograd.set_multithreading_enabled(False))
        for name in ("tensor", "as_tensor"):
            self.patches.enter_context(mock.patch.object(torch, name, self._by_way_of_the_host(getattr(torch, name))))
        return super().__enter__()

    def __exit__(self, *error):
        self.patches.close()
        return super().__exit__(*error)

    @staticmethod
    def _by_way_of_the_host(make):
        def made(data, *arguments, device=None, **options):
            if device is not None and torch.device(device).type == DEVICE.type:
                return make(data, *arguments, **options).to(DEVICE)
            return make(data, *arguments, device=device, **options)

        return made

    def _note(self, kind):
        if self.is_traced:
            frames = [frame for frame in traceback.extract_stack() if "/torch_rpd/" in frame.filename]
            self.places[kind, tuple(frame.name for frame in frames)] += 1

    def wait(self):
        self.syncs += 1
        self._note("sync")

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return self.run(operation, arguments, options or {})

    def _check(self, operation, arguments, options, host, is_there, goes_there):
        """Refuse what CUDA refuses, and count the waits."""
        family = operation.overloadpacket
        if family in (aten.frexp, aten._linalg_eigh) and not self.has_float64:
            raise NotImplementedError(f"{operation} is missing on Apple's MPS")
        if family is aten._to_copy:
            leaves = is_there and "device" in options and not goes_there
            if leaves or (not is_there and not options.get("non_blocking")):
                self.wait()
        elif family is aten.copy_:
            if host and host[0].dim():
                self.wait()
        elif family in INDEXING:
            if not isinstance(arguments[0], OnDevice):
                raise RuntimeError("a tensor on the host is indexed by one on the device")
            if any(i is not None and (i.dtype == torch.bool or not isinstance(i, OnDevice)) for i in arguments[1]):
                self.wait()
        elif host and is_there:
            takes_numbers = torch.Tag.pointwise in operation.tags or family in (aten.fill_, aten.masked_fill_)
            if any(tensor.dim() for tensor in host) or not takes_numbers or family in (aten.clamp, aten.lerp):
                raise RuntimeError(f"{operation} mixes devices")

    def run(self, operation, arguments, options):
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        host, target = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)], options.get("device")
        is_there, goes_there = len(host) < len(tensors), target is not None and torch.device(target).type == DEVICE.type
        if not is_there and not goes_there:
            return operation(*arguments, **options)
        self._check(operation, arguments, options, host, is_there, goes_there)
        if operation.overloadpacket in WAITING:
            self.wait()
        elif not operation.is_view and operation.overloadpacket not in FREE:
            self.operations += 1
            self._note("operation")

        plain, plain_options = _on_host((arguments, options | ({} if target is None else {"device": "cpu"})))
        is_product = operation.overloadpacket in (aten.mm, aten.bmm) and plain[0].dtype == torch.float32
        if is_product and torch.backends.cuda.matmul.fp32_precision == "tf32":
            plain = [_as_tf32(matrix) for matrix in plain] if min(plain[0].shape[-2], plain[1].shape[-1]) > 1 else plain
        result = operation(*plain, **plain_options)
        if target is not None and not goes_there:
            return result
        if torch.Tag.inplace_view in operation.tags and operation is not aten.detach_.default:
            with _disable_current_modes():
                return return_and_correct_aliasing(operation, arguments, options, arguments[0])
        return (
            arguments[0]
            if operation._schema.name.endswith("_") and operation._schema.is_mutable
            else _on_device(result)
        )
