"""The numbers from which the order of adaptive draws follows. `_kernels/sweeps.py` has the formula."""

MOVING, LENGTH, RESHUFFLED = -3, -2, -1
# Primes above any k, so that r ↦ (stride·r + shift) mod k is a permutation.
STRIDES = tuple(2**31 + d for d in (11, 45, 65, 95, 129, 135, 165, 209, 219, 221, 239, 245, 281, 303, 345, 351))
# Multiplicative hashing by the golden ratio: sweep j has the shift (j·HASH) // 2¹⁶, which also picks its stride.
HASH = 2654435761
