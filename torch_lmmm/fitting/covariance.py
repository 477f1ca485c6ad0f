"""The covariance of fitted parameters."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import information
from ..core.numerics import decomposed, noise, norms, widest_dtype
from ..lm.model.dense import MAX_DENSE_SIDE, check_dense_size
from ..lm.model.linearization import Linearization
from ..projections.polytope import tangents
from .batch.models import Answers
from .batch.stacks import face, listed, which
from .faces import active_rows, active_sides, linear_face, scale_within

Inspect = Callable[[Callable[[Linearization], Any]], Any]
_CHUNK_ENTRIES = 2**20


def covariance(inspect: Inspect, absolute_sigma: bool) -> tuple[Tensor, list[str]]:
    """`inspect` linearizes the closures anew, and calls its argument there."""
    with information.for_error_bars() as kinds:
        matrix, caveats = inspect(lambda at: _covariance(at, kinds, absolute_sigma))
    return matrix, caveats + information.caveats(kinds, absolute_sigma)


def _covariance(
    linearization: Linearization, losses: set[str], absolute_sigma: bool
) -> tuple[Tensor, list[str]]:
    """s²(JᵀJ)⁻¹ over the entries that are free to move, and what the user should be warned of."""
    layout, rows, eps = linearization.layout, linearization.rows, linearization.eps
    caveats: list[str] = []
    if layout.size > MAX_DENSE_SIDE:
        raise ValueError(
            f"covariance() takes at most {MAX_DENSE_SIDE:,} parameters, and this problem has "
            f"{layout.size:,} parameters. Split it into independent fits, as a batch of "
            "least_squares does. Freezing parameters would make the other error bars too small."
        )
    check_dense_size("covariance()", layout.size, rows, linearization.block_rows)
    if linearization.penalty:
        caveats.append(
            "The fit has an l2_penalty. It counts as a Gaussian prior, and is added to JᵀJ: these "
            "error bars leave out the bias that it causes."
        )
    triangle = linearization.dense.triangle[:-1, :-1]
    sides = active_sides(linearization.feasible, linearization.point)
    sizes = scale_within(norms(triangle, 0)[0], active_rows(linearization.feasible, sides))
    caveats += _caveats_of_constraints(linearization, sides)
    face = linear_face(linearization.feasible, sides, sizes)
    free, sizes = face.free, sizes[face.free]
    basis = None if face.normals is None else tangents(free, face.normals)
    columns = triangle[:, free] / sizes
    root, count, undetermined = _inverse_root(columns, basis, eps)
    rank, rows = int(count), linearization.dense.observations()
    _check_rows(rows, rank, absolute_sigma)
    sigma = 1.0 if absolute_sigma else linearization.data_norm / math.sqrt(rows - rank)
    sigma = max(sigma, linearization.ranks.any(lambda: information.least_sigma(losses)))
    spread = root.new_zeros(len(root), layout.size)
    spread[:, free] = root / sizes * sigma
    unknown = torch.zeros_like(free)
    unknown[free] = undetermined
    if unknown.any():
        caveats.append(
            f"The Jacobian has rank {rank} for {len(root)} free entries, so the data do not "
            f"determine {_entries(unknown)} ({layout.name(unknown)}). Their variances are infinite "
            "and their covariances NaN. Fix or remove a redundant parameter."
        )
    return _matrix(spread, unknown).to(layout.dtype), caveats


def check_unchanged(linearization: Linearization, loss: float) -> None:
    """For a fit that ended with this loss, some time ago."""
    now, noise = linearization.norm, linearization.noise_level.residual * linearization.unit
    if abs(now - math.sqrt(2 * loss)) > math.sqrt(linearization.eps) * now + noise:
        raise RuntimeError(
            f"The loss at the solution was {loss:.6g} and is now {0.5 * now * now:.6g}, so the "
            "data that fn uses have changed. Call covariance() before they do."
        )


def covariances(
    answers: Answers, sums: Tensor, rows: int, eps: float, losses: set[str], absolute_sigma: bool
) -> tuple[Tensor, list[str]]:
    """As `covariance`, for each fit of a batch. NaN for those that failed."""
    size, count = answers.x.shape
    result = answers.x.new_full((count, size, size), math.nan)
    are_unknown, are_short = torch.zeros_like(answers.success), torch.zeros_like(answers.success)
    for fits in which(answers.success).split(max(1, _CHUNK_ENTRIES // size**2)):
        part = answers[fits]
        free, triangle = part.is_free.T, part.factor.permute(2, 1, 0).to(widest_dtype(fits.device))
        triangle = triangle.where(free[:, None], 0)
        ties = (sums[..., fits] * part.is_free).permute(2, 0, 1)
        sizes = scale_within(norms(triangle, 1)[:, 0], ties)[:, None]
        root, ranks, undetermined = _along_sums(triangle, sums[..., fits], free, sizes, eps)
        if not absolute_sigma and len(fits):
            _check_rows(rows, int(ranks.max()), False)
            are_short[fits] = is_short = part.observations <= ranks
            sigma = part.norm / (part.observations - ranks).to(root).sqrt()
            sigma = sigma.clamp(min=information.least_sigma(losses))
            root *= sigma.masked_fill(is_short, math.nan)[:, None, None]
        result[fits] = _matrix(root / sizes * free[:, None], undetermined & free).to(result)
        are_unknown[fits] = (undetermined & free).any(1)
    kinds = {
        "have entries on a bound. Those count as fixed there: their rows and columns are 0, and "
        "the rest is conditional on that": answers.success & answers.is_pressed,
        "have entries that the data do not determine. Their variances are infinite and their "
        "covariances NaN": are_unknown,
        "have too few unmasked residuals to estimate the noise from, so their covariances are NaN. "
        "Pass absolute_sigma=True if you know it": are_short,
    }
    return result, information.caveats(losses, absolute_sigma) + [
        f"{int(mask.sum()):,} of the {count:,} fits ({listed(mask)}) {words}."
        for words, mask in kinds.items()
        if mask.any()
    ]


def _along_sums(
    triangle: Tensor, sums: Tensor, free: Tensor, sizes: Tensor, eps: float
) -> tuple[Tensor, ...]:
    """`_inverse_root` for many fits. The sums count as rows of J, and are then projected out."""
    if not len(sums):
        return _inverse_root(triangle / sizes, None, eps)
    normals, along = face(sums, free, sizes[:, 0])
    root, ranks, unknown = _inverse_root(
        torch.cat([triangle / sizes @ along, normals], 1), None, eps
    )
    return root @ along, ranks - len(sums), unknown


def _inverse_root(columns: Tensor, basis: Tensor | None, eps: float) -> tuple[Tensor, ...]:
    """S with SᵀS = (JᵀJ)⁺ along a basis, the rank, and the entries that J does not determine."""
    _, values, right = decomposed(
        torch.linalg.svd, columns if basis is None else columns @ basis, full_matrices=False
    )
    right = right if basis is None else right @ basis.T
    kept = (values > eps * max(4.0, math.sqrt(values.shape[-1])) * values[..., :1])[..., None]
    root = (right / values[..., None]).where(kept, 0)
    return root, kept.sum((-2, -1)), right.masked_fill(kept, 0).square().sum(-2) > eps


def _matrix(root: Tensor, unknown: Tensor) -> Tensor:
    result = (root.mT @ root).masked_fill(unknown[..., None] | unknown[..., None, :], math.nan)
    result.diagonal(0, -2, -1).masked_fill_(unknown, math.inf)
    return result


def _check_rows(rows: int, rank: int, absolute_sigma: bool) -> None:
    if rows <= rank and not absolute_sigma:
        raise ValueError(
            f"{rows} residuals leave nothing to estimate the noise from, after fitting "
            f"{rank} parameters. covariance() needs more residuals than parameters, "
            "or absolute_sigma=True."
        )


def _caveats_of_constraints(linearization: Linearization, sides: Tensor) -> list[str]:
    feasible, size = linearization.feasible, linearization.layout.size
    polytope, caveats = feasible.polytope, []
    pressed = (sides != 0) & ~polytope.equalities
    for constraint in feasible.constraints:
        if constraint.rows is None and _touches(linearization, constraint.span):
            caveats.append(
                f"{constraint.name} is active. covariance() accounts for bounds and linear sets "
                "only, so this is the covariance of the fit without that constraint."
            )
    if (held := pressed[:size]).any():
        caveats.append(
            f"The fit has {_entries(held)} ({feasible.layout.name(held)}) on a bound. They count "
            "as fixed there: their rows and columns are 0, and the rest is conditional on that."
        )
    if pressed[size:].any():
        tied = polytope.rows[pressed[size:]].any(0)
        caveats.append(
            f"The fit has {_entries(tied)} ({feasible.layout.name(tied)}) on an active linear "
            "inequality. It counts as an equation, and the covariance is conditional on that."
        )
    return caveats


def _touches(linearization: Linearization, span: slice) -> bool:
    """Whether a constraint bends a small move away from the point."""
    project, point = linearization.feasible.project, linearization.point
    move = torch.zeros_like(point)
    size = math.sqrt(linearization.eps) * (float(point[span].abs().max()) or 1.0)
    move[span] = size * noise(move[span], seed=12)
    return any(
        (project(x) - x)[span].abs().max() > 0.01 * size for x in (point + move, point - move)
    )


def _entries(mask: Tensor) -> str:
    return f"entries {listed(mask)}"
