"""The covariance of fitted parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core import information
from ..core.information import Question
from ..core.numerics import decomposed, noise, norms, widest_dtype
from ..core.settings import FOR_A_STEP
from ..lm.model.dense import MAX_DENSE_ENTRIES, MAX_DENSE_SIDE, check_dense_size
from ..lm.model.linearization import Linearization
from ..projections.polytope import tangents
from .batch.models import Answers, Points, jacobians
from .batch.stacks import face, listed, which
from .faces import active_rows, active_sides, linear_face, scale_within
from .family import Family
from .sandwich import sandwich

Inspect = Callable[[Callable[[Linearization], Any]], Any]
_CHUNK_ENTRIES = 2**20
_CHANGED = "so the data that fn uses have changed. Call covariance() before they do."
_UNKNOWN_LOSS = (
    "The fit uses losses.from_loss, whose curvature LMMM cannot know, so its covariance is NaN. "
    "Use a bootstrap, or one of the other losses."
)
_NO_CURVATURE = (
    "too few residuals near 0, or on one side of it, to show the robust loss's curvature. The "
    "covariance is then NaN. Use a larger scale, a less extreme quantile, or more data"
)


def covariance(inspect: Inspect, absolute_sigma: bool) -> tuple[Tensor, list[str]]:
    """`inspect` linearizes the closures anew, and calls its argument there."""
    with information.asking() as kinds:
        return inspect(lambda at: _covariance(at, kinds, absolute_sigma))


def _covariance(
    linearization: Linearization, losses: set[str], absolute_sigma: bool
) -> tuple[Tensor, list[str]]:
    """s²(JᵀJ)⁻¹ over the entries that are free to move, and what the user should be warned of."""
    layout, rows, eps = linearization.layout, linearization.rows, linearization.eps
    caveats: list[str] = []
    if linearization.feasible.lassos:
        raise ValueError(
            "covariance() cannot account for an l1_penalty, which both selects and shrinks. Use a "
            "bootstrap, or fit the selected entries again without the penalty, on other data."
        )
    if layout.size > MAX_DENSE_SIDE:
        raise ValueError(
            f"covariance() takes at most {MAX_DENSE_SIDE:,} parameters, and this problem has "
            f"{layout.size:,} parameters. Split it into independent fits, as a batch of "
            "least_squares does. Freezing parameters would make the other error bars too small."
        )
    kinds = {
        k
        for k in ("robust", "likelihood", "unknown")
        if linearization.ranks.any(partial(losses.__contains__, k))
    }
    if "unknown" in kinds:
        return linearization.point.new_full((layout.size,) * 2, math.nan), [_UNKNOWN_LOSS]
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
    spread = root.new_zeros(len(root), layout.size)
    spread[:, free] = root / sizes
    sigma = 1.0 if absolute_sigma else linearization.data_norm / math.sqrt(rows - rank)
    if not (absolute_sigma or caveats):
        caveats += _caveats_of_slope(linearization, spread, sigma, rank)
    may_mix = linearization.ranks.any(lambda: linearization.blocks.may_mix_noises)
    if _needs_sandwich(kinds, may_mix, absolute_sigma):
        spread = _sandwich(linearization, spread, kinds)
        caveats += [f"The fit has {_NO_CURVATURE}."] * bool(spread.isnan().any())
    else:
        spread *= sigma
    unknown = torch.zeros_like(free)
    unknown[free] = undetermined
    if unknown.any():
        caveats.append(
            f"The Jacobian has rank {rank} for {len(root)} free entries, so the data do not "
            f"determine {_entries(unknown)} ({layout.name(unknown)}). Their variances are infinite "
            "and their covariances NaN. Fix or remove a redundant parameter."
        )
    return _matrix(spread, unknown).to(layout.dtype), caveats


def _needs_sandwich(kinds: set[str], may_mix_noises: bool, absolute_sigma: bool) -> bool:
    """Even with a known variance, a robust loss's covariance depends on the outliers."""
    return "robust" in kinds or (bool(kinds or may_mix_noises) and not absolute_sigma)


def _sandwich(at: Linearization, root: Tensor, kinds: set[str]) -> Tensor:
    if at.rows * at.layout.size > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"With a loss or several terms, covariance() holds all of J, up to "
            f"{MAX_DENSE_ENTRIES:,} entries, and this one has {at.rows:,} × {at.layout.size:,}. "
            "Call it on a random share of the rows, and multiply the result by that share."
        )

    def ask(question: Question, width: float) -> Tensor:
        with information.asking(question, width):
            trial = at.try_point(at.point, keep_residual=True)
        return at.dense.residual_of(trial)[None]

    jacobian, scores = at.dense.whole()
    return sandwich(jacobian[None], scores[None] * at.unit, root[None], ask, kinds)[0]


