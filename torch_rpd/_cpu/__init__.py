"""The CPU kernels, on NumPy arrays. They compute, and `_rules` decides. Nothing here imports torch."""
