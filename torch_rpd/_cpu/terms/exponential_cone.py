"""The polar of the exponential cone. SAVED holds the scaled point, and a group's first ALSO_SAVED holds its root ρ."""

import numpy as np

from ..._formulas import cone_equations as equations
from ..._native.annotations import Strided
from . import Buffer, cone


def _find_root(guess: float, x: float, y: float, z: float) -> float:
    low, high = equations.exponential_bracket(x, y, cone.EPS)
    at, last, earlier = equations.clamp(guess, low, high), equations.FIRST_MOVES, equations.FIRST_MOVES
    for _ in range(equations.MOST_MOVES):
        value, slope, noise = equations.exponential_equation(at, x, y, z, cone.EPS)
        following, low, high, is_done = equations.refine(at, low, high, earlier, value, slope, noise, cone.EPS)
        earlier, last, at = last, abs(following - at), following
        if is_done:
            break
    return at


def _project(buffer: np.ndarray, is_warm: bool) -> None:
    for k in range(0, buffer.shape[1], 3):
        scale = cone.normalise(buffer, k, k + 3)
        x, y, z = buffer[Buffer.SAVED, k], buffer[Buffer.SAVED, k + 1], buffer[Buffer.SAVED, k + 2]
        is_inside, is_polar, is_flat = equations.exponential_regions(x, y, z)
        guess = buffer[Buffer.ALSO_SAVED, k] if is_warm and abs(buffer[Buffer.ALSO_SAVED, k]) < cone.NEAR else 0.0
        buffer[Buffer.ALSO_SAVED, k] = 0.0
        if is_inside or is_polar:
            cone.multiply(buffer, Buffer.RESULT, scale * is_polar, Buffer.SAVED, k, k + 3)
        elif is_flat:
            buffer[Buffer.RESULT, k] = scale * 0
            buffer[Buffer.RESULT, k + 1] = scale * y
            buffer[Buffer.RESULT, k + 2] = scale * min(z, 0.0)
        else:
            buffer[Buffer.ALSO_SAVED, k] = rho = _find_root(guess, x, y, z)
            _, n, _, b, _ = equations.exponential_frame(rho, x, y, z, cone.EPS)
            for i in range(3):
                buffer[Buffer.RESULT, k + i] = scale * (b * n[i])


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    cone.begin_resolve(parameters, buffer)
    _project(buffer, is_warm)


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    _project(buffer, False)
    return cone.end_value(parameters, buffer)


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    cone.begin_conjugate(parameters, buffer)
    _project(buffer, False)
    return cone.end_conjugate(buffer)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for k in range(0, buffer.shape[1], 3):
        x, y, z = buffer[Buffer.SAVED, k], buffer[Buffer.SAVED, k + 1], buffer[Buffer.SAVED, k + 2]
        grad = buffer[Buffer.RESULT_GRAD, k], buffer[Buffer.RESULT_GRAD, k + 1], buffer[Buffer.RESULT_GRAD, k + 2]
        is_inside, is_polar, is_flat = equations.exponential_regions(x, y, z)
        if is_inside or is_polar or is_flat:
            moves = (x == 0, True, z <= 0) if is_flat else (is_polar, is_polar, is_polar)
            for i in range(3):
                buffer[Buffer.ARGUMENT_GRAD, k + i] = grad[i] if moves[i] else 0.0
            continue
        e, n, _, _, across = equations.exponential_frame(buffer[Buffer.ALSO_SAVED, k], x, y, z, cone.EPS)
        along_ray = e[0] * grad[0] + e[1] * grad[1] + e[2] * grad[2]
        along_normal = n[0] * grad[0] + n[1] * grad[1] + n[2] * grad[2]
        for i in range(3):
            buffer[Buffer.ARGUMENT_GRAD, k + i] = (1 - across) * (
                grad[i] - along_ray * e[i]
            ) + across * along_normal * n[i]
    cone.end_reverse(parameters, parameters_grad, buffer)
