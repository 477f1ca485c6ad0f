"""The convergence check on many stalled fits at once, by the criteria of a single one."""

import torch
from torch import Tensor

from ..method import criteria
from ..numerics import nudges
from ..tuning import TUNED
from .family import Family
from .models import Models
from .stacks import times, which


def lightest_damping(eps: float) -> float:
    return (TUNED.column_ulps * eps) ** 2


def visible_reduction(models: Models) -> Tensor:
    """The least that is worth a search. Steps stop sooner than a single fit's, so it is strict."""
    return TUNED.proven_noises * models.noise + models.explained


def _allowance(models: Models, eps: float) -> Tensor:
    return criteria.allowance(TUNED.predicted_noises, models.noise, models.explained, 0.5, eps)


def predicts_more(models: Models, eps: float) -> Tensor:
    """Whether the undamped model has a visible reduction left."""
    allowed = visible_reduction(models)
    result = 0.5 * models.pulled.square().sum(0) > allowed  # That is without bounds.
    if len(suspects := which(result)):
        models = models[suspects]
        problem = models.damped(models.lengths, torch.full_like(models.norm, lightest_damping(eps)))
        result[suspects] = ~(problem.predicted_reduction(problem.minimizer()) <= allowed[suspects])
    return result


def slopes_down(family: Family, models: Models, eps: float) -> Tensor:
    """For fits whose trials all failed: whether a short step still predicts a reduction."""
    allowed = _allowance(models, eps)
    problem = models.damped(models.lengths, torch.ones_like(models.norm))
    u, residuals = problem.minimizer(), family.residuals(models.fits)

    def change_at(length: Tensor) -> Tensor:
        return models.compare(residuals, models.point_at(length * u, models.lengths, problem))[0]

    slope = -(times(problem.triangle, u) * problem.residual).sum(0)
    is_minimum = criteria.is_minimum_by_curvature(change_at, slope, allowed)
    return ~((problem.predicted_reduction(u) <= allowed) | is_minimum)


def lies_on_kink(family: Family, models: Models, eps: float) -> Tensor:
    is_free = (models.lower < models.x) & (models.x < models.upper) & (models.x != 0)
    move = models.retracted(models.x + nudges(models.x, eps**0.5) * is_free) - models.x
    rise = 0.5 * times(models.triangle, move * models.columns / models.norm).square().sum(0)
    result = rise > TUNED.overstatement * _allowance(models, eps)
    if len(suspects := which(result)):
        at, residuals = models[suspects], family.residuals(models.fits[suspects])

        def change_at(share: float) -> Tensor:
            return at.compare(residuals, at.retracted(at.x + share * move[:, suspects]))[0]

        result[suspects] = criteria.lies_on_kink(change_at, rise[suspects], at.noise, 0.5)
    return result


def falls_without_slope(family: Family, models: Models, eps: float) -> Tensor:
    residuals, allowed = (
        family.residuals(models.fits),
        _allowance(models, eps),
    )

    def change_at(share: float) -> Tensor:
        x = models.x + nudges(models.x, share) * (models.columns == 0)
        return models.compare(residuals, models.retracted(x))[0]

    return criteria.falls_without_slope(change_at, allowed, eps)
