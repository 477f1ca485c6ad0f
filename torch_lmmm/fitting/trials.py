"""One trial for each of many fits, bent as in `method/corrections.py` where it falls short."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..tuning import TUNED
from .family import Family
from .models import Models
from .stacks import PerFit, coordinates, picked, times, which


@dataclass(frozen=True)
class Steps(PerFit):
    """The exact minimisers of the damped models, which therefore meet Condition 1."""

    scale: Tensor
    damping: Tensor
    u: Tensor
    predicted_reduction: Tensor
    x: Tensor

    @staticmethod
    def of(models: Models, scale: Tensor, damping: Tensor) -> "Steps":
        problem = models.damped(scale, damping)
        u = problem.minimizer()
        return Steps(
            scale, damping, u, problem.predicted_reduction(u), models.point_at(u, scale, problem)
        )


def tried(
    family: Family, models: Models, basis: Tensor, steps: Steps, may_bend: Tensor
) -> tuple[Tensor, Tensor]:
    """Each fit's lowest of its trial and the corrections, and the change of the loss there."""
    change, difference = models.compare(family.residuals(models.fits), steps.x)
    x, u, places = steps.x.clone(), steps.u, torch.arange(len(change), device=change.device)
    for _ in range(TUNED.batch_corrections):
        if not len(
            left := which(
                may_bend & (change[places] > -TUNED.batch_gain_ratio * steps.predicted_reduction)
            )
        ):
            break
        models, steps, u, places = models[left], steps[left], picked(u, left), places[left]
        basis, problem = picked(basis, left), models.damped(steps.scale, steps.damping)
        pulled = coordinates(basis, models.triangle, picked(difference, left))
        error = pulled - times(problem.triangle, u)
        u = replace(problem, residual=problem.residual + error).minimizer_beside(steps.u)
        bent = models.point_at(u, steps.scale, problem)
        new, difference = models.compare(family.residuals(models.fits), bent)
        is_near = (u - steps.u).square().sum(
            0
        ) <= TUNED.longest_correction**2 * steps.u.square().sum(0)
        better = which(may_bend := is_near & (new < change[places]))
        x[:, places[better]], change[places[better]] = bent[:, better], new[better]
    return x, change
