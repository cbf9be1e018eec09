"""Losses on predicted costs, by the decisions that they lead to. They need no gradient of the oracle."""

from ._decisions import fenchel_young, spo_plus

__all__ = ["fenchel_young", "spo_plus"]
