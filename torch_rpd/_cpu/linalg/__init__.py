"""Products with a matrix, and factorisations."""
