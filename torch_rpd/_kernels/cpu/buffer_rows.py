"""Rows of the float64 buffer (BUFFER_ROWS, ≥ size) on which pieces are stepped. Columns are absolute entries."""

# What callers of `step_pieces` and `reverse_pieces` write and read.
POINT, GRADIENT, STEP, RESULT, RESULT_GRAD, POINT_GRAD, GRADIENT_GRAD, STEP_GRAD = range(8)

# Inside its wrappers, a kind computes CORE = resolve(PULL, SCALE), and may keep SHARE for its reverse.
PULL, SCALE, CORE, SHARE, PULL_GRAD, SCALE_GRAD, CORE_GRAD = range(8, 15)
BUFFER_ROWS = 15
