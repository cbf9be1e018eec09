"""The conjugate of the cross-entropy, at weight·(π − target). SHARE holds the probabilities π and LOGIT their logs.

The prox solves log π + c·π = goal − level for the level at which Σπ = 1. RESULT holds the goal meanwhile.
"""

import math

import numpy as np

from ..compiling import Strided, inlined
from . import ARGUMENT, ARGUMENT_GRAD, LOGIT, RESULT, RESULT_GRAD, SHARE, STEP, STEP_GRAD
from .roots import MOST_MOVES, entropy, solve_exponential
from .simplex import find_threshold, project

TARGET, WEIGHT = range(2)


@inlined
def _solve(c: float, start: int, stop: int, buffer: np.ndarray) -> None:
    # Σπ is convex and falling in the level. Dropping log π, or raising c·π to c, gives a level below the root.
    level, total = find_threshold(c, start, stop, buffer), 0.0
    for k in range(start, stop):
        total += math.exp(buffer[RESULT, k])
    if math.log(total) - c > level:
        level = math.log(total) - c
    for _ in range(MOST_MOVES):
        total, slope = 0.0, 0.0
        for k in range(start, stop):
            share = solve_exponential(c, buffer[RESULT, k] - level)
            buffer[SHARE, k], buffer[LOGIT, k] = share, buffer[RESULT, k] - level - c * share
            total += share
            slope += share / (1 + c * share)
        following = level + (total - 1) / slope
        if not (total - 1 > 1e-15 and following > level):
            break
        level = following


@inlined
def _improve(c: float, start: int, stop: int, buffer: np.ndarray) -> bool:
    """Newton's steps on all logs at once, from the last solution. Returns whether they came close."""
    for _ in range(4):
        mass = level = largest = total = 0.0
        for k in range(start, stop):
            share = buffer[SHARE, k]
            slope = share / (1 + c * share)
            mass, level = mass + slope, level + slope * (buffer[RESULT, k] - buffer[LOGIT, k] - c * share)
        level /= mass
        if not abs(level) < math.inf:
            return False
        for k in range(start, stop):
            move = (buffer[RESULT, k] - level - buffer[LOGIT, k] - c * buffer[SHARE, k]) / (1 + c * buffer[SHARE, k])
            buffer[LOGIT, k] += move
            buffer[SHARE, k] = math.exp(buffer[LOGIT, k])
            total, largest = total + buffer[SHARE, k], max(largest, abs(move))
        shift = math.log(total)
        for k in range(start, stop):
            buffer[SHARE, k], buffer[LOGIT, k] = buffer[SHARE, k] / total, buffer[LOGIT, k] - shift
        if largest < 0.3:
            return True
    return False


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for start in range(0, buffer.shape[1], group):
        weight, stop = parameters[WEIGHT, start], start + group
        c = buffer[STEP, start] * weight
        for k in range(start, stop):
            buffer[RESULT, k] = buffer[ARGUMENT, k] + c * parameters[TARGET, k]
        if not (is_warm and _improve(c, start, stop, buffer)):
            _solve(c, start, stop, buffer)
        for k in range(start, stop):
            buffer[RESULT, k] = weight * (buffer[SHARE, k] - parameters[TARGET, k])


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        t, weight = buffer[STEP, start], parameters[WEIGHT, start]
        c, mean, mass, c_grad = t * weight, 0.0, 0.0, 0.0
        for k in range(start, start + group):
            buffer[ARGUMENT_GRAD, k] = slope = buffer[SHARE, k] / (1 + c * buffer[SHARE, k])
            mean, mass = mean + slope * buffer[RESULT_GRAD, k], mass + slope
        for k in range(start, start + group):
            grad, excess = buffer[RESULT_GRAD, k], buffer[SHARE, k] - parameters[TARGET, k]
            goal_grad = weight * buffer[ARGUMENT_GRAD, k] * (grad - mean / mass)
            buffer[ARGUMENT_GRAD, k], buffer[STEP_GRAD, k] = goal_grad, 0.0
            c_grad -= goal_grad * excess
            parameters_grad[TARGET, k] += c * goal_grad - weight * grad
            parameters_grad[WEIGHT, start] += grad * excess
        buffer[STEP_GRAD, start] = c_grad * weight
        parameters_grad[WEIGHT, start] += c_grad * t


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        weight = parameters[WEIGHT, start]
        for k in range(start, start + group):
            buffer[RESULT, k] = parameters[TARGET, k] + buffer[RESULT, k] / weight
        project(1.0, start, start + group, buffer)
        for k in range(start, start + group):
            total += weight * entropy(buffer[RESULT, k])
            buffer[RESULT, k] = weight * (buffer[RESULT, k] - parameters[TARGET, k])
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        top, mass, chosen = buffer[RESULT, start], 0.0, 0.0
        for k in range(start, start + group):
            top = max(top, buffer[RESULT, k])
        for k in range(start, start + group):
            mass += math.exp(buffer[RESULT, k] - top)
            chosen += parameters[TARGET, k] * (buffer[RESULT, k] - top)
        total += parameters[WEIGHT, start] * (math.log(mass) - chosen)
    return total
