"""Keeps a parameter from flying off along a plateau, where its column of J is all but zero."""

import torch

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization

_LEAP = 100  # Times an entry's size. A lower factor would check more steps that need no check.


def without_idle_leaps(linearization: Linearization, trial: Trial) -> Trial:
    """The trial without its leaps, if half of them does as well. The model promises otherwise."""
    start = linearization.point
    leaps = (trial.point - start).abs() > _LEAP * torch.where(start == 0, 1, start.abs())
    if not leaps.any():
        return trial

    def with_share(share: float) -> Trial:
        point = torch.where(leaps, torch.lerp(start, trial.point, share), trial.point)
        return linearization.try_point(linearization.feasible.settle(point))

    if not with_share(0.5).change <= trial.change:
        return linearization.try_point(trial.point)  # A closure may keep a result of its last call.
    return with_share(0.0)
