"""The covariance of fitted parameters."""

import math

import torch
from torch import Tensor

from ..model.dense import check_dense_size, triangular_factor
from ..model.linearization import Linearization
from ..numerics import noise, norms


def covariance(linearization: Linearization) -> tuple[Tensor, list[str]]:
    """s²(JᵀJ)⁻¹ over the entries that are free to move, and what the user should be warned of."""
    layout, rows, eps = linearization.layout, linearization.rows, linearization.eps
    caveats: list[str] = []
    check_dense_size("covariance()", layout.size, linearization.block_rows)
    triangle = triangular_factor(linearization)[:-1, :-1]
    free = ~_on_a_bound(linearization, caveats)
    sizes = norms(triangle[:, free], 0)[0]
    sizes = torch.where(sizes > 0, sizes, 1.0)
    _, values, right = torch.linalg.svd(triangle[:, free] / sizes, full_matrices=False)
    kept = values > eps * max(4.0, math.sqrt(len(values))) * values[:1]
    rank = int(kept.sum())
    if rows <= rank:
        raise ValueError(
            f"{rows} residuals leave nothing to estimate the noise from, after fitting "
            f"{rank} parameters. covariance() needs more residuals than parameters."
        )
    root = right[kept] / values[kept, None] / sizes * (linearization.norm / math.sqrt(rows - rank))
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


def _on_a_bound(linearization: Linearization, caveats: list[str]) -> Tensor:
    """The entries to treat as fixed."""
    feasible, point = linearization.feasible, linearization.point
    for constraint in feasible.constraints:
        if _touches(linearization, constraint.span):
            caveats.append(
                f"{constraint.name} is active. covariance() accounts for bounds only, so this is "
                "the covariance of the fit without that constraint."
            )
    if feasible.bounds is None:
        return torch.zeros_like(point, dtype=torch.bool)
    lower, upper = feasible.bounds
    held = (point <= lower) | (point >= upper)
    if (pressed := held & (lower < upper)).any():
        caveats.append(
            f"The fit has {_entries(pressed)} ({feasible.layout.name(pressed)}) on a bound. They "
            "count as fixed there: their rows and columns are 0, and the rest is conditional on it."
        )
    return held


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
