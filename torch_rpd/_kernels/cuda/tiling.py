"""Which kernels run a program, and on tiles of what size. The numbers follow from hardware limits, not timings."""

from typing import NamedTuple

import torch

from ..program import Layout, Program

# RESIDENT takes a whole run in one launch. The others are streamed: dense rows that fit in a tile, wider ones, and CSR.
RESIDENT, FUSED, WIDE, SPARSE = range(4)

# A thread holds 16 bytes of each of at most four rows: it repeats the dual step, with some twenty numbers, for each
# row that it has a piece of. Up to 128 float32 columns a program is thus one warp, whose barriers and sums are cheap.
_WARP, _MOST_WARPS, _BYTES_A_THREAD, _ROWS_A_THREAD = 32, 8, 16, 4
_ROW_BYTES = _MOST_WARPS * _WARP * _BYTES_A_THREAD
_TILE_BYTES = _ROWS_A_THREAD * _ROW_BYTES
# A multiprocessor has 65,536 registers, which is this many warps at 128 a thread.
_WARPS_A_PROCESSOR = 16
# One program should get through this many tiles in about the time that the launches of a streamed step take.
_MOST_SERIAL_TILES = 32
# Up to this area a sparse matrix is written out, so that it can be resident.
_MOST_WRITTEN_OUT = 2**20


class Tiling(NamedTuple):
    """With the dtypes, this decides every kernel that is compiled."""

    form: int
    rows: int
    columns: int
    warps: int
    logistic: bool

    def column_tile(self) -> tuple[int, int]:
        """Of a pass over columns. A sparse matrix has few sums and often many columns; a dense one the opposite."""
        return (4, 256) if self.form == SPARSE else (64, 32)


class Plan(NamedTuple):
    """`programs` of this tiling fill the device."""

    tiling: Tiling
    programs: int


def _count_processors(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1


def largest_block(layout: Layout) -> int:
    return max(size for size, _ in layout.blocks.runs)


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def has_kernels(layout: Layout, plan: Plan) -> bool:
    """The host launches a streamed step for one block, which adaptive draws do not tell it."""
    return plan.tiling.form == RESIDENT or not layout.is_adaptive


def choose_plan(program: Program, layout: Layout) -> Plan:
    m, n, block = program.J.shape[-1], program.h.shape[-1], largest_block(layout)
    size, is_sparse = program.state.element_size(), layout.indices is not None
    logistic = any(piece.kernel == "logistic" for piece in layout.J_pieces)
    # In float64 the logistic step of one row fills a thread's 128 registers, and twice as many in a resident kernel.
    is_heavy = logistic and size == 8

    def tiled(form: int, columns: int) -> Plan:
        rows = min(
            _power_of_two(block),
            (1 if is_heavy else _ROWS_A_THREAD) * max(_WARP // columns, 1),
            _TILE_BYTES // (size * columns),
        )
        warps = min(max(columns * size // (_WARP * _BYTES_A_THREAD), 1), _MOST_WARPS)
        programs = _count_processors(program.state.device) * _WARPS_A_PROCESSOR // warps
        programs //= 2 if is_heavy and form == RESIDENT else 1
        return Plan(Tiling(form, rows, columns, warps, logistic), programs)

    columns = _power_of_two(max(n, 16))
    if columns * size <= _ROW_BYTES and (not is_sparse or m * n <= _MOST_WRITTEN_OUT):
        resident = tiled(RESIDENT, columns)
        is_full = 2 * len(program.state) > resident.programs
        if block <= _MOST_SERIAL_TILES * resident.tiling.rows or is_full or layout.is_adaptive:
            return resident
    if is_sparse:
        return tiled(SPARSE, min(_power_of_two(max(program.matrix.shape[-1] // max(m, 1), 8)), 128))
    return tiled(FUSED, columns) if columns * size <= _TILE_BYTES else tiled(WIDE, _ROW_BYTES // size)
