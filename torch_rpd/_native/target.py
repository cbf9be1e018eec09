"""The processor that code is compiled for: a level that many machines share, and not this one's own model."""

import functools
import os
import sys
from typing import Any, NamedTuple

from llvmlite import binding

# The levels of x86-64 from the highest, each with the features that it adds to the next.
_LEVELS = {
    "x86-64-v4": ("avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"),
    "x86-64-v3": ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"),
    "x86-64": (),
}


class Target(NamedTuple):
    """`level` is LLVM's name of the processor. The entry points read CPython's objects, so its version counts too."""

    triple: str
    level: str
    python: str
    checks_bounds: bool

    def machine(self) -> Any:
        """As for LLVM's own JIT, whose code may lie anywhere in memory."""
        relocation = "static" if self.level in _LEVELS else "pic" if self.triple.startswith("p") else "default"
        return binding.Target.from_triple(self.triple).create_target_machine(
            self.level, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
        )


@functools.cache
def host() -> Target:
    """With the highest level that this machine runs."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, level = binding.get_process_triple(), "generic"
    if triple.startswith("x86_64"):
        features = binding.get_host_cpu_features()
        for name, needed in reversed(_LEVELS.items()):
            if not all(features.get(feature) for feature in needed):
                break
            level = name
    python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
    return Target(triple, level, python, os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0"))


def shipped() -> list[Target]:
    """Those that a wheel has code for: AVX2 and AVX-512 on x86-64."""
    own = host()
    return [own._replace(level=level) for level in _LEVELS if _LEVELS[level]] if own.level in _LEVELS else [own]
