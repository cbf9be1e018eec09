"""Each heuristic of the solver, switched off in turn."""
