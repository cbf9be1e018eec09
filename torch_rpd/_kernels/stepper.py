"""Taking given steps on a problem, on any back end."""

import functools
import math

import torch
from torch import Tensor

from .. import _kernels
from .._formulas.pieces import Piece
from .._problem.packed import pack_problem
from .._problem.problem import Saddle
from .._support.modes import is_forward_mode, is_transformed, outside_the_graph
from .._support.replayed import replayed
from .._support.state import State
from .._support.tensors import count_items, flatten_batch
from ..operators._sparse import Sparse
from . import masked, stencil
from .plain import Steps, iterate
from .program import Layout, Program
from .reverse import advance

# A step moves x by about 1/p of its distance to the solution, which float32 cannot resolve for large p.
_MOST_BLOCKS_IN_FLOAT32 = 512
# For steps that keep fewer bytes than this, shorter replays are not worth their calls.
_LIGHT_STEP = 2**16
_CHANGED = (
    "a tensor of the problem or of the start has been modified by an inplace operation, or replaced, between forward "
    "and backward. Call backward first, or make a new function or operator for each call; their methods must not be "
    "random"
)


def checkpoint_interval(steps: int) -> int:
    """Checkpoints and the tape between two of them then both grow as the square root of the steps."""
    return int(1.5 * math.sqrt(steps)) + 1


def _replay_length(state: State, step_bytes: int, every: int) -> int:
    """The interval with the least memory if a step keeps this much. `every` is that for half a state."""
    if step_bytes < _LIGHT_STEP:
        return every
    return max(int(every * math.sqrt(sum([v.numel() * v.element_size() for v in state]) / step_bytes / 2)), 1)


