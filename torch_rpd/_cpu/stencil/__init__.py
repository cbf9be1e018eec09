"""Accelerated primal-dual steps on the differences of a grid, without a matrix."""
