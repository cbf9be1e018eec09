"""The solver's kernels in torch, for any device, function and operator. An `Iteration` takes the steps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._formulas.certificate import Certificate
from .._formulas.elementwise import INF
from .._formulas.status import RUNNING
from .._problem.measure import AT_HAND, Certifier, Point, Reductions
from .._problem.options import Options
from .._problem.packed import pack_problem, widened
from .._problem.problem import Saddle, indivisible_blocks
from .._problem.setup import Setup
from .._rules.control import COLD, LAST, MEAN, NOTHING, Candidate
from .._rules.loop import plan, take_round
from .._rules.stopping import is_acceptable
from .._rules.survey import Scaling
from .._support.tensors import Start, download, upload
from ..functions._terms.smooth import Smooth
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from .block_steps import BlockSteps
from .iteration import Iterate, Iteration, chosen
from .judging import Judge, Judged
from .metric_steps import MetricSteps, suits_a_metric
from .setup import set_up

# A check is dear if it takes more epochs than this to pay for it.
_FEW_EPOCHS = 8


class _Found(NamedTuple):
    """A point, as it was measured, and for each item the fields of its certificate and the error that they show."""

    point: Iterate
    at: Point
    certificates: np.ndarray
    errors: np.ndarray


def _with_terms_on_host(saddle: Saddle) -> Saddle:
    """The set-up reads every parameter, and this way waits for the device once."""
    packed = None if saddle.prototype.is_cpu else pack_problem(saddle)
    if packed is None:
        return saddle
    values, prototype = download([*packed.h.values, *packed.J.values]), torch.empty(0, dtype=saddle.dtype, device="cpu")
    h, J = values[: len(packed.h.values)], values[len(packed.h.values) :]
    return saddle._replace(h=packed.h._replace(values=h).term(prototype), J=packed.J._replace(values=J).term(prototype))


class TorchBackend:
    """Points are measured as the caller gets them, in `wide` arithmetic. `controls` are those of the run."""

    def __init__(self, saddle: Saddle, start: Start, options: Options, seed: int, rows: Reductions = AT_HAND) -> None:
        self.saddle, self.rows, self.batch, self.eps = saddle, rows, saddle.batch, torch.finfo(saddle.dtype).eps
        surveyed = _with_terms_on_host(saddle)
        has_metric = self._begins_with_a_metric(surveyed, options.backend)
        self.blocks = indivisible_blocks(saddle.J, saddle.A.shape[0]) if has_metric else saddle.blocks
        setup = set_up(surveyed, self.blocks, options, seed, rows)
        self.controls, (self.wide, is_built_in) = setup.controls, self._widened(setup)
        self.findings, self.controls["problem"]["has_smooth_part"] = setup.findings, isinstance(saddle.h, Smooth)
        self.certifier = Certifier(self.wide, rows, is_built_in)
        self.judge = Judge(self.certifier, self.eps, bool(setup.controls["problem"]["can_repair"].any()))
        if start is not None and options.is_hint:
            start = self.certifier.useful_start(
                start[0].to(self.wide.prototype), start[1].to(self.wide.prototype), self.eps
            )
        self.column_metric, at = setup.of_columns(Scaling.METRIC), self._start_at(start)
        self.iteration = self._metric_steps(setup, at) if has_metric else self._block_steps(setup, at, options.backend)
        # The best point with its certificate and error, and what the last check found of both candidates.
        self.kept = [at.x, at.y]
        self.kept_certificates = np.zeros((len(self.controls), len(Certificate._fields)))
        self.kept_errors = np.full(len(self.controls), INF)
        self.found: list[_Found] = []
        if start is None and self.iteration.least_epochs > _FEW_EPOCHS:
            self._skip_first_check(at)

    def _skip_first_check(self, at: Point) -> None:
        """A cold start is seldom a solution, and here finding that out would cost as much as many epochs."""
        controls = self.controls
        controls["working_set"]["margin"] = controls["stopping"]["best_objective"] = INF
        self.iteration.restart(controls, np.full(len(controls), NOTHING), Iterate(at.x, at.y, at.slope), at)
        plan(controls)

    def _begins_with_a_metric(self, saddle: Saddle, backend: str) -> bool:
        return suits_a_metric(saddle, backend, self.rows)

    def _metric_steps(self, setup: Setup, start: Point) -> Iteration:
        assert isinstance(self.saddle.A, (Dense, Sparse))
        return MetricSteps(self.saddle.A, self.wide, setup, self.blocks, start, self.rows)

    def _widened(self, setup: Setup) -> tuple[Saddle, bool]:
        """The problem in which to measure, and whether it is built in."""
        return (self.saddle, False) if pack_problem(self.saddle) is None else (widened(self.saddle), True)

    def _block_steps(self, setup: Setup, start: Point, backend: str) -> Iteration:
        return BlockSteps(self.saddle, self.wide, setup, start, backend, self.rows)

    def _start_at(self, start: Start) -> Point:
        """With the batch's shape. The values of h and J are left out."""
        certifier, wide = self.certifier, self.wide
        if start is None and certifier.is_built_in:
            vectors = certifier.x_cold, certifier.y_cold, certifier.cold_image, certifier.cold_slope
        else:
            x, y = wide.into_domains(*[v.to(wide.prototype) for v in start or wide.cold_start()])
            vectors = x, y, wide.A.forward(x), -wide.A.adjoint(y)
        return Point._make([*[v.expand(*self.batch, v.shape[-1]) for v in vectors], wide.prototype, wide.prototype])

    def advance(self, controls: np.ndarray) -> bool:
        running = controls["status"] == RUNNING
        if epochs := int(controls["round"]["sweeps"][running].min()):
            left = (
                (controls["stopping"]["max_epochs"] - controls["work"]["epochs"])
                / np.maximum(controls["working_set"]["share"], 1e-9)
            )[running].min()
            epochs = max(epochs, int(min(self.iteration.least_epochs, left)))
            self.iteration.advance(controls, epochs)
            controls["round"]["sweeps"] = epochs
            for name in ("restart", "work"):
                controls[name]["sweeps"][running] += epochs
        return True

    def _projected(self, point: Iterate) -> Point:
        x, y = (v.to(self.saddle.dtype).to(self.wide.dtype) for v in point[:2])
        return self.certifier.projected(x, y, point.slope.to(x.dtype))

    def _judged(self, controls: np.ndarray, at: Point, others: list[Tensor]) -> tuple[Judged, Tensor, Tensor]:
        """With the errors for y as it is and repaired."""
        highest = torch.from_numpy(controls["stopping"]["most_objective"].reshape(self.batch).copy())
        judged = self.judge(at, highest if controls["work"]["sweeps"].all() else None, others)
        # The products with A are taken in its own dtype, and cannot show a smaller error.
        error, final = [found.error().nan_to_num(INF, INF).clamp(min=self.eps / 4) for found in judged[:2]]
        return judged, error, final

    def _on_host(self, fields: list[Tensor]) -> np.ndarray:
        """(items, fields), the same in every process."""
        table = torch.stack([field.double().expand(self.batch) for field in fields], -1)
        return self.rows.agreed(table.numpy().reshape(-1, len(fields)))

    def _measure(self, controls: np.ndarray, point: Iterate, name: str) -> _Found:
        at, is_running = self._projected(point), controls["status"] == RUNNING
        judged, error, final = self._judged(controls, at, [*self.iteration.lengths(controls, point, at)])
        estimate = torch.where(judged.plain.relative_gap <= float(controls["stopping"]["tol"][0]), final, error)
        candidate = [judged.plain.objective, error, estimate, judged.x_size, *judged.others]
        numbers = self._on_host([*candidate, *judged.repaired, final])
        controls[name][is_running] = np.ascontiguousarray(numbers[is_running, : len(candidate)]).view(Candidate.dtype)[
            :, 0
        ]
        return _Found(point, at, numbers[:, len(candidate) : -1], numbers[:, -1])

    def measure(self, controls: np.ndarray) -> None:
        last, is_first = self.iteration.last(), not self.found
        self.found = [self._measure(controls, last, "last")]
        if is_first:
            assert self.judge.constants is not None
            controls["known"]["x_cold"] = self._on_host([self.judge.constants[1].x_cold])[:, 0]
        # Where checks are dear, a point that is good enough for its first finish needs no second candidate either.
        is_dear = (
            controls["finish"]["is_required"]
            & (controls["finish"]["attempts"] == 0)
            & (self.iteration.least_epochs > _FEW_EPOCHS)
        )
        enough = np.where(
            is_dear, np.maximum(controls["finish"]["aim"], controls["stopping"]["tol"]), controls["stopping"]["tol"]
        )
        controls["restart"]["candidate"][controls["last"]["estimate"] <= enough] = NOTHING
        if (controls["restart"]["candidate"] != NOTHING)[controls["status"] == RUNNING].any():
            cold = last._replace(x=self.certifier.x_cold.to(last.x).expand_as(last.x))
            other = chosen(controls["restart"]["candidate"] == COLD, self.batch, cold, self.iteration.mean(controls))
            self.found.append(self._measure(controls, Iterate(*other), "other"))

    def _store(self, mask: np.ndarray, found: _Found) -> None:
        self.kept = chosen(mask, self.batch, [v.to(self.wide.dtype) for v in found.point[:2]], self.kept)
        self.kept_certificates[mask], self.kept_errors[mask] = found.certificates[mask], found.errors[mask]

    def keep(self, controls: np.ndarray) -> None:
        keeps = np.where(controls["status"] == RUNNING, controls["stopping"]["keeps"], NOTHING)
        for found, mask in zip(self.found, (keeps == LAST, keeps > LAST)):
            self._store(mask, found)
        controls["stopping"]["final_error"] = self.kept_errors

    def restart(self, controls: np.ndarray) -> None:
        is_running = controls["status"] == RUNNING
        if not is_running.any():
            return
        source, (point, at, *_) = np.where(is_running, controls["restart"]["source"], NOTHING), self.found[0]
        if (source == MEAN).any():
            mean = self.found[1]
            parts = chosen(source == MEAN, self.batch, [*mean.point[:2], *mean.at[:4]], [*point[:2], *at[:4]])
            point, at = point._replace(x=parts[0], y=parts[1]), Point._make([*parts[2:], *at[4:]])
        self.iteration.restart(controls, source, point, at)

    def take_rounds(self, controls: np.ndarray, is_watched: bool) -> bool:
        for _ in range(1 + (not controls["round"]["sweeps"].any())):
            if ((controls["status"] == RUNNING) & ~controls["finish"]["is_wanted"]).any():
                take_round(type(self), self, controls)
        return False

    def best(self, controls: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        certificates = torch.tensor(self.kept_certificates.reshape(*self.batch, -1), dtype=self.saddle.dtype)
        return *self.stored(), upload(certificates, self.saddle.device)

    def stored(self) -> tuple[Tensor, Tensor]:
        x, y = (v.to(self.saddle.dtype).contiguous() for v in self.kept)
        return x, y

    def offer(self, controls: np.ndarray, items: np.ndarray, x: Tensor, y: Tensor) -> np.ndarray:
        point = Iterate(x, y, self.found[0].at.slope)
        at = self._projected(point)
        judged, _, final = self._judged(controls, at, [])
        numbers = self._on_host([*judged.repaired, final])
        is_taken = items & is_acceptable(
            numbers[:, -1], controls["stopping"]["tol"], controls["stopping"]["best_error"], controls["known"]["eps"]
        )
        self._store(is_taken, _Found(point, at, numbers[:, :-1], numbers[:, -1]))
        controls["stopping"]["final_error"][is_taken] = self.kept_errors[is_taken]
        return is_taken

    def anchors(self, controls: np.ndarray) -> tuple[Tensor, Tensor]:
        return self.iteration.anchor

    def row_metric(self, controls: np.ndarray) -> Tensor:
        return self.iteration.row_metric(controls).expand(*self.batch, -1)
