"""What the two implementations of the solver's loop have in common."""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._problem.solution import Verdict

RUNNING = -1


class Settings(NamedTuple):
    """`is_watched` asks for control back after every check."""

    tol: float
    max_epochs: float
    seed: int
    is_watched: bool


class Outcome(NamedTuple):
    """The best point so far, and the fields of its `Verdict`. An unfinished item has the status RUNNING.

    The last two only save time: that all items are known to have converged, and the kernel's form of h and J.
    """

    x: Tensor
    y: Tensor
    status: Tensor
    epochs: Tensor
    certificate: Tensor
    has_converged: bool = False
    tables: tuple | None = None

    def verdict(self) -> Verdict:
        return Verdict(self.status, self.epochs, self.certificate)


class Run(Protocol):
    """A batch of problems on its way to a certificate."""

    def advance(self) -> bool:
        """Work for a fraction of a second. Returns whether any item is unfinished."""

    def outcome(self) -> Outcome: ...

    def most_epochs(self) -> float: ...

    def iterates(self) -> tuple[Tensor, Tensor]:
        """The x and y at the last restart of the items that have not converged; the others' are arbitrary."""

    def steps(self) -> tuple[int, Tensor, Tensor, Tensor]:
        """The number of steps taken, and τ, η and the balance as in `Progress`."""

    def stop(self, items: Tensor, status: int) -> None:
        """End the unfinished items of this mask."""
