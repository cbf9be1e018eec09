"""QPLayer with its default settings on QPs from applications, forward and backward, beside other layers.

python -m experiments.benchmarks.applications [--rows 'sudoku*'] [--seeds 0 1] [--dtype float32]
    [--cache DIR] [--plot FILE]

One thread. Gradients go to q, to batched right-hand sides and to the matrices that the application trains. A peer runs
in its loosest setting that meets the targets, or else in its default one. A time is the median over the seeds, and an
error is the worst item's, relative. An item is flagged if the call warned or its status is a failure, and silently
wrong if it is not flagged and its x or a gradient is off by more than 1%.
"""

import argparse
import functools
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from torch_rpd.layers import QPLayer

from . import harness, layer_forms
from .application_exact import DIMS, Reference, cached_reference
from .application_problems import APPS, QP
from .harness import format_seconds, note
from .layer_forms import Matrix
from .layer_peers import moreau_instance, moreau_solve

# For x, the constraints and the gradients.
TARGETS = {torch.float64: (1e-7, 1e-9, 1e-4), torch.float32: (1e-4, torch.inf, 1e-3)}
WRONG = 1e-2


class Layer(NamedTuple):
    """`failed` tells which items of the last call had a failure as their status."""

    solve: Callable[[QP], Tensor]
    failed: Callable[[], Tensor] = lambda: torch.tensor(False)


class Contender(NamedTuple):
    """`build(qp, names, setting)` may use the structure of qp, and the values of the inputs that are not in `names`."""

    build: Callable[[QP, str, float], Layer]
    settings: tuple[float, ...]
    default: float


def _ours(qp: QP, names: str, setting: float) -> Layer:
    layer = QPLayer()
    return Layer(lambda qp: layer(*qp))


def _stacked(structure: QP, names: str, parts: str) -> Callable[[QP], Matrix]:
    """The matrices `parts`, one above the other. Only the constant ones lose their zeros."""
    given = {name: getattr(structure, name).double() for name in parts if getattr(structure, name) is not None}
    masks = {name: (v != 0).reshape(-1, *v.shape[-2:]).any(0) | (name in names) for name, v in given.items()}
    constants = {name: v[..., masks[name]] for name, v in given.items() if name not in names}
    pattern = sparse.csr_array(torch.cat(list(masks.values())).numpy())

    def matrix(qp: QP) -> Matrix:
        values = [constants[name] if name in constants else getattr(qp, name).flatten(-2).double() for name in given]
        return Matrix(_joined(values, torch.broadcast_shapes(*[v.shape[:-1] for v in values])), pattern)

    return matrix


def _joined(vectors: list[Tensor], batch: torch.Size) -> Tensor:
    expanded = [v.expand(*batch, -1) for v in vectors]
    return torch.cat(expanded, -1) if len(vectors) > 1 else expanded[0]


def _moreau(method: str, structure: QP, names: str, tol: float) -> Layer:
    """It computes in float64 only."""
    import moreau

    Q, rows = _stacked(structure, names, "Q"), _stacked(structure, names, "AG")

    def form(qp: QP) -> layer_forms.QP:
        sides = _joined([v.double() for v in (qp.b, qp.h) if v is not None], qp.q.shape[:-1])
        return layer_forms.QP(Q(qp), qp.q.double(), rows(qp), sides, equalities=sides.shape[-1] - qp.h.shape[-1])

    def failed() -> Tensor:
        status = solver.info.status
        statuses = status if isinstance(status, list) else [status]
        return torch.tensor([own != moreau.SolverStatus.Solved for own in statuses])

    solver = moreau_instance(method, torch.device("cpu"), form(structure), tol)
    return Layer(lambda qp: moreau_solve(solver, form(qp)), failed)


def _expanded(qp: QP) -> list[Tensor]:
    """In float64 and all batched, because qpth would average a shared tensor's gradient. An absent one is empty."""
    return [
        torch.empty(0, dtype=torch.float64) if v is None else v.double().expand(len(qp.q), *v.shape[-dims:])
        for v, dims in zip(qp, DIMS.values())
    ]


def _proxsuite(structure: QP, names: str, eps: float) -> Layer:
    from proxsuite.torch.qplayer import QPFunction

    layer = QPFunction(eps=eps, eps_backward=max(eps, 1e-6))

    def solve(qp: QP) -> Tensor:
        Q, q, G, h, A, b = _expanded(qp)
        return layer(Q, q, A, b, G, torch.full_like(h, -1e20), h)[0]

    return Layer(solve)


def _qpth(structure: QP, names: str, iterations: float) -> Layer:
    from qpth.qp import QPFunction

    layer = QPFunction(verbose=-1, maxIter=iterations, check_Q_spd=False)
    return Layer(lambda qp: layer(*_expanded(qp)))


