"""What the kernels of the finish see of one problem."""

from typing import NamedTuple

from ..._native.annotations import Indices, Table
from ..linalg.analysis import Structure
from ..linalg.storage import Matrix
from ..sides import Side


class NewtonState(NamedTuple):
    """One problem and a thread's memory. `order` lists the factor's rows.

    `products`, `gram` and `bases` are addresses. The last is 0 without groups, or if it `is_iterative` on them.
    """

    A: Matrix
    Q: Matrix
    structure: Structure
    products: int
    gram: int
    bases: int
    is_iterative: bool
    h: Side
    J: Side
    h_grad: Table
    J_grad: Table
    order: Indices
    slots: Table
    factor: Table
