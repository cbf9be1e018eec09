"""One rank of a job of two processes: `python distributed_worker.py FOLDER RANK STAGE`. It saves what it found."""

import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from distributed_helpers import half, logistic

import torch_rpd as rpd
from torch_rpd import functions as fn
from torch_rpd import schedules

TOL = 1e-10


class Model(torch.nn.Module):
    """A Lasso with a trained dictionary and trained steps."""

    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.dictionary = torch.nn.Parameter(torch.randn(6, 5))
        self.layer = rpd.RPDLayer(epochs=4, schedule=schedules.Learned(4, **options))
        for parameter in self.layer.parameters():
            torch.nn.init.normal_(parameter, std=0.2)

    def forward(self, signals, seed):
        problem = rpd.Problem(self.dictionary, fn.SquaredL2(center=signals), fn.L1(0.1))
        return self.layer(problem, generator=torch.Generator().manual_seed(seed)).x


def training_gradients(wrap, items):
    """Those of two steps, as DistributedDataParallel only finds an unused parameter at the second."""
    found = []
    for options in ({}, {"safe": False, "extrapolation": True, "averaging": True, "conditioned": True, "blocks": 6}):
        model = wrap(Model(**options).double())
        optimizer, signals = torch.optim.SGD(model.parameters(), 0.01), torch.randn(2, 8, 6, dtype=torch.float64)
        for step in range(2):
            optimizer.zero_grad()
            (model(signals[step, items], step) - 1).square().mean().backward()
            found += [parameter.grad.clone() for parameter in model.parameters()]
            optimizer.step()
    return found


def main(folder, rank, stage):
    dist.init_process_group("gloo", init_method=(folder / f"{stage}.store").as_uri(), rank=rank, world_size=2)

    def crash(progress):
        if stage == "crash" and rank == 1 and progress.epoch >= 8:
            os.kill(os.getpid(), signal.SIGKILL)

    found = {}
    if stage == "crash":
        found["gradients"] = training_gradients(
            torch.nn.parallel.DistributedDataParallel, slice(4 * rank, 4 * rank + 4)
        )
    try:
        options = {"checkpoint": folder / "saved", "checkpoint_every": 1e-9, "callback": crash}
        solution = rpd.distributed.solve(logistic(half(rank)), tol=TOL, **options)
        found |= {"x": solution.x, "epochs": solution.epochs, "status": solution.status}
    except ConnectionError as error:
        found["error"] = str(error)
    torch.save(found, folder / f"{stage}-{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
