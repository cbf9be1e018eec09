"""Compiling every routine, on all cores. The package's build runs this where there is no torch."""

import importlib
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

from . import store
from .fingerprint import PACKAGE
from .loader import file_name
from .routines import ROUTINES, Routine
from .target import Target, host, shipped

_FOLDERS = "_native", "_rules", "_cpu"
_MOST_WORKERS = 8


def all_routines() -> list[Routine]:
    for folder in _FOLDERS:
        package = importlib.import_module(f"{PACKAGE}.{folder}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if folder != "_native" or module.name.endswith(".team"):  # its other modules have none, and need numba
                importlib.import_module(module.name)
    importlib.import_module(f"{PACKAGE}._cpu.terms").declare_all()
    return [routine for name, routine in sorted(ROUTINES.items()) if name.partition(".")[0] in _FOLDERS]


def _missing(targets: list[Target], skipped: str) -> list[Routine]:
    wanted = [routine for routine in all_routines() if not (skipped and routine.name.startswith(skipped))]
    return [routine for routine in wanted if not all(store.read(file_name(routine, target)) for target in targets)]


def _work(claims: str, share: str, is_for_wheel: str, skipped: str) -> None:
    """Neighbours call the same functions, which a process compiles once. So each begins at its own `share`."""
    from .compiler import compile_routine

    targets = shipped() if is_for_wheel else [host()]
    routines = _missing(targets, skipped)
    first = int(float(share) * len(routines))
    for routine in routines[first:] + routines[:first][::-1]:
        try:
            Path(claims, routine.name).touch(exist_ok=False)
        except FileExistsError:
            continue
        for target, found in zip(targets, compile_routine(routine, targets)):
            store.write(file_name(routine, target), found)


def compile_all(is_for_wheel: bool = False, skipped: str = "") -> None:
    """Fill the cache with what is on disk nowhere, but for the routines whose names begin with `skipped`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(cores, _MOST_WORKERS, len(_missing(shipped() if is_for_wheel else [host()], skipped)))
    # The package's own `__init__` would import torch.
    script = (
        f"import sys, types; sys.modules[{PACKAGE!r}] = package = types.ModuleType({PACKAGE!r}); "
        f"package.__path__ = [{str(Path(__file__).parents[1])!r}]; "
        f"from {__name__} import _work; _work(*sys.argv[1:])"
    )
    with tempfile.TemporaryDirectory() as claims:
        command = [sys.executable, "-c", script, claims]
        workers = [subprocess.Popen([*command, str(k / count), "1" * is_for_wheel, skipped]) for k in range(count)]
        if any([worker.wait() for worker in workers]):
            raise RuntimeError("some kernels could not be compiled; the errors are above")


def ship(folder: Path) -> None:
    """Write all object files for a wheel. They pass through the cache, so a second build compiles nothing."""
    compile_all(is_for_wheel=True)
    for name in [file_name(routine, target) for routine in all_routines() for target in shipped()]:
        if (found := store.read(name)) is None:
            raise RuntimeError("no cache can be written; set NUMBA_CACHE_DIR to a folder that can")
        store.write(name, found, folder)
        store.write(name, found, store.caches()[-1])  # it outlives a temporary clone
