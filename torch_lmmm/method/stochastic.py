"""The stochastic step: one K-FAC step on a new batch, kept if it does not raise that batch's loss.

Solving one batch's model well would mostly fit its noise. This step costs a gradient and one more
forward pass, and waits for the device once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..autodiff.first_order import FirstOrderBlocks
from ..autodiff.layers import Form, merge_layers
from ..autodiff.ranks import Ranks
from ..autodiff.residual import NotFinite, check_trainable
from ..deadline import Deadline
from ..model.dense import Counts
from ..model.running_factors import Inverses, RunningFactors
from ..numerics import noise, power_of_two
from ..projections.feasible import FeasiblePoint
from ..tuning import TUNED
from .averages import Averages
from .memory import Memory
from .minibatches import Rate
from .proposal import Proposal, Proposer


@dataclass(frozen=True)
class Move:
    """The parameters hold its result. Norms include the penalty."""

    memory: Memory
    norm_before: float
    gradient_norm: float
    is_accepted: bool
    rejections: int
    counts: Counts


@dataclass(frozen=True)
class _Trial:
    """All that the host needs to know, from one read. Squares are those of F / unit."""

    probe: Tensor | None
    data: float  # At the start, without the penalty.
    before: float
    after: float
    gradient_square: float
    reduction: float

    @property
    def passes(self) -> bool:
        return self.after <= self.before

    @property
    def kept(self) -> float:
        return self.after if self.passes else self.before


def decomposes_at(age: int) -> bool:
    return age.bit_count() <= 1 or age % TUNED.decomposition_period == 0


class StochasticStep:
    """It changes the parameters, but not the memory that it gets."""

    def __init__(
        self, blocks: FirstOrderBlocks, ranks: Ranks, penalty: Tensor | None, deadline: Deadline
    ) -> None:
        self._blocks, self._ranks, self._penalty, self._deadline = blocks, ranks, penalty, deadline
        self._feasible, self._layout = blocks.feasible, blocks.feasible.layout
        self._counts = Counts(evaluations=1, vjps=1)

    def run(
        self, memory: Memory, inverses: Inverses, rates: Sequence[Rate], may_decline: bool
    ) -> Move | None:
        """None if it declines, as the closure takes derivatives of its own."""
        last, age, start = memory.averages, memory.age, self._blocks.point
        square, gradient, differentiates = self._evaluate(last.unit if last else 1.0)
        if differentiates and may_decline:
            return None
        if last is None:
            square, last = self._first_averages()
        if self._penalty is not None:
            gradient.addcmul_(self._penalty, start)
        if last.unit != 1:
            gradient.div_(last.unit**2)

        shares = [_share(rate, age) for rate in rates]
        proposal = Proposer(self._feasible, start, inverses).propose(gradient, last, shares, age)
        is_probed = decomposes_at(age + 1) or (age + 1) % TUNED.probe_period == 0
        seed = memory.steps + 1 if is_probed else None
        trial, rejections = self._search(proposal, gradient, square, seed)

        averages = proposal.averages.with_loss(math.sqrt(trial.data), trial.reduction, age)
        if seed is not None:
            averages = self._with_probe(averages, trial.probe, seed, age + 1)
        before, after = (last.unit * math.sqrt(s) for s in (trial.before, trial.kept))
        # Many batches can have no loss at all, as under a hinge or a mask.
        change = math.inf if memory.norm is None or not trial.data else abs(before - memory.norm)
        memory = memory.after_batch(is_new=change > TUNED.same_ulps * self._layout.eps * before)
        memory = replace(memory, steps=memory.steps + 1, age=age + 1, norm=after, averages=averages)
        if (
            age == 1
            and not last.norm / TUNED.outlier_start
            <= math.sqrt(trial.data)
            <= TUNED.outlier_start * last.norm
        ):
            memory = replace(memory, age=0, averages=None)
        gradient_norm = last.unit**2 * math.sqrt(trial.gradient_square)
        return Move(memory, before, gradient_norm, trial.passes, rejections, self._counts)

    def norm_again(self, unit: float) -> float:
        """‖F‖ at the start, with the penalty, from another call. The parameters go back there."""
        start = self._blocks.point
        square = self._ranks.sum(
            lambda: self._blocks.measure(start, unit, None)[0].view(1), 1, start.dtype
        )
        penalty = 0.0 if self._penalty is None else float(start.dot(self._penalty * start))
        return math.sqrt(unit**2 * float(square) + penalty)

    def _search(
        self, proposal: Proposal, gradient: Tensor, square: Tensor, seed: int | None
    ) -> tuple[_Trial, int]:
        """Shorten the step until the loss does not rise. The last trial, and the rejections."""
        start, target = self._blocks.point, proposal.point
        for rejections in range(TUNED.stochastic_trials):
            point = self._feasible.retract(target)
            trial = self._try(point, square, proposal, seed)
            if not math.isfinite(trial.before + trial.gradient_square):
                self._refuse()
            if trial.passes:
                return trial, rejections
            self._feasible.check_finite()
            if not (slope := float(gradient.dot(point - start))) < 0:
                break  # The momentum leads uphill on this batch.
            target = start.lerp(point, _shortening(slope, 0.5 * (trial.after - trial.before)))
        self._layout.write(start)
        return trial, rejections + 1

    def _evaluate(self, unit: float) -> tuple[Tensor, Tensor, bool]:
        """This rank's ‖F / unit‖², all ranks' JᵀF, and whether a closure differentiates."""
        blocks, own = self._blocks, list[Tensor]()

        def summary() -> list[float]:
            own.extend(blocks.evaluate(unit))
            return [sum(blocks.rows), blocks.varies, blocks.differentiates]

        rows, varies, differentiates = zip(*self._ranks.gather(summary, 3), strict=True)
        check_trainable(sum(rows), any(varies))
        blocks.first_row = int(sum(rows[: self._ranks.rank]))
        gradient = self._ranks.sum(lambda: own[1], self._layout.size, self._layout.dtype)
        return own[0], gradient, any(differentiates)

    def _first_averages(self) -> tuple[Tensor, Averages]:
        """With this rank's ‖F / unit‖², now that the unit is known."""
        layout, found = self._layout, self._inspect()
        norm, layers = math.hypot(*(row[0] for row in found)), [row[1:] for row in found]
        # It keeps the squares of gradients in range, even if this batch is unlike the later ones.
        unit = min(max(power_of_two(norm, layout.dtype), layout.eps), 1 / layout.eps)
        unit = 1.0 if 1e-3 < unit < 1e3 else unit  # Which spares each step two divisions.
        transposed = {e.weight for e in merge_layers(layers, layout) if e.form is Form.TRANSPOSED}
        factors = [RunningFactors.of(p, i in transposed) for i, p in enumerate(layout.parameters)]
        averages = Averages.first(unit, norm / unit, factors, self._blocks.point)
        square, probe = self._measure(self._blocks.point, unit, 0)
        return square, self._with_probe(averages, probe, 0, 0)

    def _inspect(self) -> list[Sequence[float]]:
        def summary() -> list[float]:
            norm, layers = self._blocks.inspect()
            return [norm, *layers]

        self._counts.evaluations += 1
        return self._ranks.gather(summary, 1 + 3 * len(self._layout.parameters))

    def _measure(
        self, point: FeasiblePoint, unit: float, seed: int | None
    ) -> tuple[Tensor, Tensor | None]:
        self._counts.evaluations += 1
        self._counts.vjps += seed is not None
        return self._blocks.measure(point, unit, seed)

    def _try(
        self, point: FeasiblePoint, square: Tensor, proposal: Proposal, seed: int | None
    ) -> _Trial:
        """`square` is this rank's at the start. The trial's graph also serves for the probe."""
        unit = proposal.averages.unit
        self._deadline.check()
        reached, probe = self._measure(point, unit, seed)
        data, after = self._ranks.sum(lambda: torch.stack([square, reached]), 2, point.dtype, point)
        before, after = data, after + 0 * point.sum()  # An unused entry must be finite too.
        if self._penalty is not None:
            old, new = self._blocks.point / unit, point / unit
            before = before + old.dot(self._penalty * old)
            after = after + new.dot(self._penalty * new)
        numbers = torch.stack([data, before, after, proposal.gradient_square, proposal.reduction])
        return _Trial(probe, *numbers.tolist())

    def _with_probe(self, last: Averages, own: Tensor | None, seed: int, age: int) -> Averages:
        layout, local = self._layout, torch.zeros_like(last.momentum) if own is None else own
        probe = self._ranks.sum(lambda: local, layout.size, layout.dtype)
        if self._penalty is not None:
            probe = probe + self._penalty.sqrt() * noise(probe, seed + 1)
        return last.with_probe(probe / last.unit, layout.sizes, age, decomposes_at(age))

    def _refuse(self) -> None:
        """Raise, and say whether the residual or its derivative is not finite."""
        self._layout.write(self._blocks.point)
        self._inspect()
        raise NotFinite(
            "The gradient on this batch is NaN or overflows, although the residual is finite. "
            "Remove NaN, infinity and huge values from the data before they enter the model, and "
            "keep roots and logarithms off their singularities."
        )


def _share(rate: Rate, age: int) -> float:
    decay = 1.0 if rate.is_scheduled else (1 + age / TUNED.decay_steps) ** -0.5
    return rate.value * min(1, (age + 1) / TUNED.warm_up) * decay


def _shortening(slope: float, change: float) -> float:
    """Where the parabola through a slope and a rise is lowest, within limits."""
    return max(0.1, -0.5 * slope / (change - slope)) if change > 0 else 0.1
