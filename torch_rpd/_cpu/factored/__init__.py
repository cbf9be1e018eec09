"""Douglas-Rachford steps (ADMM) with a sparse factor of the whole problem."""
