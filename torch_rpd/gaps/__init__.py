"""The paper's measures of how far a point is from a saddle point of L(x, y) = h(x) + <Ax, y> − J(y), with J = f*.

A point is a `Solution`, a pair (x, y), or a `Progress`, so that each measure can go into a `TensorBoardLogger`.
Its leading dimensions broadcast against the problem's batch. All measures are differentiable.
"""

from ._measures import PerturbedGap, g0, perturbed, q0, run_with_perturbation

__all__ = ["PerturbedGap", "g0", "perturbed", "q0", "run_with_perturbation"]
