"""What a plan keeps for the solver's kernels."""

import numpy as np

from .._formulas.blocks import Blocks
from .._formulas.certificate import Certificate
from .._formulas.pieces import Param
from .._native.memory import aligned_together, mostly_unused, padded_length
from .._rules.factor import go_over_to_maps
from .factored.presolve import NOT_REDUCED, Presolve, Reduced
from .factored.slots import Split
from .plan import HostProblem
from .rows import epochs
from .sides import CHUNK
from .solver import FactoredMemory, Scratch, SolverMemory
from .state import Columns, Epoch, FamilyRow, GeneralRow, Rows
from .terms import Buffer, cells_of
from .terms.pieces import as_records

NOT_FACTORED = FactoredMemory(NOT_REDUCED, np.zeros((1, 0, 0)), np.zeros((1, 0, 0)), np.zeros((1, 0)))


def _for_each_item(count: int, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Pages that are never touched cost nothing, and most items pass their memory on."""
    return aligned_together(*[(count, *shape) for shape in shapes], allocate=mostly_unused if count > 1 else np.empty)


def _new_buffer(size: int, pieces: np.ndarray, least: int = 0) -> np.ndarray:
    """For a side's `pieces`, and at least `least` entries at a time."""
    return np.zeros((Buffer.COUNT, max(least, min(CHUNK, size), int(pieces["group"].max())) if len(pieces) else 0))


class SolverPart:
    """For steps on these `blocks`. `J` is the term as the steps read it."""

    def __init__(self, problem: HostProblem, blocks: Blocks) -> None:
        (m, n), count, storage = problem.arrays.A[:2], problem.count, problem.matrix.storage
        self.h, self.J, (piece, *others) = *problem.plan.terms, problem.plan.key.J_pieces
        edges = np.zeros(0, np.uint32) if blocks.number >= m else blocks.edges().astype(np.uint32)
        if len(edges):
            self.J = self.J._replace(pieces=as_records(problem.plan.key.J_pieces))
        shapes = [(Columns.COUNT, padded_length(n)), (Rows.COUNT, padded_length(m)), (Epoch.COUNT, padded_length(n))]
        columns, rows, work, records, whole = _for_each_item(count, *shapes, (8 * m,))
        family, general = (records[:, :0].copy(), records)[:: 1 if len(self.J.pieces) else -1]
        self.memory = SolverMemory(
            columns,
            rows,
            work,
            family.view(FamilyRow.dtype),
            general.view(GeneralRow.dtype),
            np.empty((count, blocks.number if m else 0), np.uint32),
            np.empty((count, n)),
            np.empty((count, m)),
            np.empty((count, len(Certificate._fields))),
            edges,
            epochs.lazy_epoch[storage].cell,
            epochs.full_epoch[storage].cell,
            epochs.sweep_part[storage].cell,
            0 if others or piece.wrappers or len(edges) else cells_of(piece.kernel)[-1],
        )
        # x, y and the certificates, in the shape of the batch.
        own = self.memory.best_x, self.memory.best_y, self.memory.certificates
        self.results = [array.reshape(*problem.batch, array.shape[1]) for array in own]
        self.largest_block, self.nbytes = max([size for size, _ in blocks.runs]), whole.nbytes + 12 * count * (m + n)
        self._idle: list[tuple[tuple, Scratch]] = []

    def take_scratch(self, reduced: Reduced, shared: int) -> tuple[tuple, Scratch]:
        """For one thread, which gives it back. `shared` is the length of that vector."""
        variant = len(reduced.is_family), reduced.pieces.tobytes(), shared
        try:
            if (found := self._idle.pop())[0] == variant:
                if shared:
                    found[1].shared.fill(0)
                return found
        except IndexError:
            pass
        x, y = _new_buffer(self.h.size, self.h.pieces), _new_buffer(self.J.size, self.J.pieces, self.largest_block)
        return variant, Scratch(x, y, _new_buffer(variant[0], reduced.pieces), np.zeros(shared))

    def give_back(self, scratch: tuple[tuple, Scratch]) -> None:
        self._idle.append(scratch)


class FactoredPart:
    """For a reduced problem of this `size`, whose factor has this `length`."""

    def __init__(self, count: int, size: int, length: int) -> None:
        shapes = (Split.COUNT, padded_length(size)), (Param.COUNT, padded_length(size)), (length,)
        z, tables, factors, whole = _for_each_item(count, *shapes)
        self.arrays, self.nbytes = (z, tables, factors), whole.nbytes


class _FilledPart:
    def __init__(self, count: int, *lengths: int) -> None:
        *self.arrays, whole = _for_each_item(count, *[(length,) for length in lengths])
        self.nbytes = whole.nbytes


def answer_maps(presolve: Presolve, factored: FactoredMemory, controls: np.ndarray) -> FactoredMemory:
    """For the items that take factored steps and ask for maps. Returns the memory, with theirs if they go over."""
    items = controls["factor"]["is_wanted"] & controls["factor"]["is_used"]
    if not items.any():
        return factored
    cost, found = presolve.mapped_costs(float(controls["work"]["spent"][items].max()))
    go_over_to_maps(controls, *cost)
    if found is None or not controls["factor"]["is_mapped"].any():
        return factored
    (filled, length), host = found, presolve.host
    sizes = filled.A.entries, length, 2 * len(factored.reduced.is_family)
    own = host.plan.part("filled", sizes, lambda: _FilledPart(host.count, *sizes))
    return FactoredMemory(*factored[:4], filled, *own.arrays)
