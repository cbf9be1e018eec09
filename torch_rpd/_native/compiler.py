"""From a routine to object code: numba gives LLVM's IR, which is then optimised once and emitted for each target."""

import functools
import inspect
import logging
import types as python_types
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, type_callable

from . import primitives
from .annotations import Variant
from .entry import add_entry_point
from .fingerprint import globals_of, members
from .loader import symbols_of
from .routines import Primitive, Routine
from .store import Object
from .target import Target

# Without numba's runtime a kernel cannot allocate, and in return an array view costs no atomic reference count.
# Full fastmath would assume that there are no infinities, and slopes and bounds may be infinite.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_OPTIONS |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@functools.cache
def _declared(callee: Routine | Primitive) -> Routine | Primitive:
    """Made callable in kernels."""
    name, details = ("call_routine", (callee,)) if isinstance(callee, Routine) else (callee.name, callee.details)
    generator = functools.partial(getattr(primitives, name), *details)

    def typer(*arguments: Any) -> Any:
        # Without parameters of their own, numba would pack the arguments into one tuple.
        parameters = [inspect.Parameter(f"v{k}", inspect.Parameter.POSITIONAL_ONLY) for k in range(len(arguments))]
        vars(typer)["pysig"] = inspect.Signature(parameters)
        return generator(*arguments)[0]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return generator(*signature.args)[1](context, builder, *values)

    type_callable(callee)(lambda context: typer)
    lower_builtin(callee, types.VarArg(types.Any))(emit)
    return callee


@functools.cache
def _as_namespace(variant: Variant, is_lean: bool) -> Any:
    """One type for each variant, so that what it is passed to is compiled once."""
    return types.Module(_translated(variant, [], is_lean))


def _translated(value: Any, names: list[str], is_lean: bool) -> Any:
    """What numba is to see in place of one of a kernel's globals."""
    if isinstance(value, python_types.FunctionType):
        value = vars(value).get("substitute", value)
        return _dispatcher(value, is_lean) if isinstance(value, python_types.FunctionType) else value
    if isinstance(value, (Routine, Primitive)):
        return _declared(value)
    if (found := members(value, names)) is None:
        return value
    namespace = python_types.ModuleType(getattr(value, "__name__", "namespace"))
    vars(namespace).update({name: _translated(member, names, is_lean) for name, member in found.items()})
    return namespace


@functools.cache
def _dispatcher(function: python_types.FunctionType, is_lean: bool) -> Any:
    found, names = globals_of(function)
    seen = {name: _translated(value, names, is_lean) for name, value in found.items()}
    seen |= {"__name__": function.__module__, "__builtins__": __builtins__}
    copy = python_types.FunctionType(function.__code__, seen, function.__name__, function.__defaults__)
    options: dict[str, Any] = _OPTIONS | {"forceinline": "is_inlined" in vars(function)}
    if is_lean:
        from .pipeline import LeanCompiler

        options["pipeline_class"] = LeanCompiler
    return numba.njit(**options)(copy)


def _as_ir(routine: Routine, is_lean: bool) -> Any:
    """A module that exports the routine's symbols."""
    signature, dispatcher = primitives.numba_signature(routine.signature), _dispatcher(routine.function, is_lean)
    variant = [_as_namespace(routine.variant, is_lean)] if routine.variant else []
    dispatcher.compile(signature.return_type(*variant, *signature.args))
    compiled = dispatcher.overloads[(*variant, *signature.args)]
    context, (symbol, entry) = compiled.target_context, symbols_of(routine)

    # The exported function is numba's without the variant, which has no value at run time.
    module, convention = context.create_module(symbol), context.call_conv
    exported = ir.Function(module, convention.get_function_type(signature.return_type, signature.args), symbol)
    own_type = convention.get_function_type(signature.return_type, compiled.signature.args)
    own, builder = (
        ir.Function(module, own_type, compiled.fndesc.llvm_func_name),
        ir.IRBuilder(exported.append_basic_block()),
    )
    arguments = [*exported.args[:2], *[context.get_dummy_value() for _ in variant], *exported.args[2:]]
    builder.ret(builder.call(own, arguments))
    if routine.is_entry_point:
        add_entry_point(context, exported, entry, routine)

    whole = binding.parse_assembly(str(module))
    whole.link_in(binding.parse_assembly(compiled.library.get_llvm_str()))
    for defined in (*whole.functions, *whole.global_variables):
        if not defined.is_declaration and defined.name not in (symbol, entry) and not defined.name.startswith("llvm."):
            defined.linkage = "internal"
    return whole


def compile_routine(routine: Routine, targets: list[Target]) -> list[Object]:
    try:
        module = _as_ir(routine, True)
    except Exception as error:  # a mistake in the kernel is raised again below
        logging.getLogger("torch_rpd").debug("compiling %s with numba's own pipeline, after %r", routine.name, error)
        module = _as_ir(routine, False)
    found = []
    for target in targets:
        own, machine, tuning = module.clone(), target.machine(), binding.create_pipeline_tuning_options(3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(own, passes)
        needs = [v.name for v in (*own.functions, *own.global_variables) if v.is_declaration]
        found.append(Object(machine.emit_object(own), [name for name in needs if not name.startswith("llvm.")]))
    return found
