"""Whether autograd's second derivatives of a fit are true. Fits run along the last dimension."""

import itertools
import math

import torch
from torch import Tensor

from ..autodiff import nodes
from ..autodiff.residual import DOMAIN_ERRORS
from ..numerics import noise, norms
from .family import Residuals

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
        change = ((_pulled(there, moved, there.detach()) - slope.detach()) * inverses).where(
            is_free, 0
        )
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
