"""Ranks as threads of this process, joined by gloo on loopback or in memory, and the problems that they share."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch
import torch.distributed as dist

import torch_rpd as rpd
from torch_rpd import functions as fn


def loopback_group(store, rank, size):
    options = dist.ProcessGroupGloo._Options()
    options._devices, options._timeout = [dist.ProcessGroupGloo.create_device("127.0.0.1")], timedelta(seconds=300)
    return dist.ProcessGroupGloo(store, rank, size, options)


class MemoryGroup:
    """Stands in for gloo where only the arithmetic is tested, since thousands of exchanges on a socket are slow."""

    def __init__(self, rank, parts, barrier):
        self.own, self.parts, self.barrier = rank, parts, barrier

    def rank(self):
        return self.own

    def size(self):
        return len(self.parts)

    def name(self):
        return "memory"

    def allreduce(self, tensors, options):
        (self.parts[self.own],) = tensors
        return self

    def wait(self, timeout):
        self.barrier.wait(timeout.total_seconds())
        total = torch.stack(self.parts).sum(0)
        self.barrier.wait(timeout.total_seconds())
        self.parts[self.own].copy_(total)


def on_ranks(size, task, in_memory=False):
    """What task(rank, group) returns or raises on each rank. The groups live until all have ended."""
    store, groups, parts, barrier = dist.HashStore(), [], [None] * size, threading.Barrier(size)

    def run(rank):
        group = MemoryGroup(rank, parts, barrier) if in_memory else loopback_group(store, rank, size)
        groups.append(group)
        try:
            return task(rank, group)
        except Exception as error:
            return error

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))


def data(m=240, n=8):
    """A with a last column of ones, real targets, and labels."""
    generator = torch.Generator().manual_seed(0)
    A, noise, x = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((m, n), (m,), (n,)))
    A[:, -1] = 1
    targets = A @ x + noise
    return A, targets, targets.sign()


def logistic(rows=slice(None)):
    A, _, labels = data()
    return rpd.Problem(A[rows], fn.Logistic(labels[rows]), fn.SquaredL2())


def half(rank):
    return slice(120 * rank, 120 * (rank + 1))
