"""What a caller asks of one solve."""

import math
from typing import Any, NamedTuple

from .._support.checks import check_choice, check_count, check_positive


class Options(NamedTuple):
    """`has_fixed_blocks` makes the CPU kernels take the problem's blocks, as the other back ends always do.

    With `prefers_polish`, `polish=None` takes the finish unless it is very costly, and not only where it is cheap.
    """

    tol: float
    backend: str
    max_epochs: float = math.inf
    max_time: float = math.inf
    has_fixed_blocks: bool = False
    polish: bool | None = None
    prefers_polish: bool = False
    wants_gradient: bool = False
    is_warm: bool = False  # there is a start, whose active set may still hold
    is_hint: bool = False  # that start is the caller's, and may be worse than none
    ends_stalls: bool = False  # as it does unless the caller has set `max_epochs`
    prefers_factor: bool = False

    def allows_kernels(self) -> bool:
        """Whether the CPU kernels may take a problem on the CPU that can be packed."""
        return self.backend in ("auto", "numba")

    def as_numbers(self) -> list[float]:
        """All but the back end, for a custom op. −1 stands for None and infinity, which it cannot take."""
        return [-1.0 if number is None or number == math.inf else float(number) for number in (self.tol, *self[2:])]  # type: ignore[arg-type]

    @staticmethod
    def of(numbers: list[float], backend: str) -> "Options":
        tol, max_epochs, max_time, has_fixed_blocks, polish, *flags = numbers
        limits = [math.inf if limit < 0 else limit for limit in (max_epochs, max_time)]
        return Options(
            tol,
            backend,
            limits[0],
            limits[1],
            bool(has_fixed_blocks),
            None if polish < 0 else bool(polish),
            *map(bool, flags),
        )


def checked_options(tol: Any, max_epochs: Any, max_time: Any, polish: Any = None, backend: str = "auto") -> Options:
    """From a user's values, where None is no limit."""
    check_choice("polish", polish, (True, False, None))
    epochs = math.inf if max_epochs is None else check_count("max_epochs", max_epochs)
    seconds = math.inf if max_time is None else check_positive("max_time", max_time)
    return Options(check_positive("tol", tol), backend, epochs, seconds, False, polish)
