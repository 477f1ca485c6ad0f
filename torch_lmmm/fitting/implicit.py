"""Gradients through a fit, by the implicit function theorem.

A solution has g(x, θ) = JᵀF = 0 along its face, so dx = −H⁻¹ ∂g/∂θ dθ with the full Hessian H.
The graph of g is built beside the solution. It reaches all that fn uses, and holds those values.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..autodiff.batching import one_by_one
from ..deadline import Deadline
from ..model.dense import MAX_DENSE_SIDE
from ..numerics import decomposed, norms, widest_dtype
from ..projections.feasible import FeasibleSet
from ..settings import FOR_A_STEP
from .faces import active_face
from .family import Family
from .stacks import listed, which

_SINGULAR_ULPS = 50  # Of the Hessian's diagonal. Below that, an eigenvalue has hardly two digits.
_SLOPE_MARGIN = 10  # Short of the solution, a flat direction has a curvature near the slope's size.


@dataclass(frozen=True)
class Solutions:
    """With a column for each fit. `feasible` is the set of a single fit, if that is no box."""

    x: Tensor
    loss: Tensor
    success: Tensor
    is_free: Tensor
    eps: float
    feasible: FeasibleSet | None = None


def connected(family: Family, solutions: Solutions) -> tuple[Tensor, Tensor]:
    """x and the loss, as functions of whatever requires a gradient in the residual."""
    x, fits = solutions.x, which(solutions.success)
    with torch.enable_grad():
        first = fits[:1] if len(fits) else fits.new_zeros(1)
        probe = family.residuals(first)(x[:, first])
        if not probe.requires_grad:
            return x, solutions.loss
        # Failed fits stay out of the graph, as their 0·NaN would spoil what all fits share.
        point, slope, losses = x[:, fits].requires_grad_(), probe, probe
        for cuts in (False, True) if len(fits) else ():
            losses = 0.5 * family.residuals(fits, cuts)(point).square().sum(1)
            (slope,) = torch.autograd.grad(losses.sum(), point, create_graph=True)
            if slope.isfinite().all():
                break
        return _Implicit.apply(slope, losses, (solutions, point))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slope: Tensor, losses: Tensor, known: Any) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(slope)
        ctx.set_materialize_grads(False)
        ctx.solutions, ctx.point = known
        return ctx.solutions.x.clone(), ctx.solutions.loss.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "least_squares has first derivatives only, and second ones would be wrong. "
                "Differentiate without create_graph=True."
            )
        solutions, (on_x, on_loss) = ctx.solutions, cotangents
        for cotangent in (torch.atleast_2d(c) for c in cotangents if c is not None):
            if (failed := (cotangent != 0).any(0) & ~solutions.success).any():
                raise RuntimeError(
                    f"The fits {listed(failed)} did not converge, so they have no gradient. Leave "
                    "them out first, as in fits.x[fits.success]. Their status says why they failed."
                )
        if not len(fits := which(solutions.success)):
            return None, None, None
        if on_x is not None:
            (slope,), asked = ctx.saved_tensors, on_x[:, fits]
            on_x = FOR_A_STEP.run(lambda: _solve(solutions, fits, slope, ctx.point, -asked))
        return on_x, None if on_loss is None else on_loss[fits], None


def _solve(solutions: Solutions, fits: Tensor, slope: Tensor, point: Tensor, v: Tensor) -> Tensor:
    """H⁻¹v along each face. H may be singular in directions that v does not ask about."""
    if len(point) > MAX_DENSE_SIDE:
        raise RuntimeError(
            f"The gradient of a fit forms the dense Hessian, for up to {MAX_DENSE_SIDE:,} entries "
            f"of x, and this fit has {len(point):,}. Detach x, or fit fewer parameters."
        )
    wide, eps, free = widest_dtype(v.device), solutions.eps, solutions.is_free[:, fits].T

    def product(unit: Tensor) -> Tensor:  # Fits do not interact, so one product serves them all.
        return torch.autograd.grad(slope, point, unit[:, None].expand_as(slope), True)[0]

    hessian = one_by_one(product, v.new_ones(len(v)).diag(), Deadline()).permute(2, 0, 1).to(wide)
    hessian = hessian.where(free[:, None] & free[..., None], torch.diag_embed(~free).to(wide))
    is_finite = hessian.isfinite().all(2).all(1)
    hessian = hessian.where(is_finite[:, None, None], 0)
    x, gradient, v = (t.detach().T.to(wide) for t in (point, slope, v))
    # With a diagonal of 1, what counts as singular does not depend on units.
    sizes = hessian.diagonal(0, 1, 2).abs().sqrt()
    sizes = sizes.where(sizes > 0, 1)
    hessian = hessian / sizes[:, None] / sizes[..., None]
    terms = norms(x * sizes * free, 1) + (2 * solutions.loss[fits, None].to(wide)).sqrt()
    vectors = (torch.stack([v, gradient], 2) / sizes[..., None]).where(free[..., None], 0)
    whole = norms(vectors[..., 0], 1)
    if solutions.feasible is not None:
        basis, bend = active_face(solutions.feasible, x[0], gradient[0], sizes[0])
        if not basis.numel():
            return torch.zeros_like(point)
        hessian, vectors = basis.T @ (hessian + bend) @ basis, basis.T @ vectors
    values, directions = decomposed(torch.linalg.eigh, hessian)
    asked, unsolved = (directions.mT @ vectors).unbind(2)
    blur = _SINGULAR_ULPS * eps + _SLOPE_MARGIN * (norms(unsolved, 1) / terms).nan_to_num(0)
    is_flat = values <= blur
    is_open = (is_flat & (asked.abs() > blur.sqrt() * whole)) | ((values < -blur) & (whole > 0))
    if (refused := is_open.any(1)).any():
        raise RuntimeError(
            f"The fits {listed(solutions.success.masked_scatter(solutions.success, refused))} have "
            "no gradient: their Hessian is singular, indefinite or not finite, so the data do not "
            "determine the entries of x that you use. Use float64, remove a redundant parameter, "
            "or add a weak prior such as 1e-2 * (x - x0) to the residual."
        )
    move = directions @ (asked / values).masked_fill(is_flat, 0)[..., None]
    move = move if solutions.feasible is None else basis @ move
    return (move[..., 0] / sizes * free).T.to(point.dtype)
