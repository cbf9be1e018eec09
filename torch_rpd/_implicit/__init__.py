"""The derivative of a solution, from the optimality conditions."""
