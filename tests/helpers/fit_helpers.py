"""Generated data with strongly correlated columns, on which steps with a diagonal metric take thousands of epochs."""

import numpy as np
import torch


def one_hot(m, features=8, levels=6):
    """Categories of very unequal frequency, so that the columns are dependent and some are rare; and noisy labels."""
    random, odds = np.random.default_rng(0), 0.4 ** np.arange(levels)
    X = np.eye(levels)[random.choice(levels, (m, features), p=odds / odds.sum())].reshape(m, -1)
    scores = X @ random.normal(size=X.shape[1])
    return torch.from_numpy(X), torch.from_numpy(np.sign(scores - np.median(scores) + random.normal(size=m)))


def few_factors(m, n, factors=5):
    """Columns on different scales that mostly follow a few factors; and noisy targets."""
    random = np.random.default_rng(0)
    X = random.normal(size=(m, factors)) @ random.normal(size=(factors, n)) + 0.1 * random.normal(size=(m, n))
    targets = X @ random.normal(size=n) / n**0.5 + 0.3 * random.normal(size=m)
    return torch.from_numpy(X * np.geomspace(0.3, 3, n)), torch.from_numpy(targets)
