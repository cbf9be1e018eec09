"""Families of problems. Each can be drawn as it is trained on, larger, or from shifted data."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import skimage.data
import sklearn.datasets
import torch
from torch import Tensor

import torch_rpd as rpd
from torch_rpd import functions as fn

VARIANTS = ("unseen", "larger", "shifted")


class Batch(NamedTuple):
    """Problems of one `kind`. `A` is (m, n), dense or sparse, or (B, m, n); `target` and `center` are (B, ...).

    lasso: ½‖Ax − target‖² + weight·‖x‖₁           projection: ½‖x − center‖² subject to Ax ≤ target
    svm: Σ hinge(target·Ax) + weight/2·‖x‖²        l1: ½‖x − center‖² + weight·‖Ax − target‖₁
    """

    kind: str
    A: Tensor | scipy.sparse.csr_array
    target: Tensor
    center: Tensor
    weight: float = 1.0
    blocks: int | None = None
    # For total variation, the same differences as an operator, which the layer then takes in place of `A`.
    grid: rpd.operators.Operator | None = None

    def problem(self) -> rpd.Problem:
        f: fn.Function
        h: fn.Function
        if self.kind == "lasso":
            f, h = fn.SquaredL2(center=self.target), fn.L1(self.weight)
        elif self.kind == "svm":
            f, h = fn.Hinge(self.target), fn.SquaredL2(self.weight)
        else:
            f, h = (
                fn.L1(self.weight, 0.0 if self.grid else self.target)
                if self.kind == "l1"
                else fn.Box(upper=self.target),
                fn.SquaredL2(1.0, self.center),
            )
        return rpd.Problem(self.grid or self.A, f, h, blocks=self.blocks)


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


@functools.cache
def _dictionary(m: int) -> Tensor:
    atoms = np.random.default_rng(m).normal(size=(m, 2 * m))
    return torch.from_numpy(atoms / np.linalg.norm(atoms, axis=0))


def lasso(random: np.random.Generator, size: int, variant: str) -> Batch:
    """Sparse codes of noisy signals under one 100 x 200 dictionary. Larger: 200 x 400. Shifted: twice as dense."""
    A = _dictionary(200 if variant == "larger" else 100)
    m, n = A.shape
    codes = random.normal(size=(size, n)) * (random.random((size, n)) < (0.2 if variant == "shifted" else 0.1))
    signals = torch.from_numpy(codes) @ A.T + 0.01 * torch.from_numpy(random.normal(size=(size, m)))
    return Batch("lasso", A, signals, _zeros(size, n), 0.1, blocks=4)


def projection(random: np.random.Generator, size: int, variant: str) -> Batch:
    """Projection onto 100 random halfspaces in 50 dimensions. Larger: 200 in 100. Shifted: from twice as far."""
    n = 100 if variant == "larger" else 50
    G, bounds = random.normal(size=(size, 2 * n, n)) / n**0.5, random.random((size, 2 * n))
    points = random.normal(size=(size, n)) * (4.0 if variant == "shifted" else 2.0)
    return Batch("projection", *map(torch.from_numpy, (G, bounds, points)))


@functools.cache
def _digits(held_out: bool) -> tuple[np.ndarray, np.ndarray]:
    images, digits = sklearn.datasets.load_digits(return_X_y=True)
    return (images - images.mean(0))[held_out::2] / 16, digits[held_out::2]


def svm(random: np.random.Generator, size: int, variant: str) -> Batch:
    """Odd against even on 200 of scikit-learn's digits. Larger: 800. Shifted: below 5 against the rest.

    Training draws from one half of the images, and all else from the other.
    """
    images, digits = _digits(variant != "training")
    rows = np.stack([random.permutation(len(digits))[: 800 if variant == "larger" else 200] for _ in range(size)])
    labels = np.where(digits[rows] < 5 if variant == "shifted" else digits[rows] % 2, 1.0, -1.0)
    return Batch("svm", torch.from_numpy(images[rows]), torch.from_numpy(labels), _zeros(size, images.shape[1]))


@functools.cache
def _image(name: str) -> np.ndarray:
    pixels = getattr(skimage.data, name)() / 255
    return pixels.mean(-1) if pixels.ndim == 3 else pixels


@functools.cache
def _differences(side: int) -> scipy.sparse.csr_array:
    """Horizontal, then vertical differences, each from even positions first: four blocks of orthogonal rows."""
    line = scipy.sparse.csr_array(np.diff(np.eye(side), axis=0))
    halves, identity = (line[0::2], line[1::2]), scipy.sparse.eye_array(side)
    parts = [scipy.sparse.kron(identity, half) for half in halves]
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(parts + [scipy.sparse.kron(half, identity) for half in halves]))
    matrix.eliminate_zeros()
    return matrix


def cut_patches(random: np.random.Generator, size: int, variant: str, side: int) -> np.ndarray:
    """(size, side²). Training and evaluation use different photographs, and "shifted" takes textures."""
    sources = {"training": ("astronaut", "coffee", "coins"), "shifted": ("brick", "grass", "gravel")}
    patches = []
    for name in random.choice(sources.get(variant, ("camera", "chelsea", "rocket")), size):
        top, left = (random.integers(length - side) for length in _image(name).shape)
        patches.append(_image(name)[top : top + side, left : left + side].ravel())
    return np.stack(patches)


def tv(random: np.random.Generator, size: int, variant: str) -> Batch:
    """Denoising of 17 x 17 patches of scikit-image's photographs. Larger: 33 x 33. Shifted: textures, more noise."""
    side, noise = 33 if variant == "larger" else 17, 0.2 if variant == "shifted" else 0.1
    noisy = cut_patches(random, size, variant, side) + noise * random.normal(size=(size, side * side))
    A = _differences(side)
    return Batch("l1", A, _zeros(size, A.shape[0]), torch.from_numpy(noisy), 0.1, blocks=4)


