"""The torch back end for an operator that has a grid's differences among its parts.

Differences have a large null space of Aᵀ, along which y drifts without changing the objective. So the travel of y
overstates the balance. x then converges, while Aᵀy, and with it the certificate, lags by orders of magnitude.
"""

import numpy as np

from .._formulas.certificate import Certificate
from .._problem.options import Options
from .._problem.problem import Saddle
from .._support.tensors import Start, download
from .backend import TorchBackend

# Once the relative gap is below the first, h's side of the error may be this many times f's. On tomography, deblurring,
# inpainting and TV-L1 that certified 1e-3 in a half to a tenth of the epochs. A Lasso took longer with it.
_NEAR, _MOST_LAG = 0.1, 10.0
# At one check the balance falls by this factor at most.
_MOST_FALL = 3.0


class DifferencesBackend(TorchBackend):
    """The gap is a sum of two Fenchel gaps. That of f falls with a higher balance, and that of h with a lower one."""

    def __init__(self, saddle: Saddle, start: Start, options: Options, seed: int) -> None:
        super().__init__(saddle, start, options, seed)
        self.balance = self.controls["balance"]["value"].copy()
        # A block with several draws must keep them all.
        self.controls["problem"]["may_pin"] = False

    def _most_balance(self) -> np.ndarray:
        """By the better candidate of this check."""
        on_host = download([(at.J - at.h - (at.y * at.image).sum(-1)).expand(self.batch) for _, at, *_ in self.found])
        most = []
        with np.errstate(all="ignore"):
            for found, rest in zip(self.found, on_host):
                own = Certificate(*found.certificates.T)
                of_f = own.relative_gap * np.clip((own.objective + rest.numpy().reshape(-1)) / own.gap, 0, 1)
                lag = np.maximum(own.dual_residual, own.relative_gap - of_f) / np.maximum(of_f, own.primal_residual)
                change = np.maximum(np.sqrt(_MOST_LAG / lag), 1 / _MOST_FALL)
                most.append(np.where((lag > 1) & (own.relative_gap < _NEAR), change * self.balance, np.inf))
        return np.where(self.found[0].errors <= self.found[-1].errors, most[0], most[-1])

    def restart(self, controls: np.ndarray) -> None:
        balance = controls["balance"]
        balance["value"] = np.minimum(balance["value"], np.maximum(self._most_balance(), balance["least"]))
        self.balance = balance["value"].copy()
        super().restart(controls)
