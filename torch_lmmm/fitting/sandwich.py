"""The covariance H⁻¹MH⁻¹ of fits whose rows may differ in their curvature and in their noise.

H sums each row's curvature times JᵢJᵢᵀ, and M its squared score times the same. Each pools its
rows, as the classical formula does, unless the rows contradict that. All is in coordinates in which
JᵀJ is the identity, and the first dimension is that of fits.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.information import Question
from ..core.numerics import decomposed

Ask = Callable[[Question, float], Tensor]  # The rows, with the losses' answers in them.

_CONTRADICTION = 2.5  # Standard deviations, between a parameter's pooled and row-wise sums.
_WINDOW_POWER = 0.8  # Of the n rows on one side of 0, the window holds n to this, as kernels do.
_ROWS_PER_PARAMETER = 4  # The least in that window.
_LEAST_WIDTH = 0.01  # Of a loss's scale. A narrower window would only add rounding.


def sandwich(jacobian: Tensor, scores: Tensor, root: Tensor, ask: Ask, kinds: set[str]) -> Tensor:
    """S with SᵀS the covariance, from the S of (JᵀJ)⁺. It is NaN where H is not positive."""
    rows = jacobian @ root.mT
    is_seen = jacobian.any(2) | (scores != 0)
    leverages, influences = rows.square().sum(2), (rows @ root).square()
    identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    # Whatever of the identity the rows leave is a penalty's, which counts as a prior.
    prior = identity - rows.mT @ rows

    def summed(values: Tensor, level: Tensor, shape: Tensor) -> Tensor:
        """Σ values·uuᵀ, with level·shape in place of the values unless they contradict that."""
        deviations = (values - level * shape) * is_seen
        variance = (deviations / shape).square().sum(1, True) / is_seen.sum(1, True)
        shares = shape[..., None] * influences
        shares = (shares - shares.sum(1, True) / is_seen.sum(1)[:, None, None]) * is_seen[..., None]
        noise = (variance * shares.square().sum(1)).sqrt()
        differs = (
            ((deviations / shape)[:, None] @ shares)[:, 0].abs() > _CONTRADICTION * noise
        ).any(1)
        # The fit has absorbed a row's own evidence as far as its leverage goes.
        weights = torch.where(differs[:, None], values + leverages * level * shape, level * shape)
        return (rows.mT * weights[:, None]) @ rows

    ones = weights = torch.ones_like(scores)
    if kinds:
        others = ask(Question.ZERO, 1.0)
        weights = ask(Question.ONE, 1.0) - others

    def answers(question: Question, width: float = 1.0, default: float = 0.0) -> Tensor:
        return ((ask(question, width) - others) / weights).where(weights != 0, default)

    shape = weights.square().where(weights != 0, 1)
    freedom = (is_seen.sum(1, True) - leverages.sum(1, True)).clamp(min=0)
    level = (scores.square() / shape).sum(1, True) / freedom
    middle = summed(scores.square(), level, shape) + level[..., None] * prior
    if "likelihood" in kinds:  # Near a certain outcome, scores vanish and the uncertainty does not.
        floors = answers(Question.FLOOR).square() * shape
        least = (rows.mT * floors[:, None]) @ rows + prior
        middle = least + _of_eigenvalues(middle - least, torch.relu)
    if "robust" in kinds:
        widths, curvatures = _widths(answers(Question.SIZE) * is_seen, leverages), ones
        for width in widths[widths.isfinite()].unique().tolist():
            curvatures = answers(Question.CURVATURE, width, 1.0).where(widths == width, curvatures)
        level = (curvatures * is_seen).sum(1, True) / is_seen.sum(1, True)
        hessian = (summed(curvatures, level, ones) + prior) * widths.isfinite()[..., None]
        root = _of_eigenvalues(hessian, lambda v: 1 / v.where(v > 0, math.nan)) @ root
    return _of_eigenvalues(middle, lambda values: values.relu().sqrt()) @ root


def _widths(sizes: Tensor, leverages: Tensor) -> Tensor:
    """Powers of √2. If the noise dwarfs a loss's scale, the loss's own curvature is chance."""
    count = torch.minimum((sizes > 0).sum(1, True), (sizes < 0).sum(1, True))
    place = (count**_WINDOW_POWER).long().clamp(min=1) - 1
    sides = (
        side.where(side > 0, math.inf).sort().values.gather(1, place) for side in (sizes, -sizes)
    )
    width = (0.5 * (next(sides) + next(sides))).nan_to_num(0, 0).clamp(min=_LEAST_WIDTH)
    # A fit passes through as many points as it has parameters, and those say nothing of the noise.
    least = (_ROWS_PER_PARAMETER * leverages.sum(1, True)).round().long()
    least = least.minimum((sizes != 0).sum(1, True) // 2)
    nearest = sizes.abs().where(sizes != 0, math.inf).sort().values.gather(1, least)
    width = width.maximum(nearest.nan_to_num(0, 0))
    is_tail = (count <= least // 2) & (5 * count < (sizes != 0).sum(1, True)) & (width > 1)
    width = width.masked_fill(is_tail, math.inf)  # So few rows beyond a quantile show no density.
    return ((2 * width.log2()).round() / 2).exp2()


def _of_eigenvalues(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    is_finite = matrices.isfinite().all(1, True).all(2, True)
    values, vectors = decomposed(torch.linalg.eigh, matrices.where(is_finite, 0))
    return ((vectors * function(values)[:, None]) @ vectors.mT).where(is_finite, math.nan)
