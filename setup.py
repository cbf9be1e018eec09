"""Puts the CPU kernels into a wheel as object code. All else about the package is in pyproject.toml."""

import importlib
import shutil
import sys
import types
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        # An earlier build may have left files that the package no longer has.
        shutil.rmtree(Path(self.build_lib, "torch_rpd"), ignore_errors=True)
        super().run()
        if self.editable_mode:
            return
        # The package's own `__init__` would import torch.
        sys.modules["torch_rpd"] = package = types.ModuleType("torch_rpd")
        package.__path__ = [str(Path(__file__).with_name("torch_rpd").resolve())]
        try:
            importlib.import_module("torch_rpd._native.build").ship(Path(self.build_lib, "torch_rpd/_native/objects"))
        except Exception as error:
            self.warn(f"the kernels will compile on first use, since the build could not compile them: {error!r}")


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        """So that the wheel is tagged with its platform and its Python."""
        return True


setup(cmdclass={"build_py": BuildWithKernels}, distclass=PlatformDistribution)
