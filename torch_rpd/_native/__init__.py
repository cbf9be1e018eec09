"""From Python functions to machine code, and back: the compiler, the store of object files, and the loader.

Nothing here imports torch. Only `compiler.py` and what it imports need numba, so code that is on disk runs without it.
"""
