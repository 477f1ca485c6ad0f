"""How long each tensor's step is. The next batch steers that, by a gain ratio.

The ratio is the slope that the new batch has along the last step, over the slope that the momentum
expected. It is near 1 after a step that was far too short, and negative after an overshoot.

Arrays have the shape (tensors, 1, 1), and stay on the device.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .tuning import TUNED


@dataclass(frozen=True)
class TrustRegion:
    first_size: Tensor  # The root mean square of the entries, or the least that it counts as.
    first_rms: Tensor  # The same without that floor.
    voice: Tensor  # Each tensor's share of the vote on the warm-up.
    radius: Tensor  # For each entry, before the stretch, the warm-up and the decay.
    usual_norm: Tensor  # Of the gradient. All else is in units of it.
    expected: Tensor  # The momentum's slope along the last step.
    mean_expected: Tensor
    mean_slope: Tensor
    log_stretch: Tensor
    votes: Tensor  # Their sum so far, which is one number for all.
    log_level: Tensor  # The warm-up's, which is the highest that the sum has been.

    @staticmethod
    def first(rms: Tensor, size: Tensor, entries: Tensor) -> "TrustRegion":
        zeros, voice = torch.zeros_like(rms), entries.sqrt() / entries.sqrt().sum()
        level = rms.new_full((), math.log(TUNED.first_level))
        radius = TUNED.radius * size
        return TrustRegion(
            size, rms, voice, radius, zeros, zeros, zeros, zeros, zeros, level, level
        )

    def resized(self, rms: Tensor, used_rows: Tensor) -> "TrustRegion":
        """For the tensors' present sizes, and the share of their rows that gradients reach."""
        growth = 1 + (rms - self.first_rms).clamp(min=0) / self.first_size
        radius = TUNED.radius * self.first_size * growth**TUNED.growth
        # The length is a mean over all rows. The few of a table that move must not make up for it.
        is_sparse = (used_rows > 0) & TUNED.counts_rows
        return replace(self, radius=radius * used_rows.where(is_sparse, 1).sqrt())

    def steer(
        self,
        norms: Tensor,
        slopes: Tensor,
        offsets: Tensor | None,
        pulls: Tensor | None,
        age: int,
        is_live: Tensor | None,
    ) -> tuple["TrustRegion", Tensor]:
        """From the new gradients' norms and slopes. It also gives the factor on those gradients.

        `offsets` add to the slopes, and are in units of the usual norm already. `pulls` are the
        slopes of penalties with kinks.
        A tensor that is not live keeps its state, and its factor is 0. None stands for all live.
        """

        def if_live(new: Tensor, old: Tensor | float) -> Tensor:
            return new if is_live is None else new.where(is_live, old)

        usual = self.usual_norm.where(self.usual_norm > 0, norms)
        if age <= 2:  # The very first batch may have been the outlier.
            usual = usual.minimum(norms)
        factor = if_live(usual.maximum(norms / TUNED.max_jump).reciprocal(), 0.0)
        weight = max(TUNED.slow_weight, 1 / (age + 1))
        usual = usual.lerp(norms.minimum(TUNED.max_jump * usual), weight)

        slopes = if_live(slopes * factor if offsets is None else slopes * factor + offsets, 0.0)
        mean_slope = self.mean_slope.lerp(slopes, TUNED.slope_weight)
        mean_expected = self.mean_expected.lerp(self.expected, TUNED.slope_weight)
        log_stretch = _stretched(self.log_stretch, _ratio(mean_slope, mean_expected))

        # The warm-up goes on while most entries find that their last step was too short.
        expected = self.expected
        if pulls is not None:  # They would also lengthen the radius, which makes too many zeros.
            slopes, expected = (s + if_live(pulls * factor, 0.0) for s in (slopes, expected))
        ballots = _ratio(slopes, expected).sign_()
        votes = self.votes.add(ballots.mul_(self.voice).sum(), alpha=TUNED.warm_up_rate)
        region = replace(
            self,
            usual_norm=if_live(usual, self.usual_norm),
            mean_expected=if_live(mean_expected, self.mean_expected),
            mean_slope=if_live(mean_slope, self.mean_slope),
            log_stretch=if_live(log_stretch, self.log_stretch),
            votes=votes,
            log_level=self.log_level.maximum(votes).clamp_(max=0),
        )
        return region, factor

    def lengths(self, share: Tensor | float) -> Tensor:
        """The root mean square of each tensor's step, for a share that holds `lr` and the decay."""
        return (self.log_stretch + self.log_level).exp_().mul_(self.radius).mul_(share)


def _ratio(slope: Tensor, expected: Tensor) -> Tensor:
    return (slope / expected).where(expected > 0, 0)


def _stretched(log_stretch: Tensor, ratio: Tensor) -> Tensor:
    """Above 1 the stretch changes fast, as a tensor that has far to go must also stop in time."""
    least, most = map(math.log, TUNED.stretch_range)
    shortness = ratio.clamp(-1, 1).sub_(TUNED.short_ratio)
    fast = log_stretch.add(shortness, alpha=TUNED.fast_change).clamp_(max=most)
    slack = (ratio - TUNED.long_ratio).clamp_(-1, 1)
    slow = log_stretch.add(slack, alpha=TUNED.slow_change).clamp_(least, 0)
    return fast.clamp(min=0).where(log_stretch > 0, fast.where(shortness > 0, slow))