OURS = {"QPLayer": Contender(_ours, (0,), 0)}
PEERS = {
    "moreau": {
        "moreau active set": Contender(functools.partial(_moreau, "active_set"), (1e-6, 1e-9), 1e-6),
        "moreau interior point": Contender(functools.partial(_moreau, "ipm"), (1e-6, 1e-8, 1e-10, 1e-12), 1e-8),
    },
    "proxsuite": {"proxsuite": Contender(_proxsuite, (1e-6, 1e-9), 1e-9)},
    "qpth": {"qpth": Contender(_qpth, (12, 20), 20)},
}


def application(name: str, seed: int, dtype: torch.dtype) -> tuple[QP, str]:
    """The data, rounded to the dtype, and the names of the inputs that get a gradient."""
    generate, matrices = APPS[name]
    qp = QP(*[None if v is None else v.to(dtype) for v in generate(seed=seed)])
    return qp, "q" + "".join(side for side, v in (("h", qp.h), ("b", qp.b)) if v is not None and v.dim() > 1) + matrices


def _step(layer: Layer, qp: QP, names: str, incoming: Tensor) -> tuple[Tensor, ...]:
    leaves = {name: getattr(qp, name).detach().requires_grad_() for name in names}
    x = layer.solve(qp._replace(**leaves)).to(qp.q.dtype)
    return x.detach(), *torch.autograd.grad(x, list(leaves.values()), incoming)


def _relative(found: Tensor, exact: Tensor, unit: Tensor) -> Tensor:
    """Per item, and 0 where `exact` has NaN. One that is about 0 is measured against 1% of the mean, or of `unit`."""
    exact = exact.flatten(1)
    sizes = exact.norm(dim=1)
    floor = 0.01 * (sizes.nanmean() if sizes.nanmean() > 1e-9 * unit else unit)
    errors = (found.flatten(1) - exact).norm(dim=1) / sizes.clamp(min=floor)
    return torch.where(sizes.isnan(), 0.0, errors.nan_to_num(torch.inf, torch.inf))


def _violations(qp: QP, x: Tensor) -> Tensor:
    """The largest distance to a row's halfspace or hyperplane, over the largest entry of x."""
    distances = []
    for rows, side, excess in ((qp.G, qp.h, torch.relu), (qp.A, qp.b, torch.abs)):
        if rows is not None:
            distances.append(excess((rows.double() @ x.unsqueeze(-1)).squeeze(-1) - side) / rows.norm(dim=-1))
    sizes = x.abs().amax(-1).clamp(min=torch.finfo(x.dtype).tiny)
    return (torch.cat(distances, -1).amax(-1) / sizes).nan_to_num(torch.inf, torch.inf)


class Outcome(NamedTuple):
    """The worst errors in the order of `TARGETS`, and the shares of flagged and of silently wrong items."""

    errors: tuple[float, ...]
    flagged: float
    silently_wrong: float

    def meets(self, dtype: torch.dtype) -> bool:
        return all(error <= target for error, target in zip(self.errors, TARGETS[dtype]))


def judge(layer: Layer, qp: QP, names: str, reference: Reference) -> Outcome:
    with warnings.catch_warnings(record=True, action="always") as caught:
        x, *gradients = (v.double() for v in _step(layer, qp, names, reference.incoming.to(qp.q.dtype)))
    has_warned = any(issubclass(warning.category, RuntimeWarning) for warning in caught)
    flagged, unit = (layer.failed() | has_warned).expand(len(x)), reference.incoming.norm(dim=1).mean()
    x_errors, own, summed = _relative(x, reference.x, torch.tensor(1.0)), [], []
    for name, found in zip(names, gradients):
        found, exact = (found + found.mT) / 2 if name == "Q" else found, reference.gradients[name]
        # The error of a sum over the batch belongs to no item, so it makes none wrong.
        if exact.dim() == DIMS[name]:
            summed.append(_relative(found[None], exact[None], unit))
        else:
            own.append(_relative(found, exact, unit))
    is_wrong = torch.stack([x_errors, *own]).amax(0) > WRONG
    errors = tuple(v.max().item() for v in (x_errors, _violations(qp, x), torch.cat(own + summed)))
    return Outcome(errors, flagged.double().mean().item(), (is_wrong & ~flagged).double().mean().item())


def _chosen(contender: Contender, qp: QP, names: str, reference: Reference) -> tuple[Layer, Outcome]:
    tried = {}
    for setting in contender.settings:
        layer = contender.build(qp, names, setting)
        tried[setting] = layer, judge(layer, qp, names, reference)
        if tried[setting][1].meets(qp.q.dtype):
            return tried[setting]
    return tried[contender.default]


def _repeated(layer: Layer, qp: QP, names: str, incoming: Tensor) -> Callable[[], object]:
    """As in training, the numbers change from call to call, so that no contender can keep a result."""
    turns = itertools.cycle([qp._replace(**{name: getattr(qp, name) * (1 + 2**-20) for name in names}), qp])
    return lambda: _step(layer, next(turns), names, incoming)


