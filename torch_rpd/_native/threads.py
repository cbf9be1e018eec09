"""Running serial kernels on as many threads as torch may use."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")

# Handing a task to another thread costs about as much as this many multiplications.
_WORTH_A_THREAD = 200_000


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 32), "torch_rpd")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # a child has none of its parent's threads


def limit() -> int:
    import torch  # not at the top, since the build has none

    return torch.get_num_threads()


def split(items: int, work: float, per_thread: int = 1) -> list[tuple[int, int]]:
    """Ranges of the items, `per_thread` for each thread that `work` multiplications in all can keep busy."""
    if items == 1 or work < 2 * _WORTH_A_THREAD:
        return [(0, items)] if items else []
    threads = int(min(limit(), work // _WORTH_A_THREAD))
    count = min(items, threads * per_thread if threads > 1 else 1)
    return [(items * k // count, items * (k + 1) // count) for k in range(count)]


@contextlib.contextmanager
def alongside(work: Callable[[], None], count: int) -> Iterator[None]:
    """Up to so many other threads do this work, and are waited for at the end."""
    helpers = []
    # Once the main thread has ended, the pool takes no more tasks.
    with contextlib.suppress(RuntimeError):
        for _ in range(count):
            helpers.append(_pool.submit(work))
    try:
        yield
    finally:
        helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    for helper in helpers:
        helper.result()


def run(task: Callable[[int, int], Result], ranges: list[tuple[int, int]]) -> list[Result]:
    """[task(*range) for range in ranges], with each thread taking the next range when it is free."""
    if len(ranges) <= 1:
        return [task(*ranges[0])] if ranges else []
    results: dict[int, Result] = {}
    waiting = iter(list(enumerate(ranges)))

    def work() -> None:
        for index, bounds in waiting:
            results[index] = task(*bounds)

    with alongside(work, min(len(ranges), limit()) - 1):
        try:
            work()
        finally:
            # After an error or Ctrl-C, leave the others nothing more to take.
            list(waiting)
    return [results[index] for index in range(len(ranges))]


def spread(task: Callable[..., Result], arguments: tuple, items: int, work: float, per_thread: int = 1) -> list[Result]:
    """task(*arguments, start, stop) on the ranges of `split`."""
    if items == 1:
        return [task(*arguments, 0, 1)]
    return run(functools.partial(task, *arguments), split(items, work, per_thread))
