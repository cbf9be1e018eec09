"""The solver's kernels on the CPU, for a matrix and built-in functions."""
