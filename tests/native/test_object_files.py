"""Kernels on disk. Whatever happens to the files or to numba, the worst result is a compilation."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import torch_rpd
from torch_rpd._cpu.linalg.host_matrix import count_columns
from torch_rpd._native import store
from torch_rpd._native.build import all_routines
from torch_rpd._native.loader import file_name
from torch_rpd._native.routines import ROUTINES
from torch_rpd._native.target import host

PACKAGE = Path(torch_rpd.__file__).parent
# As in the build, without the package's `__init__` and so without torch.
WITHOUT_TORCH = f"""
import sys, types
sys.modules["torch_rpd"] = package = types.ModuleType("torch_rpd")
package.__path__ = [{str(PACKAGE)!r}]
"""
KERNELS = """
from torch_rpd._native.routines import entry_point, routine

FACTOR = {factor}

def scaled(v):
    return FACTOR * v

@routine
def inner(v: float) -> float:
    return scaled(v)

@entry_point
def outer(v: float) -> float:
    return inner(v) + 1

print(outer(10.0), "numba" in sys.modules)
"""


def run(script, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def kernels(cache, factor=2, before=""):
    """The result, and whether anything was compiled."""
    result = run(WITHOUT_TORCH + before + KERNELS.format(factor=factor), cache)
    value, has_compiled = result.stdout.split()
    assert result.stderr.count("torch_rpd.precompile") == (has_compiled == "True")
    return float(value), has_compiled == "True"


def test_compiling_is_announced_once_and_a_later_process_needs_no_numba(tmp_path):
    assert [kernels(tmp_path), kernels(tmp_path)] == [(21, True), (21, False)]


def test_a_changed_constant_recompiles_the_routines_that_read_it_and_no_others(tmp_path):
    assert [kernels(tmp_path, 2), kernels(tmp_path, 3)] == [(21, True), (31, True)]
    assert sorted(path.name.partition("-")[0] for path in tmp_path.rglob("*.o")) == [
        "__main__.inner",
        "__main__.inner",
        "__main__.outer",
    ]


def test_a_damaged_or_misplaced_file_is_compiled_again(tmp_path):
    kernels(tmp_path)
    inner, outer = sorted(tmp_path.rglob("*.o"))
    content = outer.read_bytes()
    inner.write_bytes(content)
    outer.write_bytes(content[:300] + bytes(400) + content[700:])
    assert [kernels(tmp_path), kernels(tmp_path)] == [(21, True), (21, False)]


def test_processes_may_race_for_an_empty_cache(tmp_path):
    with ThreadPoolExecutor() as pool:
        assert [value for value, _ in pool.map(kernels, [tmp_path] * 4, [2, 3, 2, 3])] == [21, 31, 21, 31]
    assert [kernels(tmp_path, 2), kernels(tmp_path, 3)] == [(21, False), (31, False)]


def test_a_cache_that_cannot_be_written_is_still_read(tmp_path):
    # Permissions would not stop root.
    refusing = "import pathlib\ndef refuse(*_, **__): raise PermissionError\n"
    refusing += "pathlib.Path.mkdir = pathlib.Path.write_bytes = refuse\n"
    assert kernels(tmp_path, before=refusing) == (21, True) and not list(tmp_path.iterdir())
    kernels(tmp_path)
    assert kernels(tmp_path, before=refusing) == (21, False)


def test_a_full_disk_leaves_no_file_behind(tmp_path, monkeypatch):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Path, "write_bytes", write_half)
    store.write("name.o", store.Object(b"code", []))
    assert store.read("name.o") is None and not list((tmp_path / "torch_rpd").iterdir())


def test_a_numba_whose_internals_have_moved_compiles_by_its_own_pipeline(tmp_path):
    moved = 'sys.modules["torch_rpd._native.pipeline"] = None  # so that importing it fails\n'
    assert kernels(tmp_path, before=moved) == (21, True)


def test_the_build_finds_every_routine_without_torch_or_scipy(tmp_path):
    script = """
sys.modules["torch"] = sys.modules["scipy"] = None
from torch_rpd._native.build import all_routines
print(*[routine.name for routine in all_routines()])
"""
    names = run(WITHOUT_TORCH + script, tmp_path).stdout.split()
    all_routines()
    assert names == sorted(name for name, own in ROUTINES.items() if own.function.__module__.startswith("torch_rpd"))


def test_an_entry_point_refuses_an_array_of_another_type():
    for indices in (np.zeros(3, np.int64), np.zeros((3, 1), np.uint32), np.zeros(6, np.uint32)[::2], [0, 0]):
        with pytest.raises(TypeError, match="count_columns needs .* as arguments.0"):
            count_columns(indices, np.zeros(1))


@pytest.mark.skipif("site-packages" not in PACKAGE.parts, reason="only an installed package brings its kernels")
def test_an_installed_package_brings_every_routine_and_compiles_nothing(tmp_path):
    assert {file_name(routine, host()) for routine in all_routines()} <= set(os.listdir(store.SHIPPED))
    script = (
        "import sys; from experiments.benchmarks import startup_process as s; s.main(); print('numba' in sys.modules)"
    )
    assert run(script, tmp_path).stdout.split()[-1] == "False" and not list(tmp_path.iterdir())
