F = {}


def rec(r, names):
    for n in names.split():
        a, _, b = n.partition("=")
        F[a] = (r, b or a)


rec(
    "problem",
    "entries blocks columns column_cost launch_cost iteration_eps free has_fixed_blocks is_family is_quadratic is_smooth may_pin can_repair is_warm",
)
rec("work", "epochs steps spent in_all=sweeps budget")
rec(
    "stopping",
    "tol max_epochs best_error best_objective best_epochs most_objective most_x_size final_error met_epochs keeps is_ending is_stuck",
)
rec(
    "restart",
    "restarts_from=source since_restart=sweeps x_step_at_restart=x_step y_step_at_restart=y_step last_step rival=candidate",
)
rec(
    "balance",
    "balance=value first_balance=first least_balance=least most_balance=most balance_limit=limit ridge may_floor is_floored needs_metric",
)
rec("working_set", "caution=margin share members=size")
rec(
    "round",
    "round_epochs=sweeps epochs_left=left wanted_epochs=wanted last_estimate epoch_cost=sweep_cost gathered gathered_if_full parts most_parts",
)
rec(
    "factor", "is_factored=is_used wants_factor=is_wanted has_factor=is_made factor_cost=cost solve_cost factor_due=due"
)
rec(
    "finish",
    "insists=is_required wants_finish=is_wanted is_polished finish_cost=cost next_finish=due aim attempts most_factorisations pending",
)
rec("rays", "wants_look=is_wanted next_look=due")
