"""The implicit gradient as one CPU kernel, for a matrix and functions that are sums over single entries."""
