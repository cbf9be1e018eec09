"""How a run has ended."""

import enum

RUNNING = -1  # in place of a status


class Status(enum.IntEnum):
    CONVERGED = 0
    MAX_EPOCHS = 1
    MAX_TIME = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NUMERICAL_FAILURE = 5
    PRECISION_LIMIT = 6


# As plain numbers, for kernels.
CONVERGED, MAX_EPOCHS = Status.CONVERGED.value, Status.MAX_EPOCHS.value
NUMERICAL_FAILURE, PRECISION_LIMIT = Status.NUMERICAL_FAILURE.value, Status.PRECISION_LIMIT.value
