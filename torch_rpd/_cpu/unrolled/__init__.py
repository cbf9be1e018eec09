"""The unrolled steps, forward and in reverse."""
