"""Timing, memory and tables for the benchmarks."""

import argparse
import ctypes
import fnmatch
import importlib.metadata
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
ROOT = Path(__file__).parents[2]


def _synchronise() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    """The wall time of one call, in seconds, and its result."""
    _synchronise()
    start = time.perf_counter()
    result = call()
    _synchronise()
    return time.perf_counter() - start, result


def median_seconds(call: Callable[[], object], budget: float = 0.5, most: int = 200) -> float:
    """The median time of as many calls as start within `budget` seconds. Warm `call` up first."""
    times = [timed(call)[0]]
    while sum(times) < budget and len(times) < most:
        times.append(timed(call)[0])
    return statistics.median(times)


def interleaved_seconds(calls: Sequence[Callable[[], object]], budget: float, rounds: int = 5) -> list[float]:
    """The time of each call. They take turns, so that a machine whose speed drifts treats them alike."""
    times = [[median_seconds(call, budget / rounds) for call in calls] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times)]


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_extra_bytes(call: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """How far memory rises above its level before the call. On the CPU it needs Linux and glibc, and is else NaN."""
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    try:
        # Freed memory that the allocator keeps would be used again unseen.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except OSError:
        return float("nan")
    before = _status_bytes("VmRSS")
    call()
    return _status_bytes("VmHWM") - before


def start_in_tree(tree: Path, module: str, *arguments: str, **variables: str) -> subprocess.Popen[str]:
    """Start this checkout's benchmark `module` with the torch_rpd of `tree`, and pipes to its stdin and stdout."""
    # The other tree has an `experiments` too, so this one is named by its folder and not found on the path.
    script = (
        "import runpy, sys, types; sys.modules['experiments'] = package = types.ModuleType('experiments'); "
        f"package.__path__ = [{str(ROOT / 'experiments')!r}]; sys.path.insert(0, {str(tree)!r}); "
        f"runpy.run_module('experiments.benchmarks.{module}', run_name='__main__')"
    )
    command, environment = [sys.executable, "-P", "-c", script, *arguments], {**os.environ, **variables}
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def restart_on_one_thread() -> None:
    """The thread pools of NumPy and of the peers read their size from the environment, once."""
    wanted = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    if not wanted.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, {**os.environ, **wanted})


def checkout(text: str) -> Path:
    """An argument that names another checkout of the project."""
    if not Path(text, "torch_rpd/__init__.py").exists():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout: it has no torch_rpd/__init__.py")
    return Path(text).resolve()


def matching(names: Collection[str], patterns: Sequence[str]) -> list[str]:
    """The names that match a shell pattern. A group's name stands for all of `group/row`."""
    chosen: set[str] = set()
    for pattern in patterns:
        found = fnmatch.filter(names, pattern) + fnmatch.filter(names, f"{pattern}/*")
        if not found:
            sys.exit(f"no row matches {pattern!r}; the rows are {', '.join(names)}")
        chosen.update(found)
    return [name for name in names if name in chosen]


def version(package: str) -> str | None:
    """None if it is not installed."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def describe_machine(packages: Iterable[str] = (), device: torch.device | str = "cpu") -> str:
    """One line: the processor, the threads, and the versions of torch, numba and `packages`."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    parts = [names[0] if names else platform.machine(), f"{torch.get_num_threads()} threads"]
    if torch.device(device).type == "cuda":
        parts.append(torch.cuda.get_device_name(device))
    return ", ".join(parts + [f"{name} {version(name) or 'not installed'}" for name in ("torch", "numba", *packages)])


def format_seconds(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def format_bytes(size: float) -> str:
    return f"{size / 1e6:,.1f} MB"


def _markdown_row(cells: Sequence[Any]) -> str:
    return "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Floats get three significant digits."""
    return "\n".join(map(_markdown_row, [header, ["---"] * len(header), *rows]))


def print_row(cells: Sequence[Any]) -> None:
    """One more row of the table that was printed last."""
    print(_markdown_row(cells), flush=True)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n{markdown_table(header, rows)}", flush=True)


def note(message: str) -> None:
    """Progress goes to stderr, so that stdout is only the report."""
    print(message, file=sys.stderr, flush=True)
