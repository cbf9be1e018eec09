"""The last few bases of shared matrices. A layer's constraints seldom change, and comparing them costs only n²."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import download
from .active_set import Gram
from .factored import Basis, Matrices, Split, basis_of

_MOST_KEPT, _MOST_BYTES = 8, 2**27


class Factored(NamedTuple):
    """`rough` is the basis in float32, for the steps. The norms are those of A's rows and columns, and positive."""

    basis: Basis
    rough: Basis
    gram: Gram
    row_norms: Tensor
    column_norms: Tensor
    is_regular: bool


class _Entry(NamedTuple):
    key: tuple
    values: list[Tensor]
    factored: Factored
    nbytes: int


# Replaced whole, so threads and forked children need no lock.
_entries: tuple[_Entry, ...] = ()


def _positive(squares: Tensor) -> Tensor:
    return torch.where(squares > 0, squares, 1.0).sqrt()


def _factored(split: Split) -> Factored:
    basis, squares = basis_of(split.matrices, split.J), split.matrices.A.square()
    is_regular, is_flat = download([basis.is_regular.all().float(), Gram.has_flat_directions(basis).float()])
    columns = _positive(squares.sum(-2))
    rows = _positive(squares.sum(-1))
    return Factored(basis, basis.to(torch.float32), Gram.of(basis, bool(is_flat)), rows, columns, bool(is_regular))


def _values(matrices: Matrices) -> list[Tensor]:
    return [v for v in (matrices.diagonal, matrices.Q, matrices.A) if v is not None]


def _key(split: Split) -> tuple:
    matrices, parts = split.matrices, split.J.parts(sum([stop - start for start, stop in split.matrices.rows]))
    groups = [(part.group, start, stop) for part, start, stop in parts]
    return matrices[3:], groups, [(v.shape, v.device, type(v)) for v in _values(matrices)]


def _is_equal(first: list[Tensor], second: list[Tensor]) -> bool:
    if first[0].is_cpu:
        return all(map(torch.equal, first, second))
    return bool(torch.stack([(a == b).all() for a, b in zip(first, second)]).all())


def factored(split: Split) -> Factored:
    """Matrices are compared by value, so a change in place is noticed."""
    global _entries
    key, values = _key(split), _values(split.matrices)
    if split.matrices.diagonal.dim() > 1 or any([v.dim() > 2 for v in values]):
        return _factored(split)
    entries = _entries
    entry = next((own for own in entries if own.key == key and _is_equal(own.values, values)), None)
    if entry is None:
        with torch.inference_mode(False):
            values, found = [v.clone() for v in values], _factored(split)
        nbytes = sum([v.numel() * v.element_size() for v in (*values, *found.basis, *found.rough, found.gram.matrix)])
        entry = _Entry(key, values, found, nbytes)
    kept, room = list[_Entry](), _MOST_BYTES
    for own in [entry, *[own for own in entries if own is not entry]][:_MOST_KEPT]:
        if own.nbytes <= room:
            kept, room = [*kept, own], room - own.nbytes
    _entries = tuple(kept)
    return entry.factored