def _caveats_of_slope(at: Linearization, root: Tensor, sigma: float, rank: int) -> list[str]:
    reduction = float((root @ at.gradient.to(root)).square().sum())  # Twice that, over unit².
    if (
        reduction <= rank * (sigma / at.unit) ** 2
        or reduction <= 4 * at.noise_level.explained_by_many
    ):
        return []
    return [
        "The fit has not converged: another step would move the parameters by more than these "
        "error bars, which say nothing until it has. Call minimize first."
    ]


def check_unchanged(linearization: Linearization, loss: float) -> None:
    """For a fit that ended with this loss, some time ago."""
    now, noise = linearization.norm, linearization.noise_level.residual * linearization.unit
    if abs(now - math.sqrt(2 * loss)) > math.sqrt(linearization.eps) * now + noise:
        raise RuntimeError(
            f"The loss at the solution was {loss:.6g} and is now {0.5 * now * now:.6g}, {_CHANGED}"
        )


def losses_in(family: Family, answers: Answers) -> set[str]:
    with information.asking() as kinds:
        if answers.success.any():
            family.probed(answers.x[:, family.sound_fit].reshape(family.shape), detach=True)
    return kinds


@dataclass(frozen=True)
class Rows:
    """What a batch keeps if its error bars need each row, and not only JᵀJ."""

    family: Family
    starts: Points
    kinds: set[str]

    def informed(self, part: Answers, fits: Tensor, eps: float) -> Tensor:
        """J's columns and then the scores, as fits × n × (d + 1)."""
        now = norms(self.family.residuals(fits)(part.x), 1)[:, 0]
        terms = part.norm + norms(part.factor * part.x[:, None], 0)[0].sum(0)
        if not ((now - part.norm).abs() <= math.sqrt(eps) * terms).all():
            raise RuntimeError(f"The losses at the solutions are not what they were, {_CHANGED}")
        with information.asking():
            matrix, _ = jacobians(self.family, replace(self.starts[fits], x=part.x), eps)
        return matrix.permute(2, 1, 0).to(widest_dtype(fits.device))

    def ask(self, x: Tensor, fits: Tensor, question: Question, width: float) -> Tensor:
        with information.asking(question, width):
            return self.family.residuals(fits)(x).to(widest_dtype(x.device))


@torch.no_grad()
def covariances(
    answers: Answers, sums: Tensor, rows: int, eps: float, kept: Rows | None, absolute_sigma: bool
) -> tuple[Tensor, list[str]]:
    """As `covariance`, for each fit of a batch. NaN for those that failed."""
    size, count = answers.x.shape
    result = answers.x.new_full((count, size, size), math.nan)
    if kept and "unknown" in kept.kinds:
        return result, [_UNKNOWN_LOSS]
    are_unknown, are_short, are_flat = (torch.zeros_like(answers.success) for _ in range(3))
    for fits in which(answers.success).split(
        max(1, _CHUNK_ENTRIES // (size * max(size, rows * bool(kept))))
    ):
        part = answers[fits]
        free, triangle = part.is_free.T, part.factor.permute(2, 1, 0).to(widest_dtype(fits.device))
        if kept and len(fits):
            matrix = FOR_A_STEP.run(partial(kept.informed, part, fits, eps))
            square = torch.nn.functional.pad(matrix[..., :-1], (0, 0, 0, max(0, size - rows)))
            triangle = decomposed(torch.linalg.qr, square, mode="r")[1]
            part = replace(part, observations=matrix.any(2).sum(1))
        triangle = triangle.where(free[:, None], 0)
        ties = (sums[..., fits] * part.is_free).permute(2, 0, 1)
        sizes = scale_within(norms(triangle, 1)[:, 0], ties)[:, None]
        root, ranks, undetermined = _along_sums(triangle, sums[..., fits], free, sizes, eps)
        root = root / sizes * free[:, None]
        if not absolute_sigma and len(fits):
            _check_rows(rows, int(ranks.max()), False)
            are_short[fits] = part.observations <= ranks
        if kept and len(fits) and _needs_sandwich(kept.kinds, True, absolute_sigma):
            ask = partial(kept.ask, part.x, fits)
            root = sandwich(matrix[..., :-1], matrix[..., -1], root, ask, kept.kinds)
            are_flat[fits] = root.isnan().any(2).any(1) & ~are_short[fits]
        elif not absolute_sigma:
            root *= (part.norm / (part.observations - ranks).to(root).sqrt())[:, None, None]
        root[are_short[fits]] = math.nan
        result[fits] = _matrix(root, undetermined & free).to(result)
        are_unknown[fits] = (undetermined & free).any(1)
    kinds = {
        "have entries on a bound. Those count as fixed there: their rows and columns are 0, and "
        "the rest is conditional on that": answers.success & answers.is_pressed,
        "have entries that the data do not determine. Their variances are infinite and their "
        "covariances NaN": are_unknown,
        "have too few unmasked residuals to estimate the noise from, so their covariances are NaN. "
        "Pass absolute_sigma=True if you know it": are_short,
        f"have {_NO_CURVATURE}": are_flat,
    }
    return result, [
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
