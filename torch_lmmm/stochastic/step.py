"""One stochastic step: from gradients and sets to new weights and a new state.

The host waits for the device only in steps that decompose the metric. In all others it cannot know
whether a gradient is 0 or NaN, so masks on the device keep such a gradient from changing anything.
No state is changed in place, and the weights are written last.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.numerics import sent
from .metric import decomposes_at, norms
from .stack import Controls, Stack
from .state import Cohort, Members, State, Variable, assign
from .trust_region import TrustRegion
from .tuning import TUNED


class Move(NamedTuple):
    state: State
    gradient_norm: Tensor  # If it is not finite, nothing has changed.
    has_waited: bool


def decay(age: int) -> float:
    return 1 / math.sqrt(1 + age / TUNED.decay_steps)


def take_step(state: State, variables: Sequence[Variable], pace: float = 1.0) -> Move:
    """`pace` multiplies all rates."""
    pairs = assign(state, variables)
    batches = [_Batch(cohort, members) for cohort, members in pairs if members]
    device = variables[0].value.device
    norms_of_all = [batch.norms.to(device) for batch in batches]
    norm = torch.linalg.vector_norm(torch.cat(norms_of_all) if batches[1:] else norms_of_all[0])
    waits = all(b.norms.is_cpu for b in batches) or any(b.decomposes for b in batches)
    if waits and not math.isfinite(norm):
        return Move(state, norm, True)
    writes = _Writes([], [], [], [])
    moved = (batch.advance(None if waits else norm.isfinite(), pace, writes) for batch in batches)
    cohorts = [next(moved) if members else cohort for cohort, members in pairs]
    if writes.free:
        torch._foreach_sub_(writes.free, writes.steps)
    if writes.held:
        torch._foreach_copy_(writes.held, writes.points)
    return Move(State(cohorts), norm, waits)


class _Writes(NamedTuple):
    free: list[Tensor]
    steps: list[Tensor]
    held: list[Tensor]
    points: list[Tensor]


class _Batch:
    """A cohort with this step's variables."""

    def __init__(self, cohort: Cohort, members: Members) -> None:
        self._cohort, self._members = cohort, members
        # A rate of 0 leaves a tensor alone, as a missing gradient does.
        given = [[v.gradient if v and v.rate else None for v in row] for row in members]
        self._has_gradient = [any(g is not None for g in row) for row in given]
        self._gradients = [_stacked(*pair) for pair in zip(given, cohort.stacks, strict=True)]
        self._decays = [
            v.weight_decay if v and g is not None else 0.0
            for row, gradients in zip(members, given, strict=True)
            for v, g in zip(row, gradients, strict=True)
        ]
        self.norms = torch.cat([norms(gradient) for gradient in self._gradients])
        self._pulls: Tensor | None = None  # The penalties' slopes along the last step.
        if any(v and v.penalty for row in members for v in row):
            self._add_penalties(given)
        self.decomposes = any(self._has_gradient) and decomposes_at(cohort.age)

    def _add_penalties(self, given: list[list[Tensor | None]]) -> None:
        """Without them, a trained model would never warm up to trade its loss for less penalty."""
        sizes, pulls = [], []
        for row, gradients, stack in zip(self._members, given, self._cohort.stacks, strict=True):
            pairs = zip(row, gradients, strict=True)
            parts = [
                v.penalty.slope if v and v.penalty and g is not None else None for v, g in pairs
            ]
            sizes.append(norms(slope := _stacked(parts, stack)))
            pulls.append(stack.slopes(slope))
        self.norms, self._pulls = self.norms.hypot(torch.cat(sizes)), torch.cat(pulls)

    def advance(self, is_finite: Tensor | None, pace: float, writes: _Writes) -> Cohort:
        """`is_finite` is None if the host knows that it is true."""
        cohort, like, age = self._cohort, self.norms, self._cohort.age
        if is_finite is None:
            is_live = None if like.all() else like > 0
        else:
            is_live = (like > 0) & (is_finite := is_finite.to(like.device))

        slopes = torch.cat(
            [s.slopes(g) for s, g in zip(cohort.stacks, self._gradients, strict=True)]
        )
        offsets = torch.cat([s.decay_slope for s in cohort.stacks]) if any(self._decays) else None
        region, factors = cohort.region.steer(like, slopes, offsets, self._pulls, age, is_live)
        rates = _each([v.rate if v else 0.0 for row in self._members for v in row], like)
        lengths = region.lengths(rates * (pace * decay(age + cohort.head_start)))
        decays = lengths * _each(self._decays, like) if any(self._decays) else None
        if decays is not None and is_finite is not None:
            decays = decays * is_finite

        counts, stacks = [len(stack.places) for stack in cohort.stacks], []
        columns = [
            [None] * len(counts) if array is None else array.split_with_sizes(counts)
            for array in (factors, lengths, decays, is_live)
        ]
        for index, (factor, length, shrinkage, live) in enumerate(zip(*columns, strict=True)):
            controls = Controls(age, length, shrinkage, live)
            stacks.append(self._move(index, factor, controls, is_finite, writes))

        expected = torch.cat([stack.slopes(stack.momentum) for stack in stacks])
        region = replace(region, expected=expected)
        if self.decomposes:
            region, stacks = self._resized(region, stacks), [*map(Stack.tidied, stacks)]
        return Cohort(stacks, region, age + any(self._has_gradient), cohort.head_start)

    def _move(
        self,
        index: int,
        factor: Tensor,
        controls: Controls,
        is_finite: Tensor | None,
        writes: _Writes,
    ) -> Stack:
        stack, members = self._cohort.stacks[index], self._members[index]
        gradient = self._gradients[index] * factor
        self._gradients[index] = factor  # Which frees the memory.
        if is_finite is not None:
            gradient.nan_to_num_(0, 0, 0)

        def weights() -> Tensor:
            return _stacked([v and v.value for v in members], stack)

        if stack.multipliers is None:
            if not self._has_gradient[index]:
                return stack
            new, results = stack.free_step(gradient, weights, controls)
            values, outputs = writes.free, writes.steps
        else:
            # Even without a gradient, as the weights or their set may have been edited.
            start = weights()
            project = _projector(members, start, stack, controls, factor)
            new, results = stack.held_step(gradient, start, project, controls)
            results = _unless_idle(results, start, members, controls)
            results = results if is_finite is None else results.where(is_finite, start)
            values, outputs = writes.held, writes.points
        for variable, result in zip(members, results.unbind(), strict=True):
            if variable:
                values.append(variable.value)
                outputs.append(_shaped(result, variable.value.shape))
        return new if self._has_gradient[index] else stack

    def _resized(self, region: TrustRegion, stacks: list[Stack]) -> TrustRegion:
        pairs = zip(self._members, stacks, strict=True)
        rms = [norms(_stacked([v and v.value for v in row], s)) / s.root for row, s in pairs]
        used = [s.momentum.any(2, True).to(s.momentum.dtype).mean(1, True) for s in stacks]
        return region.resized(torch.cat(rms), torch.cat(used))