def _measure(
    contenders: dict[str, Contender], qp: QP, names: str, reference: Reference, budget: float
) -> Iterator[tuple[str, float, Outcome]]:
    chosen = {}
    for name, contender in contenders.items():
        try:
            chosen[name] = _chosen(contender, qp, names, reference)
        except Exception as error:  # a peer's failure must not end the run
            if name in OURS:
                raise
            note(f"{name}: {type(error).__name__}: {str(error).strip()[:200]}")
    calls = [_repeated(layer, qp, names, reference.incoming.to(qp.q.dtype)) for layer, _ in chosen.values()]
    with warnings.catch_warnings(action="ignore"):
        times = harness.interleaved_seconds(calls, budget, 3)
    return zip(chosen, times, [outcome for _, outcome in chosen.values()])


def _report(row: str, contenders: dict[str, Contender], options: argparse.Namespace) -> tuple[float | None, bool]:
    """Print a row's lines. Returns the gain over the fastest peer, and whether we meet the targets."""
    dtype, judged = getattr(torch, options.dtype), []
    runs: dict[str, list[tuple[float, Outcome]]] = {name: [] for name in contenders}
    for seed in options.seeds:
        qp, names = application(row, seed, dtype)
        reference = cached_reference(qp, names, options.cache)
        judged.append(reference.gradients["q"].isfinite().all(1).double().mean().item())
        for name, seconds, outcome in _measure(contenders, qp, names, reference, options.budget):
            runs[name].append((seconds, outcome))
    times = {name: statistics.median(seconds for seconds, _ in own) for name, own in runs.items() if own}
    peers = [seconds for name, seconds in times.items() if name not in OURS]
    gain = min(peers) / times["QPLayer"] if peers else None
    for name, own in runs.items():
        cells = ["failed"] + [""] * 5
        if own:
            errors, *shares = zip(*[outcome for _, outcome in own])
            worst = [f"{max(column):.0e}" for column in zip(*errors)]
            failures = f" (failed on {len(judged) - len(own)} seeds)" if len(own) < len(judged) else ""
            cells = [format_seconds(times[name]) + failures, *worst, *[f"{statistics.mean(v):.1%}" for v in shares]]
        ending = [f"{statistics.mean(judged):.0%}", f"{gain:.3g}x" if gain else "-"] if name in OURS else ["", ""]
        harness.print_row([row if name in OURS else "", name, *cells, *ending])
    return gain, all(outcome.meets(dtype) for _, outcome in runs["QPLayer"])


def _plot(gains: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    names, figure = sorted(gains, key=gains.__getitem__), Figure(figsize=(7, 4), layout="constrained")
    axes, values = figure.subplots(), [gains[name] for name in sorted(gains, key=gains.__getitem__)]
    colours = ["tab:blue" if gain >= 1 else "tab:red" for gain in values]
    bars = axes.barh(names, [gain - 1 for gain in values], left=1, color=colours)
    axes.bar_label(bars, [f"{gain:.2g}×" for gain in values], padding=3)
    axes.set(
        xscale="log",
        xlim=(min(values[0], 1) / 1.5, 1.4 * values[-1]),
        title="QPLayer, forward and backward, on one CPU core",
    )
    axes.set_xlabel("time of the fastest peer over that of QPLayer")
    axes.set_xticks([0.5, 1, 2, 4, 8], ["0.5", "1", "2", "4", "8"])
    axes.minorticks_off()
    axes.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", default=["*"], metavar="PATTERN", help=", ".join(APPS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=["moreau"])
    parser.add_argument("--cache", type=Path, metavar="DIR", help="where to keep the references")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="where to draw the gains")
    parser.add_argument("--budget", type=float, default=0.3, help="seconds of repeated calls for each time")
    options = parser.parse_args(arguments)
    rows = harness.matching(APPS, options.rows)
    print(harness.describe_machine(options.peers))
    contenders = OURS | {k: v for peer in options.peers if harness.version(peer) for k, v in PEERS[peer].items()}
    header = ["Problem", "Contender", "Time", "x", "Constraints", "Gradients", "Flagged", "Silently wrong"]
    harness.print_table(f"Forward and backward, {options.dtype}", [*header, "Have a derivative", "Gain"], [])
    results = {row: _report(row, contenders, options) for row in rows}
    gains = {row: gain for row, (gain, _) in results.items() if gain}
    print(f"\nTargets missed: {', '.join(row for row, (_, is_met) in results.items() if not is_met) or 'none'}")
    if gains:
        print(f"Rows lost: {', '.join(row for row, gain in gains.items() if gain < 1) or 'none'}")
        mean = statistics.geometric_mean(gains.values())
        print(f"Geometric mean of the gain over the fastest peer, accurate or not: {mean:.3g}x")
        if options.plot:
            _plot(gains, options.plot)


if __name__ == "__main__":
    harness.restart_on_one_thread()
    main()
