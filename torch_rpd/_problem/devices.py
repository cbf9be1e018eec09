"""Bad values on an accelerator, which a constructor cannot read without waiting for it."""

import copy
from typing import Any

import torch
from torch import Tensor

from .._support.checks import confirm_checks, is_checking_devices, screen, with_device_checks
from .._support.tensors import count_items, is_on_device
from ..functions._base import BuiltIn, Composite, Function
from ..operators._convert import as_operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .problem import Problem, Saddle, _batch_of
from .solution import Solution, starting_point


def _built_again(function: Function) -> Function:
    if isinstance(function, Composite):
        function, parts = copy.copy(function), function._functions
        function._functions = [_built_again(part) for part in parts]
    elif isinstance(function, BuiltIn) and function._call is not None:
        function = type(function)(*function._call[0], **function._call[1])
    return function


def _with_parts(problem: Problem, A: Any, f: Function, h: Function, has_nan: Tensor | None) -> Problem:
    earlier, problem = problem._has_nan, copy.copy(problem)
    masks = [("A", has_nan)] + [(a.name, a.has_nan) for a in f._arguments() + h._arguments()]
    # The host's arrays were screened when the problem was built.
    found = [(name, mask) for name, mask in masks if mask is not None and not mask.is_cpu]
    problem._operator, problem._f, problem._h = A, f, h
    problem._has_nan = (*earlier, *found)
    return problem


def lowered_and_checked(problem: Problem, start: Any = None) -> Saddle:
    """For a caller that waits for the device anyway. It gets the CPU's errors, and its masks of NaN items."""
    model = problem._model()
    if model[0].is_cpu or not is_on_device(model[0]):
        return problem._lower(model)
    was_checked = is_checking_devices()  # by a layer, as it built the problem

    def lower() -> Saddle:
        A, has_nan, own = problem._operator, None, problem
        if not was_checked:
            if isinstance(A, Dense):
                A, has_nan = as_operator("A", A.values)
            elif isinstance(A, Sparse):
                screen("A's values", A.values, 1)
            own = _with_parts(problem, A, _built_again(problem.f), _built_again(problem.h), has_nan)
            _batch_of("f", own.f, A.shape[0], "rows", own._model()[0])
            _batch_of("h", own.h, A.shape[1], "columns", own._model()[0])
        saddle = own._lower()
        if not isinstance(start, Solution):
            starting_point(saddle, start)
        confirm_checks()
        return saddle

    return with_device_checks(lower)


def _masked(value: Tensor, item_dims: int, is_finite: bool) -> tuple[Tensor, Tensor]:
    wrong = ~value.isfinite() if is_finite else value.isnan()
    return torch.where(wrong, 1.0, value), wrong.flatten(-item_dims).any(-1)


def _is_batched(value: Any, item_dims: int) -> bool:
    return is_on_device(value) and value.is_floating_point() and count_items(value.shape[:-item_dims]) > 1


def _with_masks(function: Function) -> Function:
    if not isinstance(function, BuiltIn):
        return function
    function = copy.copy(function)
    if isinstance(function, Composite):
        function._functions = [_with_masks(part) for part in function._functions]
    given, function._given = function._given, []
    for argument in given:
        if isinstance(argument.value, Tensor) and _is_batched(argument.value, 1):
            value, has_nan = _masked(argument.value, 1, argument.is_finite)
            argument = argument._replace(value=value, has_nan=has_nan)
        function._given.append(argument)
    return function


def lowered_without_waiting(problem: Problem, has_parameters: bool) -> Saddle:
    """If items share a tensor that gets a gradient, those that hold NaN are masked, and add nothing to it."""
    saddle = problem._lower()
    if not (saddle.batch and torch.is_grad_enabled()) or not is_on_device(saddle.prototype):
        return saddle
    A, items, has_nan = problem._operator, count_items(saddle.batch), None
    shapes = [(tensor, A.batch_shape) for tensor in A._tensors()]
    for argument in problem.f._arguments() + problem.h._arguments():
        shapes += [(argument.value, argument.value.shape[:-1])] if isinstance(argument.value, Tensor) else []
    if not (has_parameters or any([tensor.requires_grad and count_items(batch) < items for tensor, batch in shapes])):
        return saddle
    if isinstance(A, Dense) and _is_batched(A.values, 2):
        values, has_nan = _masked(A.values, 2, True)
        A = Dense(values)
    return _with_parts(problem, A, _with_masks(problem.f), _with_masks(problem.h), has_nan)._lower()
