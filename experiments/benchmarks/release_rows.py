"""The rows of release.py, and the worker process that runs them. Only public names, so that any checkout will do."""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_rpd as rpd
from torch_rpd import functions as fn

from . import datasets, erm, erm_tasks, functions, layer_workloads, maros, scale
from .harness import median_seconds
from .layer_search import forward_and_backward, incoming_gradient

UNROLLED_EPOCHS, LP_TOL = 50, 1e-6
PROJECTIONS = ("50", "100", "500", "single", "shared", "tall")


class Row(NamedTuple):
    """`call` is timed. If it returns no `Solution`, `solution` may give one."""

    call: Callable[[], Any]
    solution: Callable[[], rpd.Solution] | None = None


_load, _tasks = functools.lru_cache(1)(datasets.load), functools.cache(erm_tasks.tasks)


def _layer(name: str, dtype: torch.dtype, **mode: int) -> Row:
    work = layer_workloads.workload(name, quick=False)
    layer, inputs = work.ours(**mode), [v.to(dtype) for v in work.inputs]
    incoming = incoming_gradient(layer(*inputs))
    solution = functools.partial(layer.solution, *inputs) if hasattr(layer, "solution") and not mode else None
    return Row(lambda: forward_and_backward(layer, inputs, incoming), solution)


def _fit(task: erm_tasks.Task) -> Row:
    return Row(lambda: rpd.solve(task.problem()))


def _unscaled(data: Path, name: str, loss: str, penalty: str) -> Row:
    return _fit(erm_tasks.Task(name, *_load(data, name), loss, has_intercept=True, **{penalty: 1.0}))


def _scale(make: Callable[..., Any], m: int, n: int) -> Row:
    random = np.random.default_rng(0)
    X = make(m, n, random)
    labels = scale.noisy_labels(X, random)
    return Row(lambda: rpd.solve(rpd.Problem(X, fn.Hinge(labels), fn.SquaredL2())))


def _netlib(data: Path, name: str) -> Row:
    problem, _ = datasets.linear_program(data / f"netlib/{name}.mps")
    return Row(lambda: rpd.solve(problem, tol=LP_TOL))


def _maros(data: Path, name: str) -> Row:
    inputs, _ = maros.read(data / f"maros/{name}.mat")
    return Row(functools.partial(rpd.layers.QPLayer(tol=LP_TOL).solution, *inputs))


def _function(make: Callable[[], functions.Case], method: str) -> Row:
    return Row(getattr(make(), method))


def rows(data: Path | None) -> dict[str, Callable[[], Row]]:
    """What builds each row, by `group/row`. Without `data`, only those on generated data."""
    found: dict[str, Callable[[], Row]] = {}
    for group, mode in (("implicit", {}), ("unrolled", {"epochs": UNROLLED_EPOCHS})):
        for name in layer_workloads.ROWS:
            for dtype in ("float32", "float64") if name in PROJECTIONS else ("float32",):
                found[f"{group}/{name}/{dtype}"] = functools.partial(_layer, name, getattr(torch, dtype), **mode)
    for group, method in (("functions", "forward"), ("functions_backward", "forward_and_backward")):
        for problem, cases in functions.GROUPS.items():
            found |= {f"{group}/{problem}/{k}": functools.partial(_function, v, method) for k, v in cases.items()}
    for kind, make, n in (("sparse", scale.sparse_rows, 10**6), ("dense", scale.dense_rows, scale.DENSE_COLUMNS)):
        found |= {f"scale/{kind}/{m}": functools.partial(_scale, make, m, n) for m in (10**5, 10**6)}
    if data is None:
        return found
    found |= {f"erm/{name}": lambda name=name: _fit(_tasks(data)[name]) for name in erm.ROWS}
    for name in (*datasets.CLASSIFICATION, *datasets.REGRESSION):
        for loss in ("hinge", "logistic") if name in datasets.CLASSIFICATION else ("pinball", "squared"):
            for penalty in ("l2", "l1"):
                found[f"unscaled/{name}/{loss}_{penalty}"] = functools.partial(_unscaled, data, name, loss, penalty)
    for group, build in (("netlib", _netlib), ("maros", _maros)):
        names = datasets.published_optima(data / group)
        found |= {f"{group}/{name}": functools.partial(build, data, name) for name in names}
    return found


def _first_call(row: Row) -> str:
    """It compiles what the row needs. Returns the mean epochs, any status but "converged", and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = row.call()
    parts, solution = [], row.solution() if row.solution else result
    if isinstance(solution, rpd.Solution):
        parts = [f"{solution.epochs.double().mean():,.0f}", *sorted(set(np.ravel(solution.status)) - {"converged"})]
    return ", ".join(parts + ["warns"] * any(warning.category is rpd.AccuracyWarning for warning in caught))


def serve(data: Path | None) -> None:
    """Answer each line of JSON: a row's name by its first call, and a number of seconds by the median time in them."""
    replies, sys.stdout = sys.stdout, sys.stderr
    known = rows(data)
    warnings.simplefilter("ignore")
    print(json.dumps(str(Path(rpd.__file__).parents[1])), file=replies, flush=True)
    for request in map(json.loads, sys.stdin):
        try:
            if isinstance(request, str):
                row = None  # two large rows may not fit in memory
                row = known[request]()
            reply = _first_call(row) if isinstance(request, str) else median_seconds(row.call, request)
        except Exception as error:  # one row's failure must not end the run
            reply = {"error": f"{type(error).__name__}: {str(error).strip()[:200]}"}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]) if sys.argv[1:] else None)
