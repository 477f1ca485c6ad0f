"""Keeps a parameter from flying off along a plateau, where its column of J is all but zero."""

import torch

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..tuning import TUNED


def without_plateau_moves(linearization: Linearization, trial: Trial) -> Trial:
    """The trial without its huge moves, if half of them does as well, which the model denies."""
    start = linearization.point
    is_huge = (trial.point - start).abs() > TUNED.plateau_growth * torch.where(
        start == 0, 1, start.abs()
    )
    if not is_huge.any():
        return trial

    def with_share(share: float) -> Trial:
        point = torch.where(is_huge, torch.lerp(start, trial.point, share), trial.point)
        return linearization.try_point(linearization.feasible.retract_if_outside(point))

    if not with_share(0.5).change <= trial.change:
        return linearization.try_point(trial.point)  # A closure may keep a result of its last call.
    return with_share(0.0)
