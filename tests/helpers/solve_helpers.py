"""What the tests of `solve` and of the estimators share."""

import tracemalloc

import torch


def peak_bytes(task):
    """The task's result, and the larger of NumPy's peak memory and torch's largest allocation."""
    with torch.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()  # only now, since the profiler's first start imports much
        try:
            result = task()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    return result, max(peak, *[event.self_cpu_memory_usage for event in profile.events()])
