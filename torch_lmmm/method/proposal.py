"""The point that a stochastic step tries: K-FAC on a mean gradient, within trust regions.

Each tensor has its own trust region, which bounds the change of F and that of its own entries.
Nothing here waits for the device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..model.running_factors import Inverses
from ..numerics import dots, on_device
from ..projections.feasible import FeasibleSet
from ..tuning import TUNED
from .averages import Averages
from .regions import next_direction, regions


@dataclass(frozen=True)
class Proposal:
    point: Tensor  # Feasible but for rounding, and for the curvature of a manifold.
    averages: Averages
    gradient_square: Tensor
    reduction: Tensor  # gᵀK⁻¹g.


class Proposer:
    def __init__(self, feasible: FeasibleSet, point: Tensor, inverses: Inverses) -> None:
        self._layout, self._point, self._inverses = feasible.layout, point, inverses
        self._regions = regions(feasible.around(point))
        self._sizes, self._least = feasible.layout.sizes, torch.finfo(point.dtype).tiny ** 0.5

    def propose(
        self, gradient: Tensor, last: Averages, shares: Sequence[float], age: int
    ) -> Proposal:
        """`shares` multiply each tensor's step."""
        squares = self._squares(gradient.split(self._sizes))
        averages = last.with_gradient(gradient, squares, age)
        pull = averages.momentum.lerp(gradient, TUNED.look_ahead)
        pulls, points = pull.split(self._sizes), self._point.split(self._sizes)
        pull_norms = self._squares(pulls).sqrt()
        noise_norms = (
            (TUNED.momentum_noise * averages.gradient_squares).sqrt().clamp(min=self._least)
        )
        output_radius, weight_radii = self._radii(averages, points)

        rates = self._pooled(averages.stretches.clone()) * weight_radii / noise_norms
        moves, states = self._directions(averages, pull, rates, shares)
        # Where Ku = d, the squared change of F along u is uᵀd times the sensitivity.
        slopes = dots(moves, pulls).abs()
        output_changes = self._pooled(slopes * averages.sensitivities).sqrt().clamp(min=self._least)
        weight_changes = self._squares(moves).sqrt().clamp(min=self._least)
        lengths = (output_radius / output_changes).minimum(weight_radii / weight_changes)
        lengths *= pull_norms / noise_norms  # Longer, as far as the batches agree.
        if self._regions:
            lengths, stretches = self._within_rates(lengths, rates, averages.stretches)
            averages = replace(averages, stretches=stretches, admm=states)

        lengths = lengths.nan_to_num(0, 0, 0) * -on_device(shares, gradient)
        trial = torch.empty_like(gradient)
        for start, move, length, end in zip(
            points, moves, lengths, trial.split(self._sizes), strict=True
        ):
            torch.addcmul(start, move, length, out=end)
        reductions = slopes / averages.sensitivities * averages.gradient_squares / pull_norms**2
        return Proposal(trial, averages, squares.sum(), reductions.nan_to_num(0, 0, 0).sum())

    def _radii(self, averages: Averages, points: Sequence[Tensor]) -> tuple[float, Tensor]:
        """How far a tensor's step may change F, and how far it may change that tensor."""
        matrices = max(1, sum(parameter.ndim > 1 for parameter in self._layout.parameters))
        of_outputs = TUNED.output_radius * (TUNED.usual_overreach / averages.overreach) ** 0.25
        floors = on_device([TUNED.least_weight**2 * size for size in self._sizes], self._point)
        norms = self._pooled(dots(points, points).maximum(floors)).sqrt()
        return of_outputs * averages.norm / math.sqrt(matrices), TUNED.weight_radius * norms

    def _directions(
        self, averages: Averages, pull: Tensor, rates: Tensor, shares: Sequence[float]
    ) -> tuple[list[Tensor], dict[int, dict[str, Tensor]]]:
        """K⁻¹d for each free tensor and ADMM's direction for the others, and ADMM's new state."""
        states, held = {}, dict[int, Tensor]()
        for region in self._regions:
            first, span = region.members[0], region.span
            rate = rates[first] * max(shares[first], TUNED.least_rate)
            solve, last = partial(self._solve, averages, region.members), averages.admm.get(first)
            states[first] = next_direction(last, pull[span], solve, region, self._point[span], rate)
            held |= self._split(states[first]["direction"], region.members)
        return [
            held[index] if index in held else self._inverses.of(index, averages.factors, 0)(part)
            for index, part in enumerate(pull.split(self._sizes))
        ], states

    def _solve(self, averages: Averages, members: range, v: Tensor) -> Tensor:
        solved = [
            self._inverses.of(index, averages.factors, TUNED.admm_penalty)(part)
            for index, part in self._split(v, members).items()
        ]
        return solved[0] if len(solved) == 1 else torch.cat(solved)

    def _within_rates(self, lengths: Tensor, rates: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """A longer step than ADMM solved for would leave the set, so only its next rate follows."""
        held, eps = {index for r in self._regions for index in r.members}, self._layout.eps
        is_held = on_device([index in held for index in range(len(rates))], rates) > 0
        factors = (lengths / rates).sqrt().clamp(1 / TUNED.max_stretch, TUNED.max_stretch)
        stretches = last * factors.where(is_held & (lengths > 0), 1)
        return lengths.minimum(rates).where(is_held, lengths), stretches.clamp(eps**0.5, eps**-0.5)

    def _split(self, entries: Tensor, members: range) -> dict[int, Tensor]:
        return dict(zip(members, entries.split([self._sizes[i] for i in members]), strict=True))

    def _squares(self, parts: Sequence[Tensor]) -> Tensor:
        return self._pooled(dots(parts, parts))

    def _pooled(self, values: Tensor) -> Tensor:
        """In place. The tensors of a `Joint` set move as one, so they share their numbers."""
        for members in (region.members for region in self._regions if len(region.members) > 1):
            values[members.start : members.stop] = values[members.start : members.stop].mean()
        return values
