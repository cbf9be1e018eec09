"""The linearised optimality conditions on the CPU, one batch item at a time."""