def _projector(
    members: list[Variable | None], start: Tensor, stack: Stack, controls: Controls, factor: Tensor
) -> Callable[[Tensor, Tensor], Tensor]:
    """A penalty gets the gradient's `factor` too."""

    def project(targets: Tensor, rho: Tensor) -> Tensor:
        lengths = controls.length * factor / rho if any(v and v.penalty for v in members) else rho
        results = []
        for v, w, x, length in zip(members, start, targets, lengths, strict=True):
            if v and v.penalty:
                x = v.penalty.shrink(w, x, length)
            elif v and v.project:
                x = v.project(w, x)
            results.append(x)
        return _stacked(results, stack)

    return project


def _unless_idle(
    points: Tensor, start: Tensor, members: list[Variable | None], controls: Controls
) -> Tensor:
    """A feasible tensor that takes no step must not drift by its projection's rounding."""
    if controls.is_live is None or not any(v and v.rounding for v in members):
        return points
    rounding = _each([v.rounding if v else 0.0 for v in members], start)
    return points.where(controls.is_live | (norms(points - start) > rounding * norms(start)), start)


def _stacked(tensors: Sequence[Tensor | None], stack: Stack) -> Tensor:
    """In the stack's shape, with zeros for None. It may be a view."""
    like = stack.momentum
    parts = [like.new_zeros(like.shape[1:]) if t is None else t for t in tensors]
    if len(parts) == 1:
        return parts[0].reshape(like.shape)
    return torch.stack([_shaped(part, parts[0].shape) for part in parts]).reshape(like.shape)


def _shaped(tensor: Tensor, shape: torch.Size) -> Tensor:
    return tensor if tensor.shape == shape else tensor.reshape(shape)


def _each(values: list[float], like: Tensor) -> Tensor | float:
    """One number for each tensor. It travels to a GPU without a wait."""
    if min(values) == max(values):
        return values[0]
    on_host = torch.tensor(values, dtype=like.dtype, device="cpu").view(-1, 1, 1)
    return sent(on_host, like.device)
