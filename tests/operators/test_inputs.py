"""The built-in operators on vectors of another shape or dtype."""

import pytest
import torch

from torch_rpd import operators

VALUES = torch.arange(-20, 29).reshape(7, 7)
OPERATORS = {
    "direct": lambda values: operators.Convolution(values[:3, :3], (4, 4)),
    "transforms": lambda values: operators.Convolution(values, (4, 4)),
    "product": lambda values: operators.MatrixProduct(values[:4, :4], 4),
    "fourier": lambda values: operators.Fourier(8, values.flatten()[:8]),
    "differences": lambda _: operators.FiniteDifferences(16),
}


@pytest.mark.parametrize("product", ["forward", "adjoint"])
@pytest.mark.parametrize("values", [VALUES, VALUES / 7], ids=["integers", "fractions"])
@pytest.mark.parametrize("name", OPERATORS)
def test_products_round_nothing_away(name, values, product):
    apply, exact = (getattr(OPERATORS[name](own), product) for own in (values, values.double()))
    x = torch.arange(16) % 5
    torch.testing.assert_close(apply(x).double(), exact(x.double()), atol=1e-4, rtol=0)
    torch.testing.assert_close(apply(x / 3).double(), exact(x.double() / 3), atol=1e-4, rtol=0)
    if name != "fourier":
        torch.testing.assert_close(apply(x * 1j).imag.double(), exact(x.double()), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="flatten"):
        apply(torch.ones(4, 4))
