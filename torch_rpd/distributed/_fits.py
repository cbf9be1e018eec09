"""Which jobs are large smooth fits. Their steps need one sum over the processes each, and run as they are."""

from torch import Tensor

from .._problem.options import Options
from .._problem.problem import Saddle
from .._torch.fits import backend
from .._torch.fits.losses import Loss, kind_of
from ..operators import MatrixProduct
from ..operators._sparse import Sparse
from ._team import SpreadRows, Team


def spread_fit(saddle: Saddle, team: Team, x: Tensor, options: Options) -> backend.FitBackend | None:
    """From x, which all processes have. All make the same choice."""
    data = None if options.backend in ("numba", "triton") else backend.fit_data(saddle)
    kind = data and kind_of(saddle.J, data.columns)
    if data is None or kind is None:
        table = team.gather(*[0] * 7)
    else:
        # On a CPU, sweeps over sparse rows do less work than steps that move all of x.
        suits_sweeps = isinstance(data.X, Sparse) and saddle.prototype.is_cpu and options.backend == "auto"
        figures = (
            data.X.shape[0],
            data.X.values.numel(),
            suits_sweeps,
            isinstance(data.X, Sparse),
            isinstance(saddle.A, MatrixProduct),
        )
        table = team.gather(1 + Loss.__subclasses__().index(kind), data.columns, *figures)
    rows, entries, sweepers, sparse, products = table[:, 2:].sum(0).tolist()
    if data is None or not (table[:, :2] == table[0, :2]).all() or not entries:
        return None
    if not products and (sweepers or not backend.is_large(rows, entries)):
        return None
    if not (products or sparse) and backend.is_wide_and_dense(data, int(rows), int(entries)):
        return None
    return backend.FitBackend(data, saddle, (x, x[:0]) if x.any() else None, options, 0, SpreadRows(team, int(rows)))