class Stepper:
    """Advances states of one problem. `prototype` has their dtype, which may be wider than the problem's."""

    def __init__(self, saddle: Saddle, backend: str) -> None:
        self.saddle, self.backend = saddle, _kernels.choose(backend, saddle)
        self.may_use_stencils = backend == "auto"
        is_wide = saddle.blocks.number > _MOST_BLOCKS_IN_FLOAT32 and not saddle.prototype.is_mps
        self.tables: list[tuple[Tensor, tuple[Piece, ...]]] = []
        self.prototype = saddle.prototype
        # In steps through a user's code. The first is replayed alone, which shows how much a step keeps.
        self.longest_replay = 1
        packed = pack_problem(saddle)
        if packed is not None:
            self.prototype = saddle.prototype.double() if is_wide else saddle.prototype
            self.tables = [(self._flat(g.table(self.prototype), 2), g.pieces) for g in (packed.h, packed.J)]
            # Once for all stretches: laying out a broadcast or transposed matrix copies it.
            values = packed.A.values
            matrix = values.unsqueeze(0) if isinstance(packed.A, Sparse) else flatten_batch(values, saddle.batch, 2)
            self.matrix = matrix.contiguous() if self.backend == "numba" else matrix

    def _flat(self, tensor: Tensor, item_dims: int) -> Tensor:
        return flatten_batch(tensor.to(self.prototype.dtype), self.saddle.batch, item_dims)

    def state_at(self, x: Tensor, y: Tensor, averaged: bool = False) -> State:
        """The state that starts at x (..., n) and y (..., m)."""
        x, y = (v.to(self.prototype.dtype) for v in (x, y))
        z = self.saddle.A.adjoint(y)
        x, z, y = (v.expand(*self.saddle.batch, v.shape[-1]) for v in (x, z, y))
        return State(x, x, z, y, *[v.new_zeros(*v.shape[:-1], v.shape[-1] * averaged) for v in (x, y)])

    def refreshed(self, state: State) -> State:
        """The state with z recomputed, which rounding lets drift away from Aᵀy."""
        if state.z.dtype != self.saddle.dtype:
            return state  # the running sum is then more precise than a product would be
        return state._replace(z=self.saddle.A.adjoint(state.y).expand_as(state.z))

    def advance(self, state: State, steps: Steps, every: int = 0) -> State:
        """The state after the steps. For a gradient, a checkpoint is kept at each multiple of `every` steps."""
        return self.advance_with_images(state, steps, every)[0]

    def advance_with_images(self, state: State, steps: Steps, every: int = 0) -> tuple[State, Tensor]:
        """With adaptive draws, also each row's last <A_j, x̄> (..., m): a constant, and NaN if it was not visited."""
        if self.may_use_stencils and (fused := stencil.advance(self.saddle, state, steps)) is not None:
            return fused, self.prototype
        if not self.tables:
            return self._advance_opaque(state, steps, every)
        A, batch = self.saddle.A, self.saddle.batch
        (h, h_pieces), (J, J_pieces) = self.tables
        constants = [] if steps.sets is None else [steps.sets, torch.full_like(state.y.detach(), torch.nan)]
        packed = torch.cat([*state, *constants], -1)
        program = Program(
            self.matrix,
            h,
            J,
            self._flat(steps.row_steps, 1),
            self._flat(steps.table, 2),
            steps.lags.to(self.prototype.dtype).unsqueeze(0),
            packed.reshape(count_items(batch), packed.shape[-1]),
        )
        # Under vmap a tensor does not tell whether it requires a gradient.
        if not torch.is_grad_enabled() or not (is_transformed() or any([tensor.requires_grad for tensor in program])):
            every = 0
        indptr, indices = (A.indptr, A.indices) if isinstance(A, Sparse) else (None, None)
        metric = None if steps.metric is None else self._flat(steps.metric, 1)
        counts = steps.steps_per_row, steps.offset, every, steps.sets is not None
        layout = Layout(steps.order, indptr, indices, self.saddle.blocks, h_pieces, J_pieces, *counts, metric)
        end = advance(self.backend, program, layout).reshape(packed.shape)
        if steps.sets is None:
            return State.unpacked(end, *A.shape), self.prototype
        end, _, images = layout.split(end)
        return State.unpacked(end, *A.shape), images.detach()

    def _advance_opaque(self, state: State, steps: Steps, every: int) -> tuple[State, Tensor]:
        """A user's function or operator may hold tensors that only autograd can find, so autograd does the replay."""
        count = steps.order.shape[0]
        if torch.compiler.is_compiling():
            from . import traced  # it imports the compiler

            if traced.needs_one_graph():
                return masked.iterate(*self.saddle[:4], steps, state, range(count))
            # Writing out hundreds of steps would take the compiler minutes.
            return outside_the_graph(self._advance_opaque, state, steps, every)
        seen: dict[range, Tensor] = {}

        def take_steps(state: State, span: range) -> State:
            if steps.sets is None:
                return iterate(*self.saddle[:4], steps, state, span)
            state, seen[span] = masked.iterate(*self.saddle[:4], steps, state, span)
            return state

        if not every or not torch.is_grad_enabled() or is_transformed() or is_forward_mode():
            state = take_steps(state, range(count))
        else:
            held, first = [*self.saddle.tensors(), steps.row_steps, steps.table], 0
            while first < count:
                span = range(first, min(first + min(every, self.longest_replay), count))
                take = functools.partial(take_steps, state, span)
                state, size = replayed(take, take, lambda end: [end.x, end.y], [*state, *held], _CHANGED)
                self.longest_replay, first = _replay_length(state, size // len(span), every), span.stop
        images, *later = list(seen.values()) or [self.prototype]
        for newer in later:
            images = torch.where(newer.isnan(), images, newer)
        return state, images

    def is_recorded(self, state: State) -> bool:
        """Whether autograd would record steps from `state`. Only a trial finds the tensors hidden in a user's code."""
        A, h, J = self.saddle[:3]
        tensors = [*self.saddle.tensors(), *state]
        if not self.tables:
            one = self.prototype.new_ones(1)
            tensors += [J.step(state.y, A.forward(state.x), one), h.step(state.x, A.adjoint(state.y), one)]
        return torch.is_grad_enabled() and (is_transformed() or any([tensor.requires_grad for tensor in tensors]))
