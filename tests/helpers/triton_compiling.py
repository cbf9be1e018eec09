"""Compile the kernels that a run would launch, for a GPU that need not be there."""

import re
import subprocess

from triton import compile as compile_source
from triton import knobs
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature


def compile_launch(kernel, arguments, options, capability):
    """What `kernel[grid](*arguments, **options)` does before it launches, with the target given and not detected."""
    target = GPUTarget("cuda", capability, 32)
    backend = make_backend(target)
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(*arguments, **options)
    parsed, *source = kernel._pack_args(backend, options, *bound)
    return compile_source(ASTSource(kernel, *source), target=target, options=parsed.__dict__)


def registers_and_stack(compiled, folder):
    """Of a thread; the stack is in bytes, and holds what spills."""
    (folder / "kernel.cubin").write_bytes(compiled.asm["cubin"])
    usage = subprocess.check_output([knobs.nvidia.cuobjdump.path, "-res-usage", folder / "kernel.cubin"], text=True)
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()))


def specialisation(kernel, arguments, options):
    """The key under which Triton keeps the compiled kernel of this launch."""
    backend = make_backend(GPUTarget("cuda", 80, 32))
    return create_function_from_signature(kernel.signature, kernel.params, backend)(*arguments, **options)[1:]


def accesses_between_barriers(ir):
    """For each stretch between barriers, its accesses to global memory, each named by the calls that lead to it."""
    places = dict(re.findall(r"^(#loc\d*) = loc\((.*)\)$", ir, re.MULTILINE))

    def lines(place):
        expanded = [line for inner in re.findall(r"#loc\d*", places[place]) for line in lines(inner)]
        return (*re.findall(r'\w+\.py":\d+:\d+', places[place]), *expanded)

    access = re.compile(r"tt\.(load|store|atomic_rmw) .*loc\((#loc\d*)\)")
    stretches = re.split(r"\b(?:ttg|gpu)\.barrier\b", ir)
    return [{(kind, lines(place)) for kind, place in access.findall(stretch)} for stretch in stretches]
