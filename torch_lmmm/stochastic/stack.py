"""The update itself, for tensors of one shape at a time.

The step is −length·u. For a free tensor, u is K⁻¹d, scaled to entries of size 1, where d is
Nesterov's momentum. Under a set, u minimises ½·scale·uᵀKu − dᵀu over the feasible steps. That
problem changes little from batch to batch, so one iteration of ADMM in each step keeps up with it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .metric import Diagonal, Metric, Shape, first_metric, norms
from .tuning import TUNED


class Controls(NamedTuple):
    """What one step asks of a stack. Arrays have the shape (tensors, 1, 1)."""

    age: int
    length: Tensor
    decay: Tensor | None  # `weight_decay` times the length.
    is_live: Tensor | None  # Which tensors have a gradient to learn from. None stands for all.

    def if_live(self, new: Tensor, old: Tensor | float) -> Tensor:
        return new if self.is_live is None else new.where(self.is_live, old)


@dataclass(frozen=True)
class Stack:
    places: list[int]  # Of its tensors among the optimizer's.
    shapes: list[list[int]]  # One, or under a `Joint` those of the parts of its one tensor.
    metric: Metric
    momentum: Tensor
    direction: Tensor  # The last step, and under a set u.
    multipliers: Tensor | None  # ADMM's, under a set.
    scale: Tensor  # It keeps the entries of ADMM's u near 1.
    # The momentum's slope along the last weight decay, in the direction's units. Where the two
    # cancel, a step is not too short, although the next gradient still points along it.
    decay_slope: Tensor
    # Whether some entries had no momentum at the last decomposition. K must not spread the step to
    # them: they may be a table's padding, or pruned by a mask on the gradient.
    has_idle_entries: bool = True

    @staticmethod
    def first(places: list[int], shapes: Sequence[Shape], like: Tensor, is_held: bool) -> "Stack":
        zeros, metric = torch.zeros_like(like), first_metric(like, shapes, is_held)
        multipliers, scale = zeros if is_held else None, like.new_zeros(len(like), 1, 1)
        return Stack(places, [*map(list, shapes)], metric, zeros, zeros, multipliers, scale, scale)

    @property
    def root(self) -> float:
        """The norm of a tensor whose entries have the size 1."""
        return math.sqrt(self.momentum.shape[1] * self.momentum.shape[2])

    def slopes(self, gradient: Tensor) -> Tensor:
        return _dots(gradient, self.direction)

    def free_step(
        self, gradient: Tensor, weights: Callable[[], Tensor], controls: Controls
    ) -> tuple["Stack", Tensor]:
        """The new state, and what to subtract from the weights."""
        momentum, pull, metric = self._observe(gradient, controls)
        step, length = metric.solve(pull), controls.length
        if self.has_idle_entries:
            step = step.masked_fill_(momentum == 0, 0)
        if is_matrix := len(self.shapes[0]) > 1:
            length = length / norms(step).div_(self.root).clamp_(min=_least(step))
        step = step.mul_(controls.if_live(length, 0.0))
        direction = controls.if_live(step, self.direction)
        slope = self.decay_slope
        if controls.decay is not None:
            decay = weights() * _decay(controls.decay, pull if is_matrix else None)
            step, slope = step + decay, controls.if_live(_dots(momentum, decay), slope)
        return replace(
            self, metric=metric, momentum=momentum, direction=direction, decay_slope=slope
        ), step

    def held_step(
        self,
        gradient: Tensor,
        weights: Tensor,
        project: Callable[[Tensor, Tensor], Tensor],
        controls: Controls,
    ) -> tuple["Stack", Tensor]:
        """The new state and weights. ADMM's penalty ρ is the scale, which `project` gets too."""
        assert self.multipliers is not None
        momentum, pull, metric = self._observe(gradient, controls)
        length, least = controls.if_live(controls.length, 0.0), TUNED.least_scale / self.root
        per_length, slope = length.reciprocal().nan_to_num_(0, 0, 0), self.decay_slope
        if controls.decay is not None:
            decay = weights * _decay(controls.decay, pull)
            weights = weights - decay
            slope = controls.if_live(_dots(momentum, decay).mul_(per_length), slope)

        force = pull.sub_(self.multipliers).addcmul_(self.direction, self.scale)
        free = metric.solve(force)
        if self.has_idle_entries:  # They get K = 1, so that the set can still move them.
            free = force.mul_(0.5).where(momentum == 0, free)
        size = norms(free).div_(self.root)
        scale = self.scale.where(self.scale > 0, size.clamp(min=least))
        unit = scale.maximum(size / TUNED.longest_direction)
        target = free.div_(unit).addcdiv_(self.multipliers, scale)

        point = project(weights.addcmul(target, length, value=-1), scale)
        move = weights - point
        # A longer move is rounding, or comes from an edit of the weights. ADMM then starts anew.
        is_sound = norms(move) < length * (TUNED.stray_direction * self.root)
        direction = move.mul_(per_length.mul_(is_sound))
        multipliers = target.sub_(direction).mul_(scale * is_sound)
        change = size.div_(scale).clamp_(1 / TUNED.scale_change, TUNED.scale_change)
        scale = change.sqrt_().mul_(scale).clamp_(min=least)

        news, olds = (direction, multipliers, scale), (self.direction, self.multipliers, self.scale)
        direction, multipliers, scale = map(controls.if_live, news, olds)
        arrays = momentum, direction, multipliers, scale, slope
        return Stack(self.places, self.shapes, metric, *arrays, self.has_idle_entries), point

    def tidied(self) -> "Stack":
        """A dead unit's momentum would sink into the slow, denormal numbers. This waits."""
        is_moving = self.momentum.abs() > _least(self.momentum)
        has_idle_entries = not isinstance(self.metric, Diagonal) and not is_moving.all()
        return replace(self, momentum=self.momentum * is_moving, has_idle_entries=has_idle_entries)

    def _observe(self, gradient: Tensor, controls: Controls) -> tuple[Tensor, Tensor, Metric]:
        """The new momentum, d, and the new metric."""
        age, ramp = controls.age, TUNED.momentum_ramp
        share = 1.0 if controls.is_live is None else controls.is_live.to(gradient.dtype)
        weight = share * (max(TUNED.new_weight, 0.5 * ramp / (age + ramp)) if age else 1.0)
        momentum = self.momentum.lerp(gradient, weight)
        return momentum, momentum.lerp(gradient, weight), self.metric.observe(gradient, age, share)


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


def _decay(decay: Tensor, pull: Tensor | None) -> Tensor:
    """AdamW's step is its rate times as long as its momentum is, over the usual gradient.

    So where a step has a set length, the rate that AdamW would need for it is that much larger.
    """
    if pull is not None:
        decay = decay / norms(pull).clamp_(TUNED.noise_pull, 1)
    return decay.clamp(max=1)


def _least(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.5
