"""The covariance of fitted parameters."""

import math

import torch
from torch import Tensor

from ..model.dense import MAX_DENSE_SIDE, check_dense_size
from ..model.linearization import Linearization
from ..numerics import decomposed, noise, norms
from ..projections.polytope import Face, tangents


def covariance(linearization: Linearization, absolute_sigma: bool) -> tuple[Tensor, list[str]]:
    """s²(JᵀJ)⁻¹ over the entries that are free to move, and what the user should be warned of."""
    layout, rows, eps = linearization.layout, linearization.rows, linearization.eps
    caveats: list[str] = []
    if layout.size > MAX_DENSE_SIDE:
        raise ValueError(
            f"covariance() takes at most {MAX_DENSE_SIDE:,} parameters, and this problem has "
            f"{layout.size:,} parameters. Freeze those whose errors you do not need."
        )
    check_dense_size("covariance()", layout.size, rows, linearization.block_rows)
    if linearization.penalty:
        caveats.append(
            "The fit has an l2_penalty. It counts as a Gaussian prior, and is added to JᵀJ: these "
            "error bars leave out the bias that it causes."
        )
    triangle = linearization.dense.triangle[:-1, :-1]
    sizes = norms(triangle, 0)[0]
    sizes = torch.where(sizes > 0, sizes, 1.0)
    polytope = linearization.feasible.polytope.in_units(1 / sizes)[0]
    face = Face(polytope, polytope.independent(_active_sides(linearization, caveats)))
    free, sizes = face.free, sizes[face.free]
    basis = None if face.normals is None else tangents(free, face.normals)
    columns = triangle[:, free] / sizes
    _, values, right = decomposed(
        torch.linalg.svd, columns if basis is None else columns @ basis, full_matrices=False
    )
    right = right if basis is None else right @ basis.T
    kept = values > eps * max(4.0, math.sqrt(len(values))) * values[:1]
    rank = int(kept.sum())
    if rows <= rank and not absolute_sigma:
        raise ValueError(
            f"{rows} residuals leave nothing to estimate the noise from, after fitting "
            f"{rank} parameters. covariance() needs more residuals than parameters, "
            "or absolute_sigma=True."
        )
    sigma = 1.0 if absolute_sigma else linearization.data_norm / math.sqrt(rows - rank)
    root = right[kept] / values[kept, None] / sizes * sigma
    spread = root.new_zeros(rank, layout.size)
    spread[:, free] = root
    result = spread.T @ spread
    unknown = torch.zeros_like(free)
    unknown[free] = right[~kept].square().sum(0) > eps
    if unknown.any():
        caveats.append(
            f"The Jacobian has rank {rank} for {len(values)} free entries, so the data do not "
            f"determine {_entries(unknown)} ({layout.name(unknown)}). Their variances are infinite "
            "and their covariances NaN. Fix or remove a redundant parameter."
        )
        result[unknown] = result[:, unknown] = math.nan
        result.diagonal()[unknown] = math.inf
    return result.to(layout.dtype), caveats


def _active_sides(linearization: Linearization, caveats: list[str]) -> Tensor:
    """The bounds and linear rows to treat as equations."""
    feasible, size = linearization.feasible, linearization.layout.size
    polytope = feasible.polytope
    sides = polytope.touched(linearization.point.to(polytope.rows), 2 * feasible.layout.eps)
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
    return torch.where(polytope.equalities, -1, sides)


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
    indices = mask.nonzero()[:, 0].tolist()
    return f"entries {indices[:10]}" + (f" and {len(indices) - 10} more" if indices[10:] else "")
