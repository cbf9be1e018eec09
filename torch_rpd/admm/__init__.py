"""Multi-block problems: min Σ f_i(x_i) subject to Σ A_i x_i = b."""

from ._multiblock import MultiBlock, Result, proximal, randomized

__all__ = ["MultiBlock", "Result", "proximal", "randomized"]
