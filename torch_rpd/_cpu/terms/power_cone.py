"""The polar of the power cone. SAVED holds the scaled point, and ALSO_SAVED the root s and the scale."""

import math

import numpy as np

from ..._formulas import cone_equations as equations
from ..._native.annotations import Strided
from . import Buffer, cone

ALPHA = 1
_LEAST = equations.negligible(cone.EPS)


def _find_root(guess: float, x: float, y: float, height: float, alpha: float) -> float:
    low, high = math.log(_LEAST), -math.log(_LEAST)
    at, last, earlier = guess, equations.FIRST_MOVES, equations.FIRST_MOVES
    for _ in range(equations.MOST_MOVES):
        value, slope, noise = equations.power_equation(at, x, y, height, alpha, cone.EPS)
        following, low, high, is_done = equations.refine(at, low, high, earlier, value, slope, noise, cone.EPS)
        earlier, last, at = last, abs(following - at), following
        if is_done:
            break
    return at


def _project(parameters: np.ndarray, buffer: np.ndarray, is_warm: bool) -> None:
    for k in range(0, buffer.shape[1], 3):
        scale, alpha = cone.normalise(buffer, k, k + 3), parameters[ALPHA, k]
        x, y, z = buffer[Buffer.SAVED, k], buffer[Buffer.SAVED, k + 1], buffer[Buffer.SAVED, k + 2]
        height = max(abs(z), _LEAST)
        is_inside, is_polar, cold = equations.power_regions(x, y, height, alpha, _LEAST)
        guess = buffer[Buffer.ALSO_SAVED, k] if is_warm and 0 < abs(buffer[Buffer.ALSO_SAVED, k]) < cone.NEAR else cold
        buffer[Buffer.ALSO_SAVED, k] = 0.0
        if is_inside or is_polar:
            cone.multiply(buffer, Buffer.RESULT, scale * is_polar, Buffer.SAVED, k, k + 3)
            continue
        s = _find_root(guess, x, y, height, alpha)
        buffer[Buffer.ALSO_SAVED, k], buffer[Buffer.ALSO_SAVED, k + 1] = s, scale
        _, _, _, qx, qy, b = equations.power_parts(s, x, y, height, alpha)
        buffer[Buffer.RESULT, k], buffer[Buffer.RESULT, k + 1] = -scale * qx, -scale * qy
        buffer[Buffer.RESULT, k + 2] = -scale * b if z < 0 else scale * b


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    cone.begin_resolve(parameters, buffer)
    _project(parameters, buffer, is_warm)


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    _project(parameters, buffer, False)
    return cone.end_value(parameters, buffer)


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    cone.begin_conjugate(parameters, buffer)
    _project(parameters, buffer, False)
    return cone.end_conjugate(buffer)


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    """The derivative of the part (px, py, a) in the cone, from px·qx = α·a·b, py·qy = β·a·b and px^α·py^β = a."""
    for k in range(0, buffer.shape[1], 3):
        x = buffer[Buffer.SAVED, k]
        y = buffer[Buffer.SAVED, k + 1]
        z = buffer[Buffer.SAVED, k + 2]
        alpha = parameters[ALPHA, k]
        height, sign, beta = max(abs(z), _LEAST), -1.0 if z < 0 else 1.0, 1 - alpha
        is_inside, is_polar, _ = equations.power_regions(x, y, height, alpha, _LEAST)
        if is_inside or is_polar:
            cone.multiply(buffer, Buffer.ARGUMENT_GRAD, 1.0 * is_polar, Buffer.RESULT_GRAD, k, k + 3)
            continue
        px, py, a, qx, qy, b = equations.power_parts(buffer[Buffer.ALSO_SAVED, k], x, y, height, alpha)
        x_grad = buffer[Buffer.RESULT_GRAD, k]
        y_grad = buffer[Buffer.RESULT_GRAD, k + 1]
        z_grad = sign * buffer[Buffer.RESULT_GRAD, k + 2]
        x_sum, y_sum = px + qx, py + qy
        polar_share = alpha * qx / x_sum + beta * qy / y_sum
        inverse = a / (b * (alpha * px / x_sum + beta * py / y_sum) + a * polar_share)
        product_grad = alpha * x_grad / x_sum + beta * y_grad / y_sum
        root_grad = (z_grad + product_grad * (b - a)) * inverse * b
        buffer[Buffer.ARGUMENT_GRAD, k] = (x_grad * qx - alpha * root_grad) / x_sum
        buffer[Buffer.ARGUMENT_GRAD, k + 1] = (y_grad * qy - beta * root_grad) / y_sum
        buffer[Buffer.ARGUMENT_GRAD, k + 2] = sign * (z_grad - (product_grad * b + z_grad * polar_share) * inverse)
        alpha_grad = a * b * (x_grad / x_sum - y_grad / y_sum)
        alpha_grad += root_grad * (qx / x_sum - qy / y_sum + math.log(px / py))
        parameters_grad[ALPHA, k] -= buffer[Buffer.ALSO_SAVED, k + 1] * alpha_grad
    cone.end_reverse(parameters, parameters_grad, buffer)
