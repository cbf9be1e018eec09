"""Learn the rules of 4 × 4 sudoku from solved boards, as in Amos and Kolter's OptNet.

python examples/learn_sudoku.py [--quick]

A board is 64 numbers: for each cell, one for each digit. The layer gives the x ≥ 0 with Ax = b that agrees best with
the clues. A and b begin as random numbers, and are trained so that x becomes the solved board. Nothing tells the model
that there are rows, columns or squares. The test puzzles have solutions that no training puzzle has.
"""

import argparse
import itertools
import time

import torch
from torch import Tensor

from torch_rpd.layers import QPLayer

SIZE, RULES, BATCH = 64, 40, 64


def solved_boards() -> Tensor:
    """All 288, as digits 0 to 3: (288, 16)."""
    rows = torch.tensor(list(itertools.permutations(range(4))))
    boards = rows[torch.cartesian_prod(*[torch.arange(len(rows))] * 4)]
    squares = boards.reshape(-1, 2, 2, 2, 2).transpose(2, 3).reshape(-1, 4, 4)
    is_valid = [((1 << groups).sum(-1) == 15).all(-1) for groups in (boards.mT, squares)]
    return boards[is_valid[0] & is_valid[1]].flatten(1)


def puzzles(boards: Tensor, solutions: Tensor) -> tuple[Tensor, Tensor]:
    """Clues and solutions, (puzzles, 64). Clues are taken away in random order for as long as one board fits them."""
    differs, is_given = solutions[:, None] != boards, torch.ones(solutions.shape, dtype=torch.bool)
    for cells in torch.rand(solutions.shape).argsort(-1).T:
        fewer = is_given.scatter(1, cells[:, None], False)
        is_unique = (~(differs & fewer[:, None]).any(-1)).sum(-1, keepdim=True) == 1
        is_given = torch.where(is_unique, fewer, is_given)
    digits = torch.nn.functional.one_hot(solutions, 4).double()
    return (digits * is_given[..., None]).flatten(1), digits.flatten(1)


class Sudoku(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layer, self.A = QPLayer(), torch.nn.Parameter(torch.randn(RULES, SIZE).double() / 4)
        # With b = A·exp(inside), the constraints can be met whatever A is.
        self.inside = torch.nn.Parameter(torch.zeros(SIZE).double())

    def forward(self, clues: Tensor) -> Tensor:
        identity, b = torch.eye(SIZE).double(), self.A @ self.inside.exp() / 4
        return self.layer(0.1 * identity, -clues, -identity, torch.zeros(SIZE).double(), self.A, b)


def share_solved(model: Sudoku, clues: Tensor, solutions: Tensor) -> float:
    with torch.no_grad():
        found, wanted = (x.unflatten(-1, (16, 4)).argmax(-1) for x in (model(clues), solutions))
    return (found == wanted).all(-1).double().mean().item()


def main(quick: bool = False) -> float:
    torch.manual_seed(0)
    boards, began = solved_boards(), time.monotonic()
    training, test = boards[torch.randperm(len(boards))].split([230, 58])
    clues, solutions = puzzles(boards, training.repeat(20, 1))
    unseen, model, steps = puzzles(boards, test.repeat(10, 1)), Sudoku(), 250 if quick else 1000
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    print(f"Unseen boards solved before training: {share_solved(model, *unseen):.1%}")
    for step in range(1, steps + 1):
        chosen = torch.randint(len(clues), (BATCH,))
        loss = (model(clues[chosen]) - solutions[chosen]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        decay.step()
        if step % 100 == 0:
            print(f"step {step}: loss {loss:.1e}, {time.monotonic() - began:.0f} s", flush=True)
    share = share_solved(model, *unseen)
    print(f"Unseen boards solved after training: {share:.1%}")
    return share


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    main(**vars(parser.parse_args()))
