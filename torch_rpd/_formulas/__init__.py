"""What the torch code and the CPU kernels have in common: plain arithmetic, and names. Nothing here imports torch."""
