"""The scalar equations in the proxes of the entropies."""

import math

from ..._native.routines import inlined

# Halley's method cubes the error, so a move this small is the last that float64 can see.
LAST_MOVE = 4e-6
# Far more than the starting points below need; it only ends the loop on NaN.
MOST_MOVES = 64
# A weight of 0 times exp(u) must stay 0.
LARGEST_EXPONENT = 283.0


def _above_root(c: float, goal: float) -> float:
    """A close upper bound on the root of s + c·exp(s) = goal."""
    log_c = math.log(c)
    return math.log(goal + log_c) - log_c if goal + log_c > 1.0 else goal


def solve_exponential(c: float, goal: float) -> float:
    """exp(s) for the s with s + c·exp(s) = goal."""
    if c == 0:
        return math.exp(min(goal, LARGEST_EXPONENT))
    s, power, move = _above_root(c, goal), 0.0, 0.0
    for _ in range(MOST_MOVES):
        power = math.exp(s)
        inverse = 1 / (1 + c * power)
        newton = (s + c * power - goal) * inverse
        move = newton / (1 - 0.5 * newton * c * power * inverse)
        if not abs(move) > LAST_MOVE:
            break
        s -= move
    return power * (1 - move * (1 - 0.5 * move))  # Taylor's formula saves the last exponential


def solve_sigmoid(c: float, goal: float) -> float:
    """sigmoid(s) for the s with s + c·sigmoid(s) = goal."""
    # By symmetry the root can be taken negative, where the equation is convex.
    flip = goal > 0.5 * c
    if flip:
        goal = c - goal
    s = _above_root(0.5 * c, goal) if c > 2.0 else goal
    if s > 0.0:
        s = 0.0
    share = 0.0
    for _ in range(MOST_MOVES):
        power = math.exp(s)
        share = power / (1 + power)
        slope, bend = share * (1 - share), 0.5 - share
        inverse = 1 / (1 + c * slope)
        newton = (s + c * share - goal) * inverse
        move = newton / (1 - newton * c * slope * bend * inverse)
        if not abs(move) > LAST_MOVE:
            share -= slope * move * (1 - bend * move)
            break
        s -= move
    return 1 - share if flip else share


@inlined
def entropy(share: float) -> float:
    return share * math.log(share) if share != 0 else 0.0
