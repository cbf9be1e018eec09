"""Linear maps to use as A without forming a matrix."""

from ._base import Operator
from ._convolution import Convolution
from ._custom import Custom
from ._fourier import Fourier
from ._grids import FiniteDifferences
from ._matrix_product import MatrixProduct
from ._stack import Stack

__all__ = ["Convolution", "Custom", "FiniteDifferences", "Fourier", "MatrixProduct", "Operator", "Stack"]
