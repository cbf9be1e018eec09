"""The processes of one solve, and all that passes between them.

Every exchange opens with a header of one fixed size. A process that has failed can therefore answer whichever exchange
the others have reached, and tell them why.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._problem.measure import Reductions

# A header is a tag and this many numbers. The tag of a working process says what it is about to exchange.
_NUMBERS = 7
_FAILED = -1
_MESSAGE_BYTES = 2000
# Another process's error keeps its type if it is one of these, and is otherwise a RuntimeError.
_KINDS = (RuntimeError, ValueError, TypeError, OSError, MemoryError)
# A wait for a GPU's all-reduce polls without sleeping for this long, and gives up at this share of NCCL's timeout.
_SPIN_SECONDS, _BEFORE_WATCHDOG = 0.01, 0.9


def _device_kinds(group: Any) -> set[str]:
    """The kinds of device whose tensors the group is to sum. One of "cpu:gloo,cuda:nccl" has the name of NCCL alone."""
    if group is None:
        return {"cpu"}
    name, kinds = group.name().lower(), {device.type for device in getattr(group, "_device_types", ())}
    if hasattr(group, "_get_backend") and "cuda" in kinds:
        name = group._get_backend(torch.device("cuda")).name().lower()
    return (kinds & {"cpu"}) | {"cuda"} if name == "nccl" else {"cpu"}


def _own_gpu(group: Any) -> torch.device:
    """For a process that has no problem on a GPU, and must still reach the others. NCCL needs a GPU for each."""
    if (bound := getattr(group, "bound_device_id", None)) is not None:
        return bound
    # Without torch.cuda.set_device, the current device is 0 in every process.
    local = int(os.environ.get("LOCAL_RANK", "0")) % max(torch.cuda.device_count(), 1)
    return torch.device("cuda", torch.cuda.current_device() or local)


def _watchdog_seconds(group: Any) -> float:
    backend = group._get_backend(torch.device("cuda")) if hasattr(group, "_get_backend") else group
    return backend.options._timeout.total_seconds()


class Team:
    """Without a process group it is one process alone. `bytes_reduced` counts this process's part of each sum."""

    def __init__(self, group: Any, timeout: float) -> None:
        if group is None and dist.is_available() and dist.is_initialized():
            group = dist.group.WORLD
        if group is not None and not hasattr(group, "allreduce"):
            raise TypeError(f"group must be a torch.distributed process group that has this process, got {group!r}")
        self.group, self.timeout = group, timeout
        self.rank: int = 0 if group is None else group.rank()
        self.size: int = 1 if group is None else group.size()
        self.kinds = _device_kinds(group)
        self.gpu: torch.device | None = None
        self.bytes_reduced, self.has_ended = 0, False

    def work_on(self, device: torch.device) -> None:
        """Before the first exchange, if the process gets as far as having a problem."""
        self.gpu = device if device.type == "cuda" else None

    def _carrier(self, device: torch.device) -> torch.device:
        """Where the group sums a tensor. Processes that agree on the problem's kind of device choose alike."""
        if "cuda" not in self.kinds or (device.type != "cuda" and "cpu" in self.kinds):
            return torch.device("cpu")
        self.gpu = self.gpu or _own_gpu(self.group)
        return self.gpu

    def _wait(self, work: Any, device: torch.device) -> None:
        if device.type == "cpu":
            work.wait(timedelta(seconds=self.timeout))
            return
        # NCCL's wait with a timeout sleeps for a millisecond at a time, and its watchdog ends the whole process at the
        # group's own timeout.
        self.timeout, began = min(self.timeout, _BEFORE_WATCHDOG * _watchdog_seconds(self.group)), time.monotonic()
        while not work.is_completed():
            if (waited := time.monotonic() - began) > self.timeout:
                raise RuntimeError("the all-reduce timed out")
            time.sleep(waited / 100 if waited > _SPIN_SECONDS else 0)
        work.wait()

    def _all_reduce(self, part: Tensor) -> Tensor:
        if self.size == 1:
            return part
        total = part.to(self._carrier(part.device), memory_format=torch.contiguous_format, copy=True)
        options = dist.AllreduceOptions()
        options.timeout = timedelta(seconds=self.timeout)
        try:
            self._wait(self.group.allreduce([total], options), total.device)
        except RuntimeError as error:
            self.has_ended = True
            raise ConnectionError(
                f"rank {self.rank} lost a peer, which has died or did not answer within timeout={self.timeout:g} s. "
                "Restart the job, with checkpoint= to resume it, and raise timeout if the peer was only slow"
            ) from error
        self.bytes_reduced += total.numel() * total.element_size()
        return total.to(part.device)

    def _table(self, row: Sequence[float], width: int, dtype: torch.dtype) -> Tensor:
        """Each process's row, padded with zeros: (processes, width), on the host."""
        table = torch.zeros(self.size, width, dtype=dtype, device="cpu")
        table[self.rank, : len(row)] = torch.tensor(row, dtype=dtype, device="cpu")
        return self._all_reduce(table)

    def _header(self, tag: int, numbers: Sequence[float] = ()) -> Tensor:
        table = self._table([tag, *numbers], 1 + _NUMBERS, torch.float64)
        tags = table[:, 0].tolist()
        if _FAILED in tags and tag != _FAILED:
            self.has_ended, culprit = True, tags.index(_FAILED)
            message = bytes(self._table((), _MESSAGE_BYTES, torch.uint8)[culprit].tolist())
            text = message.rstrip(b"\0").decode(errors="ignore")
            raise _KINDS[int(table[culprit, 1])](f"rank {culprit} failed with {text}")
        if len(set(tags)) > 1 and tag != _FAILED:
            self.has_ended = True
            raise RuntimeError("the ranks are out of step; call solve on all of them, with h written the same way")
        return table[:, 1 : 1 + len(numbers)]

    def gather(self, *numbers: float) -> Tensor:
        """Every process's numbers: (processes, numbers), in float64 on the host."""
        return self._header(2 * len(numbers), numbers)

    def add(self, part: Tensor) -> Tensor:
        """The sum over the processes."""
        if self.size > 1:
            self._header(2 * part.numel() + 1)
        return self._all_reduce(part)

    def take(self, v: Tensor, rank: int = 0) -> Tensor:
        """The v of that rank."""
        return self.add(v if self.rank == rank else torch.zeros_like(v))

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """An error inside, on any process, is raised on all."""
        try:
            yield
            self.gather()
        except Exception as error:
            if not self.has_ended:
                kinds = [index for index, kind in enumerate(_KINDS) if isinstance(error, kind)]
                message = f"{type(error).__name__}: {error}".encode(errors="replace")[:_MESSAGE_BYTES]
                with contextlib.suppress(ConnectionError):  # the first error is the one to report
                    self._header(_FAILED, kinds[:1])
                    self._table(list(message), _MESSAGE_BYTES, torch.uint8)
            raise


class SpreadRows(Reductions):
    """The rows of all processes, `number` in all."""

    def __init__(self, team: Team, number: int) -> None:
        self.team, self.number = team, number

    def _reduced(self, parts: Sequence[Any], reduce: Callable[[Tensor], Tensor]) -> list[Any]:
        """In one exchange. Each result has the type of its part."""
        wide = [torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in parts]
        whole = reduce(torch.cat([part.flatten() for part in wide])).split([part.numel() for part in wide])
        shaped = [total.reshape(part.shape) for total, part in zip(whole, wide)]
        return [total.to(part) if isinstance(part, Tensor) else total.numpy()[()] for total, part in zip(shaped, parts)]

    def totals(self, *parts: Any) -> Sequence[Any]:
        def add(v: Tensor) -> Tensor:
            return self.team.gather(*v.tolist()).sum(0) if len(v) <= _NUMBERS else self.team.add(v)

        return self._reduced(parts, add)

    def maxima(self, *parts: Any) -> Sequence[Any]:
        return self._reduced(parts, lambda v: self.team.gather(*v.tolist()).amax(0))

    def count(self, at_hand: int) -> int:
        return self.number

    def agreed(self, numbers: Any) -> Any:
        return self._reduced([numbers], self.team.take)[0]
