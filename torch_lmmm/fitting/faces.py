"""The moves that the active constraints leave to a solution when its problem changes a little."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.numerics import decomposed, norm
from ..projections.feasible import FeasibleSet
from ..projections.polytope import Face, tangents

_REACH = 0.1  # Of ‖x‖: how far outside a curved set its projection is examined, at most.
_KINK = 1e-3  # One-sided derivatives of a smooth projection differ by far less.
_NORMAL = 1e-4  # A direction that the projection shrinks so much is one that it removes.


def active_sides(feasible: FeasibleSet, x: Tensor) -> Tensor:
    """The bounds and linear rows to treat as equations."""
    polytope = feasible.polytope
    sides = polytope.touched(x.to(polytope.rows), 2 * feasible.layout.eps)
    return sides.masked_fill(polytope.equalities, -1)


def active_rows(feasible: FeasibleSet, sides: Tensor) -> Tensor:
    """Over the free entries."""
    size = feasible.layout.size
    return feasible.polytope.rows[sides[size:] != 0] * (sides[:size] == 0)


def scale_within(sizes: Tensor, rows: Tensor) -> Tensor:
    """A positive scale from the sizes of J's columns. Leading dimensions are those of fits.

    An entry that a row ties to others is as well determined as the next weakest of them.
    """
    if rows.shape[-2] and rows.shape[-1] > 1:
        rows = rows.abs().to(sizes)
        ratios = (sizes[..., None, :] / rows).where(rows > 0, torch.inf).sort().values[..., 1:]
        floors = ratios.where(ratios > 0, torch.inf).amin(-1, keepdim=True).nan_to_num(0, 0)
        sizes = sizes.maximum((floors * rows).amax(-2))
    return sizes.where(sizes > 0, 1)


def linear_face(feasible: FeasibleSet, sides: Tensor, sizes: Tensor) -> Face:
    """The face of those equations, in the variables sizes·x."""
    polytope = feasible.polytope.in_units(1 / sizes)[0]
    return Face(polytope, polytope.independent(sides))


def active_face(
    feasible: FeasibleSet, x: Tensor, gradient: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """In the variables sizes·x: orthonormal tangents, and what the face adds to the Hessian."""
    if not feasible.is_linear:
        directions, curvatures = _curved_face(feasible, x, gradient, sizes)
        bend = (directions * curvatures) @ directions.T / sizes / sizes[:, None]
        return decomposed(torch.linalg.qr, directions * sizes[:, None])[0], bend
    face = linear_face(feasible, active_sides(feasible, x), sizes)
    basis = torch.ones_like(x).diag()[:, face.free]
    basis = basis if face.normals is None else basis @ tangents(face.free, face.normals)
    return basis, x.new_zeros(len(x), len(x))


def _curved_face(
    feasible: FeasibleSet, x: Tensor, gradient: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """Principal directions, and their curvatures times the multiplier.

    A solution has x = P(x − ηg). There, P removes the normals, and shrinks a direction with such
    a curvature κ by 1 + ηκ. So any set's projection tells all that is needed.
    """
    identity, slope = torch.ones_like(x).diag(), norm(gradient)
    size = norm(x) or slope / float(sizes.max()) ** 2 or 1.0
    step = torch.full_like(x, torch.finfo(x.dtype).eps ** (1 / 3) * size)
    # An entry in small units may be well inside, and yet within a step of its limit.
    for steps in step, step * (x.abs() / size).where(x != 0, 1):
        if all(_agree(side, identity) for side in _one_sided(feasible.project, x, steps)):
            return identity, torch.zeros_like(x)
    eta = min(float(sizes.min()) ** -2, _REACH * size / slope if slope else torch.inf)
    forward, backward = _one_sided(feasible.project, outside := x - eta * gradient, step)
    slack = _KINK * eta * slope + feasible.layout.eps**0.5 * size
    is_solution = norm(feasible.project(outside) - x) <= slack
    if not (is_solution and _agree(forward, backward) and _agree(forward, forward.T)):
        raise RuntimeError(
            f"The fit has no gradient: {feasible.constraints[0].projection!r} has no derivative at "
            "this solution. It may only just touch the set's boundary or an edge, or be solved too "
            "roughly. Use float64 and tol=None, and give the entries of x like units."
        )
    shrinkage, directions = decomposed(torch.linalg.eigh, (forward + backward) / 2)
    kept = shrinkage > _NORMAL
    return directions[:, kept], (1 / shrinkage[kept] - 1) / eta


def _one_sided(project: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> list[Tensor]:
    """Differences, as autograd cannot follow every projection, and would not show a kink."""
    centre = project(x)
    return [
        torch.stack([project(x + move) - centre for move in h.diag()]) / h[:, None]
        for h in (steps, -steps)
    ]


def _agree(first: Tensor, second: Tensor) -> bool:
    return bool(((first - second).abs() <= _KINK).all())
