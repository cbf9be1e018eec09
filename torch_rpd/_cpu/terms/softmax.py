"""The conjugate of the cross-entropy, at weight·(π − target). SAVED holds π, and ALSO_SAVED its logarithms.

The prox solves log π + c·π = goal − level for the level at which Σπ = 1. RESULT holds the goal meanwhile.
"""

import math

import numpy as np

from ..._native.annotations import Strided
from ..._native.routines import inlined
from . import Buffer
from .roots import MOST_MOVES, entropy, solve_exponential
from .simplex import find_threshold, project

TARGET, WEIGHT = range(2)


@inlined
def _solve(c: float, start: int, stop: int, buffer: np.ndarray) -> None:
    # Σπ is convex and falling in the level. Dropping log π, or raising c·π to c, gives a level below the root.
    level, total = find_threshold(c, start, stop, buffer), 0.0
    for k in range(start, stop):
        total += math.exp(buffer[Buffer.RESULT, k])
    if math.log(total) - c > level:
        level = math.log(total) - c
    for _ in range(MOST_MOVES):
        total, slope = 0.0, 0.0
        for k in range(start, stop):
            share = solve_exponential(c, buffer[Buffer.RESULT, k] - level)
            buffer[Buffer.SAVED, k], buffer[Buffer.ALSO_SAVED, k] = share, buffer[Buffer.RESULT, k] - level - c * share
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
            share = buffer[Buffer.SAVED, k]
            slope = share / (1 + c * share)
            mass = mass + slope
            level = level + slope * (buffer[Buffer.RESULT, k] - buffer[Buffer.ALSO_SAVED, k] - c * share)
        level /= mass
        if not abs(level) < math.inf:
            return False
        for k in range(start, stop):
            move = (buffer[Buffer.RESULT, k] - level - buffer[Buffer.ALSO_SAVED, k] - c * buffer[Buffer.SAVED, k]) / (
                1 + c * buffer[Buffer.SAVED, k]
            )
            buffer[Buffer.ALSO_SAVED, k] += move
            buffer[Buffer.SAVED, k] = math.exp(buffer[Buffer.ALSO_SAVED, k])
            total, largest = total + buffer[Buffer.SAVED, k], max(largest, abs(move))
        shift = math.log(total)
        for k in range(start, stop):
            buffer[Buffer.SAVED, k] = buffer[Buffer.SAVED, k] / total
            buffer[Buffer.ALSO_SAVED, k] = buffer[Buffer.ALSO_SAVED, k] - shift
        if largest < 0.3:
            return True
    return False


def resolve(parameters: Strided, buffer: Strided, group: int, is_warm: bool) -> None:
    for start in range(0, buffer.shape[1], group):
        weight, stop = parameters[WEIGHT, start], start + group
        c = buffer[Buffer.STEP, start] * weight
        for k in range(start, stop):
            buffer[Buffer.RESULT, k] = buffer[Buffer.ARGUMENT, k] + c * parameters[TARGET, k]
        if not (is_warm and _improve(c, start, stop, buffer)):
            _solve(c, start, stop, buffer)
        for k in range(start, stop):
            buffer[Buffer.RESULT, k] = weight * (buffer[Buffer.SAVED, k] - parameters[TARGET, k])


def reverse(parameters: Strided, parameters_grad: Strided, buffer: Strided, group: int) -> None:
    for start in range(0, buffer.shape[1], group):
        t, weight = buffer[Buffer.STEP, start], parameters[WEIGHT, start]
        c, mean, mass, c_grad = t * weight, 0.0, 0.0, 0.0
        for k in range(start, start + group):
            buffer[Buffer.ARGUMENT_GRAD, k] = slope = buffer[Buffer.SAVED, k] / (1 + c * buffer[Buffer.SAVED, k])
            mean, mass = mean + slope * buffer[Buffer.RESULT_GRAD, k], mass + slope
        for k in range(start, start + group):
            grad, excess = buffer[Buffer.RESULT_GRAD, k], buffer[Buffer.SAVED, k] - parameters[TARGET, k]
            goal_grad = weight * buffer[Buffer.ARGUMENT_GRAD, k] * (grad - mean / mass)
            buffer[Buffer.ARGUMENT_GRAD, k], buffer[Buffer.STEP_GRAD, k] = goal_grad, 0.0
            c_grad -= goal_grad * excess
            parameters_grad[TARGET, k] += c * goal_grad - weight * grad
            parameters_grad[WEIGHT, start] += grad * excess
        buffer[Buffer.STEP_GRAD, start] = c_grad * weight
        parameters_grad[WEIGHT, start] += c_grad * t


def value(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        weight = parameters[WEIGHT, start]
        for k in range(start, start + group):
            buffer[Buffer.RESULT, k] = parameters[TARGET, k] + buffer[Buffer.RESULT, k] / weight
        project(1.0, start, start + group, buffer)
        for k in range(start, start + group):
            total += weight * entropy(buffer[Buffer.RESULT, k])
            buffer[Buffer.RESULT, k] = weight * (buffer[Buffer.RESULT, k] - parameters[TARGET, k])
    return total


def conjugate(parameters: Strided, buffer: Strided, group: int) -> float:
    total = 0.0
    for start in range(0, buffer.shape[1], group):
        top, mass, chosen = buffer[Buffer.RESULT, start], 0.0, 0.0
        for k in range(start, start + group):
            top = max(top, buffer[Buffer.RESULT, k])
        for k in range(start, start + group):
            mass += math.exp(buffer[Buffer.RESULT, k] - top)
            chosen += parameters[TARGET, k] * (buffer[Buffer.RESULT, k] - top)
        total += parameters[WEIGHT, start] * (math.log(mass) - chosen)
    return total
