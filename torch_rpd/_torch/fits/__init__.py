"""Large fits with a smooth loss, by matrix products: min h(W) + f(XW), for one column of W or many.

X has m rows and n features. A batch that shares X and h is more columns, so C = items·K. W and Xᵀy are (n, C). The
scores u and their dual variables y are (C, rows) for each block, so that a softmax runs along whole vectors.
"""
