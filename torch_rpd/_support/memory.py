"""Refusal of requests that cannot fit in memory."""

import os
from pathlib import Path

import torch

ALWAYS_FITS = 2**28


def _capacity(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(physical, int(limit)) if limit.isdigit() else physical


def may_not_fit(numbers: int) -> bool:
    """Whether so many are worth a call of `require_memory`."""
    return not torch.compiler.is_compiling() and 8 * numbers >= ALWAYS_FITS


def require_memory(what: str, size: float, device: torch.device, cure: str) -> None:
    """Raise MemoryError if `size` bytes exceed all the memory of the device."""
    if torch.compiler.is_compiling() or size < ALWAYS_FITS:
        return
    if size > (capacity := _capacity(device)):
        raise MemoryError(
            f"{what} would take about {size / 1e9:,.1f} GB, but {device} has {capacity / 1e9:.1f} GB; {cure}"
        )
