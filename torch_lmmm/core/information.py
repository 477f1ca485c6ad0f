"""What the losses return while error bars are taken, in place of their usual residuals.

Those have the right loss, but their JᵀJ is not the information in the data. Each residual here has
the expected Hessian as its JᵀJ, and the dispersion as its mean square. So s²(JᵀJ)⁻¹ is right.
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

_KINDS: ContextVar[set[str] | None] = ContextVar("kinds", default=None)


@contextlib.contextmanager
def for_error_bars() -> Iterator[set[str]]:
    """It yields the kinds of loss that are met: "likelihood", "robust" or "unknown"."""
    token = _KINDS.set(kinds := set[str]())
    try:
        yield kinds
    finally:
        _KINDS.reset(token)


def is_wanted(kind: str) -> bool:
    if (kinds := _KINDS.get()) is not None:
        kinds.add(kind)
    return kinds is not None


def least_sigma(kinds: set[str]) -> int:
    """Rows whose outcome is all but certain pull a likelihood's dispersion far below its 1."""
    return int("likelihood" in kinds)


def caveats(kinds: set[str], absolute_sigma: bool) -> list[str]:
    found = {
        "The fit uses losses.from_loss, whose noise LMMM cannot know, so these error bars can be "
        "far off. Use a bootstrap, or one of the other losses.": "unknown" in kinds,
        "With a robust loss, absolute_sigma=True ignores the outliers, so these error bars "
        "can be too small. Leave it out.": "robust" in kinds and absolute_sigma,
    }
    return [text for text, applies in found.items() if applies]


def of_counts(rate: Tensor, counts: Tensor) -> Tensor:
    """Pearson's residuals, which give Fisher's information."""
    return (rate - counts) * _inverse_root(rate)


def of_two_classes(logits: Tensor, positive: Tensor, negative: Tensor) -> Tensor:
    """The same, for the weights of both labels, which count as so many observations."""
    yes, no, total = logits.sigmoid(), (-logits).sigmoid(), positive + negative
    return (negative * yes - positive * no) * _inverse_root(total * yes * no)


def of_classes(logits: Tensor, shares: Tensor, dim: int) -> Tensor:
    """The same, for each class's weight. A sample has one degree of freedom less than rows."""
    expected = shares.sum(dim, keepdim=True) * logits.softmax(dim)
    classes = (expected > 0).sum(dim, keepdim=True).to(expected.dtype)
    residual = of_counts(expected, shares)
    return _with_value(residual, residual * (classes / (classes - 1).clamp(min=1)).sqrt())


def of_robust(r: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """Huber's E[ψ²] / E[ψ′]² (JᵀJ)⁻¹, from the loss's ψ and ψ′. Masked entries are 0 in r."""
    is_seen = r != 0
    mean = ((curvature * is_seen).sum() / is_seen.sum().clamp(min=1)).detach().clamp(min=0)
    return _with_value(mean.sqrt() * r, slope * _inverse_root(mean))


def density_at_zero(r: Tensor, least_width: Tensor | float) -> Tensor:
    """Each entry's part in a kernel estimate, with Silverman's width. It is a quantile's ψ′."""
    seen = r.detach().where(r != 0, math.nan).flatten()
    deviation = 1.48 * (seen - seen.nanmedian(0).values).abs().nanmedian(0).values
    width = (0.9 * deviation.nan_to_num(0) * (r != 0).sum() ** -0.2).clamp(min=least_width)
    return (-0.5 * (r / width).square()).exp() / (math.sqrt(2 * math.pi) * width)


def _inverse_root(variance: Tensor) -> Tensor:
    """A constant. Where nothing can be observed, nothing is learned."""
    return torch.where(variance > 0, variance.detach().rsqrt(), 0)


def _with_value(residual: Tensor, value: Tensor) -> Tensor:
    return residual - residual.detach() + value.detach()
