"""The projection onto an intersection, from those onto its sets.

This is Douglas-Rachford splitting, or ADMM, with Anderson's acceleration. With the penalty ρ, a
sweep from the states sᵢ is

    zᵢ = Pᵢ(sᵢ),   x = P_last((target + ρ Σ(2zᵢ − sᵢ)) / (1 + ρ·count)),   sᵢ += x − zᵢ.

ρ(sᵢ − zᵢ) is a set's multiplier. At a gap of ‖x − z‖, x is the projection of a point that lies
within about ρ times that of the target.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.deadline import check_projection_time
from ..core.layout import as_real
from ..core.numerics import Mixer, norm, norm_of_each
from ..core.tuning import SHARED
from .base import ConvexSet
from .quadratic_program import EmptyError

_ULPS = 4  # A smaller gap is rounding.
_NOISY_SET = 100  # Some sets round by so many times more, as an SVD does. The gap then levels off.
_IDLE_SWEEPS = 3  # Without a new lowest gap, which shows that it has.
_PASSES = 3  # After the first. Each brings a distant target nearer by all digits of the dtype.
_EMPTINESS_PERIOD = 200  # In sweeps.


class Limits(NamedTuple):
    eps: float  # Of the dtype that will hold the result.
    sweeps: int
    rest: float  # Sets are apart if a point moves by less than this share of its distance to them.


class _Iterate(NamedTuple):
    target: Tensor
    point: Tensor
    states: Tensor
    penalty: float = 1.0


class Splitting:
    """The result lies exactly in the last set. A solve starts from the last one if that helps."""

    def __init__(self, sets: Sequence[ConvexSet], like: Tensor) -> None:
        *self._others, self._last = sets
        self._shape, self._is_complex = like.shape, like.is_complex()
        self._latest: _Iterate | None = None

    def project(self, tensor: Tensor, limits: Limits) -> Tensor | None:
        """None if the sweeps do not suffice."""
        found = self._latest = self._solve(self._start(as_real(tensor).clone()), limits)
        for _ in range(_PASSES):
            if not found or norm(found.target) <= _NOISY_SET * norm(found.point):
                break
            # The rounding of a distant target can leave the point visibly outside the other sets.
            found = self._solve(_Iterate(found.point, found.point, self._each(found.point)), limits)
        return found and self._shaped(found.point.clone())

    def _start(self, target: Tensor) -> _Iterate:
        """Multipliers are as large as the distance to the set, and change as the target does."""
        last, penalty, pulls = self._latest, 1.0, self._each(torch.zeros_like(target))
        if last and norm(target - last.target) < SHARED.warm_share * norm(last.target - last.point):
            penalty, pulls = last.penalty, (last.states - last.point).to(target)
        point = self._onto(self._last, target - penalty * pulls.sum(0))
        return _Iterate(target, point, point + pulls, penalty)

    def _solve(self, start: _Iterate, limits: Limits) -> _Iterate | None:
        target, point, states, penalty = start
        rounding, far = _ULPS * torch.finfo(target.dtype).eps, norm(target)
        if ((nearest := self._onto_others(states)) == point).all():
            return start
        sweeps, mark, checkpoint = _Accelerated(), (nearest, states - nearest), math.inf
        for sweep in range(1, limits.sweeps + 1):
            share = penalty / (1 + penalty * len(states))
            blend = (2 * nearest - states).sum(0).mul_(share).add_(target, alpha=share / penalty)
            point = self._onto(self._last, blend)
            gap, size = norm_of_each((gaps := point - nearest).view(-1), point)
            goal = max(rounding * (far + size), 0.25 * limits.eps * min(penalty * size, far + size))
            # The target's rounding excuses a gap only once the penalty has ceased to help.
            terms = size + far / penalty * (sweeps.idle > 2 * SHARED.penalty_period)
            is_noise = gap <= _NOISY_SET * max(rounding, limits.eps) * terms
            if penalty * gap <= goal or (is_noise and sweeps.idle >= _IDLE_SWEEPS):
                return _Iterate(target, point, states, penalty)
            if sweep % _EMPTINESS_PERIOD == 0 or sweep == limits.sweeps:
                if sweeps.lowest > 0.999 * checkpoint or sweep == limits.sweeps:
                    self._check_meets(point, gap, limits.rest)
                checkpoint = sweeps.lowest
            states = sweeps.next(states, gaps, gap, may_overshoot=sweep < SHARED.overshoot_sweeps)
            nearest = self._onto_others(states)
            if sweep % SHARED.penalty_period == 0:
                # A larger penalty would drown the target in the rounding of the point.
                most = _NOISY_SET * (1 + far / max(size, rounding * far, math.ulp(0)))
                new = _balanced(penalty, nearest - mark[0], states - nearest - mark[1], most)
                if new != penalty:
                    states, penalty = nearest + (states - nearest) * (penalty / new), new
                    sweeps = _Accelerated()
                mark = nearest, states - nearest
        return None

    def _check_meets(self, point: Tensor, gap: float, rest: float) -> None:
        """Raise if averaged projections come to rest at a point that some set is still far from."""
        for _ in range(500):
            nearest = self._onto_others(self._each(point))
            if (distance := norm((nearest - point).view(-1))) < 1e-3 * gap:
                return
            point, before = self._onto(self._last, nearest.mean(0)), point
            if norm(point - before) <= rest * distance:
                raise EmptyError

    def _each(self, vector: Tensor) -> Tensor:
        return vector.expand(len(self._others), -1)

    def _onto_others(self, states: Tensor) -> Tensor:
        check_projection_time()
        return torch.stack(list(map(self._onto, self._others, states)))

    def _onto(self, member: ConvexSet, vector: Tensor) -> Tensor:
        return as_real(member._project(self._shaped(vector))).to(vector.dtype)

    def _shaped(self, vector: Tensor) -> Tensor:
        entries = torch.view_as_complex(vector.view(-1, 2)) if self._is_complex else vector
        return entries.view(self._shape)


class _Accelerated:
    """No plain sweep can widen the gap. One from mixed states is taken back if it does."""

    def __init__(self) -> None:
        self._mixer, self._accepted = Mixer(SHARED.splitting_depth), math.inf
        self._plain: Tensor | None = None
        self.lowest, self.idle = math.inf, 0

    def next(self, states: Tensor, gaps: Tensor, gap: float, may_overshoot: bool) -> Tensor:
        self.idle, self.lowest = 0 if gap < self.lowest else self.idle + 1, min(self.lowest, gap)
        allowed = max(self._accepted, SHARED.gap_overshoot * self.lowest if may_overshoot else 0.0)
        if self._plain is not None and not gap <= allowed:
            plain, self._plain, self._mixer = self._plain, None, Mixer(SHARED.splitting_depth)
            return plain
        plain, self._accepted = states + gaps, gap
        jump = self._mixer.mixed(plain.view(-1), gaps.view(-1), gaps.view(-1)) - plain.view(-1)
        length, most = norm_of_each(jump, plain.view(-1))
        # Where the gap hardly changes, mixing would throw the multipliers out of reach.
        self._plain = plain if 0 < length < math.inf else None
        if self._plain is None:
            return plain
        return plain.add(jump.view_as(plain), alpha=min(1, most / length))


def _balanced(penalty: float, moves: Tensor, pulls: Tensor, most: float) -> float:
    """The penalty under which points and scaled multipliers travel equally far."""
    moved, pulled = norm_of_each(moves.view(-1), pulls.view(-1))
    reach = SHARED.penalty_reach
    factor = max(pulled / moved, 1 / reach) if pulled < reach * moved else reach
    new = max(1.0, min(penalty * factor, most))
    return penalty if max(new / penalty, penalty / new) < math.sqrt(reach) else new
