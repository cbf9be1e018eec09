"""Linear maps to use as A without forming a matrix."""

from ._base import Operator
from ._custom import Custom
from ._grids import Convolution, FiniteDifferences
from ._matrix_product import MatrixProduct
from ._stack import Stack

__all__ = ["Convolution", "Custom", "FiniteDifferences", "MatrixProduct", "Operator", "Stack"]
