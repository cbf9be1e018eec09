"""All that the solver's rules know of one batch item: a NumPy record, which kernels fill and act on."""

from typing import Annotated, TypeAlias

import numba
import numpy as np

from .._kernels.cpu.compiling import record_type
from .._kernels.cpu.measure import CONSTANTS
from .._problem.certificate import Certificate

# The points that a check measures: the last iterate, and as its rival the mean since the last restart, or the cold
# start's x with the last y.
NOTHING, LAST, MEAN, COLD = range(4)


CANDIDATE = record_type(
    {
        float: "objective error "  # of the certificate with y as it is
        "estimate "  # the error with y repaired, where the gap is small enough to make that worth finding
        "x_size "  # the root mean square
        "x_step y_step "  # the squared lengths of a proximal step in the metrics, at the balance 1
        "x_travel y_travel"  # the squared distances from the last restart in the metrics
    }
)

CONTROL = record_type(
    {
        float: "tol max_epochs "
        "iteration_eps "  # of the dtype of the iterates
        "entries columns blocks "  # that the kernels see of A
        "column_cost launch_cost "  # of an update of x, for each column; and the item's share of a step's torch calls
        "ridge "  # the common curvature of h if the steps are lazy, else 0
        "balance first_balance least_balance most_balance "
        "epochs steps "  # the work done: passes over all rows, and updates of x
        "share "  # of the rows, in the working set
        "epoch_cost budget "  # in entries of A; the budget is what may be spent before returning to Python
        "since_restart in_all "  # in epochs of the working set
        "x_step_at_restart y_step_at_restart last_step last_estimate "
        "best_error best_objective best_epochs most_objective most_x_size final_error "
        "caution wanted_epochs next_look "
        "spent finish_cost next_finish "  # in entries of A: the work so far, a Newton step's, and that before a finish
        "balance_limit "  # the factor by which the next restart may change the balance; below 1 if it has been falling
        "factor_cost solve_cost "  # in entries of A, for factored steps
        "factor_due "  # the work from which to go over to factored steps, or once on them, to factor anew
        "aim met_epochs",  # the error at which to try the finish, and the epochs after which `tol` was first met
        int: "status slot attempts most_factorisations "
        "pending "  # the status if the finish fails
        "free "  # the coordinate of x on which h is 0, or −1
        "members "  # blocks in the working set
        "gathered gathered_if_full "  # blocks between two updates of x, and that number without lazy steps
        "parts most_parts "  # the threads that share a step in this round, and those that the item has
        "round_epochs epochs_left "
        "rival "  # the second point of the next check
        "keeps restarts_from",  # the point that is the best so far, and the one to go on from; or NOTHING
        np.uint64: "random",
        bool: "has_fixed_blocks is_family is_quadratic is_smooth may_pin may_floor can_repair "
        "is_factored wants_factor has_factor "
        "is_floored needs_metric is_ending is_stuck wants_look wants_finish is_polished is_warm "
        "insists",  # on the finish, even past `tol`
    },
    known=CONSTANTS,
    last=CANDIDATE,
    other=CANDIDATE,
)

Controls: TypeAlias = Annotated[np.ndarray, numba.from_dtype(CONTROL)[::1]]
Control: TypeAlias = Annotated[np.record, numba.from_dtype(CONTROL)]
Candidate: TypeAlias = Annotated[np.record, numba.from_dtype(CANDIDATE)]
CERTIFICATE_FIELDS = len(Certificate._fields)
