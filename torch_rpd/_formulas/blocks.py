"""The partition of the rows into consecutive blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """Runs of equal blocks, as (rows in a block, number of blocks): a million single rows are one run."""

    runs: tuple[tuple[int, int], ...]

    @staticmethod
    def of(sizes: Sequence[int]) -> "Blocks":
        runs: list[tuple[int, int]] = []
        for size in sizes:
            runs.append((size, runs.pop()[1] + 1) if runs and runs[-1][0] == size else (size, 1))
        return Blocks(tuple(runs))

    @property
    def number(self) -> int:
        """p, the number of blocks."""
        return self.runs[0][1] if len(self.runs) == 1 else sum([count for _, count in self.runs])

    def sizes(self) -> list[int]:
        return [size for size, count in self.runs for _ in range(count)]

    def spans(self) -> list[tuple[int, int, int]]:
        """(first row, end row, rows in a block) of each run."""
        spans, start = [], 0
        for size, count in self.runs:
            spans.append((start, start + size * count, size))
            start += size * count
        return spans

    def edges(self) -> np.ndarray:
        """Block i is the rows edges[i]..edges[i + 1]."""
        stops = [
            np.arange(1, count + 1) * size + start for (start, _, size), (_, count) in zip(self.spans(), self.runs)
        ]
        return np.concatenate([[0], *stops], dtype=np.int64)

    def merged(self, number: int) -> "Blocks":
        """`number` blocks, each the union of a nearly equal number of these."""
        if number >= self.number:
            return self
        each, extra = self.number // number, self.number % number
        if len(self.runs) == 1:
            size = self.runs[0][0]
            runs = (size * (each + 1), extra), (size * each, number - extra)
            return Blocks(runs if extra else runs[1:])
        sizes = self.sizes()
        starts = [i * each + min(i, extra) for i in range(number + 1)]
        return Blocks.of([sum(sizes[start:stop]) for start, stop in zip(starts, starts[1:])])
