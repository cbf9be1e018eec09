"""`python -m torch_rpd.precompile` compiles the CPU kernels that the package did not bring for this machine."""

import argparse
import time

from ._native.build import compile_all

__all__: list[str] = []


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torch_rpd.precompile", description=__doc__)
    parser.add_argument("--solver-only", action="store_true", help="leave out the unrolled layer")
    began = time.monotonic()
    compile_all(skipped="_cpu.unrolled" if parser.parse_args().solver_only else "")
    print(f"The kernels are on disk, after {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    _main()
