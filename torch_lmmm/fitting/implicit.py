"""Gradients through a fit, by the implicit function theorem.

A solution has g(x, θ) = JᵀF = 0 along its face, so dx = −H⁻¹ ∂g/∂θ dθ with the full Hessian H.
The graph of g is built beside the solution. It reaches all that fn uses, and holds those values.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..closure import nodes
from ..closure.residual import DOMAIN_ERRORS
from ..closure.routes import one_by_one
from ..core.deadline import Deadline
from ..core.numerics import decomposed, noise, norms, widest_dtype
from ..core.settings import FOR_A_STEP
from ..lm.model.dense import MAX_DENSE_SIDE
from ..projections.base import BoundsOf
from ..projections.feasible import FeasibleSet
from .batch.stacks import face, listed, which
from .faces import active_face, active_rows, active_sides, scale_within
from .family import Family, Residuals

_SINGULAR_ULPS = 50  # Of the Hessian's diagonal. Below that, an eigenvalue has hardly two digits.
_SLOPE_MARGIN = 10  # Short of the solution, a flat direction has a curvature near the slope's size.
_MOST_LEFT_OUT = 0.1  # Of what is asked. Far from a solution, all would pass for flat and unasked.
_SINGULAR = (
    "their Hessian is singular or indefinite, so the data do not determine the entries of x that "
    "you use. Use float64, remove a redundant parameter, or add a weak prior such as "
    "1e-2 * (x - x0) to the residual."
)
_WRONG_HESSIAN = (
    "autograd's second derivatives of fn are wrong or missing. Look for a detach() on the way from "
    "x, or for an autograd.Function whose backward cannot be differentiated. It must not be "
    "once_differentiable, and must compute its slopes with torch functions, from inputs or outputs "
    "that it kept with save_for_backward."
)
_MIXED_ROOTS = (
    "a residual adds up several roots of 0, as in torch.diag(w).sqrt() @ r with a weight of 0, and "
    "so has no derivative there. Take the roots first, as in w.sqrt() * r."
)
_NOT_FINITE = (
    "their Hessian, or its inverse, is not finite. Remove NaN from the data, keep the model off "
    "its singularities, and use float64 or units that are nearer to 1."
)


@dataclass(frozen=True)
class Solutions:
    """With a column for each fit. `feasible` is the set of a single fit, if that is no box."""

    x: Tensor
    loss: Tensor
    success: Tensor
    is_free: Tensor
    eps: float
    feasible: FeasibleSet | None = None
    sums: Tensor | None = None  # Those of a batch.


def connected(
    family: Family, solutions: Solutions, bounds: BoundsOf | None
) -> tuple[Tensor, Tensor]:
    """x and the loss, as functions of whatever requires a gradient in fn or in the bounds."""
    x, fits = solutions.x, which(solutions.success)
    with torch.enable_grad():
        sound = x[:, family.sound_fit].reshape(family.shape)
        if not (output := family.probed(sound, detach=False).output).requires_grad and not bounds:
            return x, solutions.loss
        residuals = family.residuals(fits, cuts=True, lifts="all")
        shift = (
            _bound_moves(family, solutions, bounds, residuals) if bounds else torch.zeros_like(x)
        )
        if not len(fits):  # There is nothing to differentiate, but `backward` must say so.
            return _Implicit.apply(output, shift, (solutions, None, {}))
        # Failed fits stay out of the graph, as their 0·NaN would spoil what all fits share.
        point = x[:, fits].requires_grad_()
        losses = 0.5 * (values := residuals(point + shift[:, fits])).square().sum(1)
        (slope,) = torch.autograd.grad(losses.sum(), point, create_graph=True)
        eps = family.probed(sound.clone().requires_grad_(), detach=False).trace.eps
        is_true = has_true_hessian(residuals, point, values, slope, solutions.is_free[:, fits], eps)
        faults = {_WRONG_HESSIAN: ~is_true, _MIXED_ROOTS: _mixes_roots(family, fits, point, values)}
        x, loss = _Implicit.apply(slope, losses, (solutions, point, faults))
        return x + shift, loss


def _mixes_roots(family: Family, fits: Tensor, point: Tensor, values: Tensor) -> Tensor:
    """For each fit, whether a row is made of several roots of 0, whose squares do not add up."""
    is_faint = (values != 0) & (values.abs() < torch.finfo(values.dtype).tiny ** (1 / 8))
    if not is_faint.any():
        return is_faint.any(1)
    odd, even = (family.residuals(fits, True, share)(point).detach() for share in ("odd", "even"))
    is_mixed = is_faint & (odd != 0) & (even != 0) & (odd != values) & (even != values)
    return is_mixed.any(1)


def _bound_moves(
    family: Family, solutions: Solutions, bounds: BoundsOf, residuals: Residuals
) -> Tensor:
    """Zeros whose graph moves each held entry with its bound."""
    x, fits = solutions.x, which(solutions.success)
    lower, upper = map(family.columns, bounds(x.T.reshape(family.count, *family.shape)))
    on_lower, on_upper = (solutions.success & (x == bound) for bound in (lower, upper))
    if (on_lower & on_upper).any():  # Of two equal bounds, one holds the entry back.
        point = x[:, fits].requires_grad_()
        (slope,) = torch.autograd.grad(residuals(point).square().sum(), point)
        on_upper[:, fits] &= (slope < 0) | ~on_lower[:, fits]
    held = torch.where(on_upper, upper, lower.where(on_lower, 0))
    return held - held.detach()


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slope: Tensor, losses: Tensor, known: Any) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(slope)
        ctx.set_materialize_grads(False)
        ctx.solutions, ctx.point, ctx.faults = known
        return ctx.solutions.x.clone(), ctx.solutions.loss.clone()

    @staticmethod
    @torch.compiler.disable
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
        if on_loss is not None:
            _refuse(solutions, (on_loss[fits] != 0) & ctx.faults[_MIXED_ROOTS], _MIXED_ROOTS)
        if on_x is not None:
            (slope,), asked = ctx.saved_tensors, on_x[:, fits]
            for reason, has_fault in ctx.faults.items():
                _refuse(solutions, (asked != 0).any(0) & has_fault, reason)
            on_x = FOR_A_STEP.run(lambda: _solve(solutions, fits, slope, ctx.point, -asked))
        return on_x, None if on_loss is None else on_loss[fits], None


def _solve(solutions: Solutions, fits: Tensor, slope: Tensor, point: Tensor, v: Tensor) -> Tensor:
    """H⁻¹v along each face. H may be singular in directions that v does not ask about."""
    free = solutions.is_free[:, fits].T
    hessian = _hessians(slope, point, free)
    x, gradient, v = (t.detach().T.to(hessian) for t in (point, slope, v))
    is_asked = (v != 0).any(1)
    is_finite = hessian.isfinite().all(2).all(1)
    _refuse(solutions, is_asked & ~is_finite, _NOT_FINITE)
    hessian = hessian.where(is_finite[:, None, None], 0)
    # With a diagonal of 1, what counts as singular does not depend on units.
    sizes = scale_within(hessian.diagonal(0, 1, 2).abs().sqrt(), _ties(solutions, fits))
    hessian = hessian / sizes[:, None] / sizes[..., None]
    terms = norms(x * sizes * free, 1) + (2 * solutions.loss[fits, None].to(x)).sqrt()
    vectors = (torch.stack([v, gradient], 2) / sizes[..., None]).where(free[..., None], 0)
    whole = norms(vectors[..., 0], 1)
    basis = None
    if solutions.sums is not None and len(solutions.sums):
        normals, basis = face(solutions.sums[..., fits], free, sizes)
        fixed = normals.mT @ normals + torch.diag_embed(~free)
        hessian, vectors = basis @ hessian @ basis + fixed, basis @ vectors
    elif solutions.feasible is not None:
        basis, bend = active_face(solutions.feasible, x[0], gradient[0], sizes[0])
        if not basis.numel():
            return torch.zeros_like(point)
        hessian, vectors = basis.T @ (hessian + bend) @ basis, basis.T @ vectors
    values, directions = decomposed(torch.linalg.eigh, hessian)
    asked, unsolved = (directions.mT @ vectors).unbind(2)
    # The slope also shows rounding that `eps` misses, as of float32 within a float64 residual.
    shortfall = (norms(unsolved, 1) / terms).nan_to_num(0) * (solutions.loss[fits, None] > 0)
    noise_level = _SINGULAR_ULPS * solutions.eps + _SLOPE_MARGIN * shortfall
    is_flat = values <= noise_level
    is_needed = asked.abs() > noise_level.sqrt().clamp(max=_MOST_LEFT_OUT) * whole
    is_open = (is_flat & is_needed) | ((values < -noise_level) & (whole > 0))
    _refuse(solutions, is_open.any(1), _SINGULAR)
    move = directions @ (asked / values).masked_fill(is_flat, 0)[..., None]
    move = move if basis is None else basis @ move
    move = (move[..., 0] / sizes * free).to(point.dtype)
    _refuse(solutions, v.isfinite().all(1) & ~move.isfinite().all(1), _NOT_FINITE)
    return move.T


def _ties(solutions: Solutions, fits: Tensor) -> Tensor:
    """The linear equations among the free entries, as fits × rows × d."""
    if (feasible := solutions.feasible) is not None:
        return active_rows(feasible, active_sides(feasible, solutions.x[:, 0]))[None]
    sums = solutions.is_free[None][:0] if solutions.sums is None else solutions.sums
    return (sums * solutions.is_free)[..., fits].permute(2, 0, 1)


def _hessians(slope: Tensor, point: Tensor, free: Tensor) -> Tensor:
    """As fits × d × d in the widest dtype. Entries that are not free get the identity's rows."""
    if len(point) > MAX_DENSE_SIDE:
        raise RuntimeError(
            f"The gradient of a fit forms the dense Hessian, for up to {MAX_DENSE_SIDE:,} entries "
            f"of x, and this fit has {len(point):,}. Detach x, or fit fewer parameters."
        )

    def product(unit: Tensor) -> Tensor:  # Fits do not interact, so one product serves them all.
        cotangent = unit[:, None].expand_as(slope)
        return torch.autograd.grad(slope, point, cotangent, retain_graph=True)[0]

    rows = one_by_one(product, point.new_ones(len(point)).diag(), Deadline())
    hessian = rows.permute(2, 0, 1).to(widest_dtype(point.device))
    return hessian.where(free[:, None] & free[..., None], torch.diag_embed(~free).to(hessian))


