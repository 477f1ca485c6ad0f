"""Which fits that can take no step have a solution. No test here depends on units."""

import torch
from torch import Tensor

from ..method.convergence import rises_as_a_square
from ..numerics import nudges
from ..tuning import TUNED
from .family import Family
from .models import Models
from .stacks import which


def lightest_damping(eps: float) -> float:
    return (TUNED.column_ulps * eps) ** 2


def visible_reduction(models: Models) -> Tensor:
    """The least that is worth a search."""
    return TUNED.proven_noises * models.noise + models.wobble


def promises_more(models: Models, eps: float) -> Tensor:
    """Whether the undamped model has a visible reduction left."""
    result = 0.5 * models.pulled.square().sum(0) > visible_reduction(
        models
    )  # That is without bounds.
    if len(suspects := which(result)):
        models = models[suspects]
        problem = models.damped(models.lengths, torch.full_like(models.norm, lightest_damping(eps)))
        result[suspects] = ~(
            problem.predicted_reduction(problem.minimizer()) <= visible_reduction(models)
        )
    return result


def slopes_down(family: Family, models: Models, eps: float) -> Tensor:
    """For fits whose trials all failed: whether a short step still promises a gain.

    A kink or a wrong derivative makes the loss rise in proportion to such a step. If it rises
    faster, this is a minimum by curvature that Gauss-Newton omits, as for r = x² + 1 at 0.
    """
    few, many = (factor * models.noise for factor in (TUNED.predicted_noises, TUNED.unseen_noises))
    slight = many.clamp(max=TUNED.slight_share * eps**0.5 / 2)  # The loss is ½.
    allowance = (few + models.wobble).maximum(slight)
    problem = models.damped(models.lengths, torch.ones_like(models.norm))
    u, residuals = problem.minimizer(), family.residuals(models.fits)
    short = u * allowance / -(models.gradient * u).sum(0)
    points = (models.point_at(share * short, models.lengths, problem) for share in (0.5, 1))
    near, far = (models.compare(residuals, x)[0] for x in points)
    return ~(
        (problem.predicted_reduction(u) <= allowance) | rises_as_a_square(near, far, allowance)
    )


def is_blind(family: Family, models: Models, eps: float) -> Tensor:
    """Whether the loss falls along entries whose derivative is zero."""
    residuals, nudge = family.residuals(models.fits), nudges(models.x, eps ** (1 / 3))
    nudge *= models.columns == 0
    points = (x.clamp(models.lower, models.upper) for x in (models.x + nudge, models.x - nudge))
    changes = torch.stack([models.compare(residuals, x)[0] for x in points])
    return (changes < -TUNED.predicted_noises * models.noise).any(0)
