"""Other objectives, as residuals whose ½‖·‖² is that objective.

The robust ones keep the sign of r, and are r itself near 0, so their derivatives are finite.
"""

import math

import torch
from torch import Tensor

from .arguments import number

__all__ = ["cauchy", "cross_entropy", "huber", "soft_l1"]


def huber(r: Tensor, delta: float = 1.0) -> Tensor:
    """½r² up to |r| = delta, and delta·(|r| − ½·delta) beyond."""
    delta = number("delta", delta, above=0)
    size = r.abs()
    # The clamps here and below keep NaN out of the derivative of the branch that is not taken.
    far = size.clamp(min=delta)
    return r * torch.where(
        size > delta, (2 - delta / far).sqrt() * math.sqrt(delta) / far.sqrt(), 1
    )


def soft_l1(r: Tensor, scale: float = 1.0) -> Tensor:
    """scale²·(√(1 + (r/scale)²) − 1)."""
    size = r.abs() / number("scale", scale, above=0)
    return r * (0.5 + 0.5 * torch.hypot(size, torch.ones_like(size))).rsqrt()


def cauchy(r: Tensor, scale: float = 1.0) -> Tensor:
    """½·scale²·log(1 + (r/scale)²)."""
    size = r.abs() / number("scale", scale, above=0)
    small = torch.finfo(size.dtype).eps ** 0.25
    near, far = size.clamp(max=small), size.clamp(min=small)
    logarithm = torch.nn.functional.softplus(2 * far.log(), threshold=50)
    return r * torch.where(size < small, 1 - near.square() / 4, logarithm.sqrt() / far)


def cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    """The summed cross-entropy, for class indices. Classes lie along dim 1, as in torch.

    The result has the shape of `logits`: each sample's loss is shared among the wrong classes, in
    proportion to their probabilities. That shows J more of the curvature than one residual would.
    """
    dim = min(1, logits.ndim - 1)
    _check_target(logits, target, dim)
    is_right = torch.zeros_like(logits, dtype=torch.bool).scatter(
        dim, target.long().unsqueeze(dim), True
    )
    # A finite minimum, as a logit of −∞ (a masked class) would put NaN into the derivative.
    lowest = torch.finfo(logits.dtype).min / 4
    margins = logits - logits.gather(dim, target.long().unsqueeze(dim))
    margins = margins.clamp(min=lowest).masked_fill(is_right, lowest)
    odds = margins.logsumexp(dim, keepdim=True)  # The loss is log(1 + exp(odds)).
    cut = math.log(torch.finfo(logits.dtype).eps)
    softplus = torch.nn.functional.softplus(odds.clamp(min=cut), threshold=50)
    log_loss = torch.where(odds < cut, odds, softplus.log())
    return (0.5 * (math.log(2) + log_loss + margins - odds)).exp()


def _check_target(logits: Tensor, target: Tensor, dim: int) -> None:
    wanted = logits.shape[:dim] + logits.shape[dim + 1 :]
    if dim < 0 or target.shape != wanted or target.is_floating_point():
        raise ValueError(
            f"For logits of shape {tuple(logits.shape)}, target must hold integer class indices of "
            f"shape {tuple(wanted)}; got {target.dtype} of shape {tuple(target.shape)}."
        )
    if (wrong := (target < 0) | (target >= logits.shape[dim])).any():
        raise ValueError(
            f"target holds the class {int(target[wrong][0])}, but the logits have classes 0 to "
            f"{logits.shape[dim] - 1}. To ignore samples, index them out."
        )