def _refuse(solutions: Solutions, refused: Tensor, reason: str) -> None:
    """`refused` is a mask over the fits that have converged."""
    if refused.any():
        among_all = solutions.success.masked_scatter(solutions.success, refused)
        raise RuntimeError(f"The fits {listed(among_all)} have no gradient: {reason}")


# Whether autograd's second derivatives of a fit are true. Fits run along the last dimension.

_PROBES = 3  # Of the columns' lengths, which need only be rough.
# Moves, over √ε of the terms behind F. A kink, a domain's end or rounding can spoil any of them.
_LENGTHS = [
    sign * 16.0**power for power in (0, -1, 1, -2, 2, -3, 3, -4, -5, -6) for sign in (1, -1)
]


def has_true_hessian(
    residuals: Residuals, point: Tensor, values: Tensor, slope: Tensor, is_free: Tensor, eps: float
) -> Tensor:
    """For each fit, whether H times some short move is the change of the gradient along it.

    `values` and `slope` are F and JᵀF at `point`, with their graphs.
    """
    if not slope.requires_grad or _hides_derivatives(point, values, slope):
        return torch.zeros_like(is_free[0])
    x = point.detach()
    probes = [_pulled(values, point, noise(values, seed)) for seed in range(_PROBES)]
    columns = norms(torch.stack(probes), 0)[0].nan_to_num(0, 0, 0) * is_free
    inverses = columns.reciprocal().nan_to_num(0, 0, 0)
    terms = norms(x * columns, 0) + norms(values.detach().T, 0)
    pattern = math.sqrt(eps) * noise(x[:, :1], seed=9) * (columns > 0)
    # At an exact fit with x near 0, the terms are constants within fn, and only a guess is left.
    moves = itertools.product((terms * inverses * pattern, pattern), _LENGTHS)
    is_true = torch.zeros_like(is_free[0])
    for direction, length in moves:
        moved = (x + length * direction).requires_grad_()
        try:
            there = residuals(moved)
        except DOMAIN_ERRORS:
            continue
        expected = (_pulled(slope, point, moved.detach() - x) * inverses).where(is_free, 0)
        difference = _pulled(there, moved, there.detach()) - slope.detach()
        change = (difference * inverses).where(is_free, 0)
        agrees = norms(change - expected, 0)[0] <= eps**0.25 * norms(expected, 0)[0]
        # A Hessian that is not finite has a message of its own.
        is_true |= (agrees & (moved != x).any(0)) | ~pattern.any(0) | ~expected.isfinite().all(0)
        if is_true.all():
            break
    return is_true


def _pulled(output: Tensor, point: Tensor, cotangent: Tensor) -> Tensor:
    return torch.autograd.grad(output, point, cotangent, True, materialize_grads=True)[0]


def _hides_derivatives(point: Tensor, values: Tensor, slope: Tensor) -> bool:
    """A Function that is linear in x has a true Hessian, and may still hide another input's part.

    It does so if it is `once_differentiable`, or keeps a constant that it made of its inputs.
    """
    if any(node.name().endswith("::Error") for node in nodes.walk([slope.grad_fn])):
        return True
    return any(
        isinstance(kept, Tensor) and kept.is_floating_point() and not kept.requires_grad
        for node in filter(nodes.is_custom, nodes.walk([values.grad_fn]))
        if sum(edge[0] is not None for edge in node.next_functions) > 1
        and any(getattr(leaf, "variable", None) is point for leaf in nodes.walk([node]))
        for kept in getattr(node, "__dict__", {}).values()
    )