def tv_grid(random: np.random.Generator, size: int, variant: str) -> Batch:
    """The problems of `tv` as `TVLayer` states them: one block, which adaptive draws step in the grid's metric."""
    batch = tv(random, size, variant)
    side = math.isqrt(batch.center.shape[-1])
    return batch._replace(blocks=None, grid=rpd.operators.FiniteDifferences((side, side)))


def deviations(random: np.random.Generator, size: int, variant: str) -> Batch:
    """Least absolute deviations with a ridge, on 150 rows of scikit-learn's diabetes. Shifted: less ridge."""
    features, targets = (v[variant != "training" :: 2] for v in sklearn.datasets.load_diabetes(return_X_y=True))
    features, targets = features / features.std(0), (targets - targets.mean()) / targets.std()
    rows = np.stack([random.permutation(len(targets))[: 220 if variant == "larger" else 150] for _ in range(size)])
    A, target = torch.from_numpy(features[rows]), torch.from_numpy(targets[rows])
    return Batch("l1", A, target, _zeros(size, A.shape[-1]), 1.0 if variant == "shifted" else 0.1)


Family = Callable[[np.random.Generator, int, str], Batch]


def _in_blocks(family: Family, blocks: int | None) -> Family:
    return lambda random, size, variant: family(random, size, variant)._replace(blocks=blocks)


MAIN_FAMILIES: dict[str, Family] = {"lasso": lasso, "projection": projection, "svm": svm, "tv": tv}
FAMILIES = MAIN_FAMILIES | {
    "tv_grid": tv_grid,
    "lasso_rows": _in_blocks(lasso, None),
    "deviations": deviations,
    "projection_8": _in_blocks(projection, 8),
}


def training_problems(families: list[Family], seed: int, size: int) -> Iterator[rpd.Problem]:
    """Fresh batches without end, from each family in turn."""
    random = np.random.default_rng([0, seed])
    while True:
        for family in families:
            yield family(random, size, "training").problem()
