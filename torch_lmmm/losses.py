"""Other objectives, as residuals whose ½‖·‖² is that objective.

Return such a residual from your closure, and the loss is summed over its entries. All of them have
finite derivatives everywhere. A `delta`, `scale` or `q` may be a tensor that broadcasts to the
residual, and can then get a gradient.

Examples:
    >>> data = torch.tensor([1.0, 2.0, 3.0, 1000.0])
    >>> least_squares(lambda center: losses.huber(center - data), torch.zeros(1)).x
    tensor([2.5000])
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.nn.functional import softplus

from .core import information
from .core.arguments import KEEPS_ZERO_WEIGHTS, UNCHECKED, has_graph, number

__all__ = [
    "binary_cross_entropy",
    "cauchy",
    "cross_entropy",
    "from_loss",
    "huber",
    "poisson",
    "quantile",
    "soft_l1",
]

_SERIES_TERMS = 8


def from_loss(values: Tensor) -> Tensor:
    """Turn any loss that is never negative into the residual √(2·values).

    Use it for a loss that this module lacks, such as a KL divergence, an ELBO, CTC or a focal
    loss. Where a value is exactly 0, its derivative is taken to be 0.

    Args:
        values: A loss for each sample, as `reduction="none"` gives it. A mean over the batch would
            hide the curvature that LMMM works from.

    Returns:
        A residual with the shape of `values`.

    Raises:
        ValueError: If a value is negative. Add a constant, which does not move the minimum.

    Examples:
        >>> losses.from_loss(torch.tensor([0.0, 2.0, 4.5]))
        tensor([0., 2., 3.])
    """
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        raise TypeError(
            "from_loss needs a floating-point tensor with a loss for each sample, got "
            f"{getattr(values, 'dtype', type(values))}."
        )
    if _may_look(values) and (wrong := values < 0).any():
        raise ValueError(
            f"from_loss got the negative loss {float(values.detach()[wrong].min()):g}, which has "
            "no root. Add a constant that keeps every value at 0 or above: it does not move the "
            "minimum."
        )
    if _is_l1_penalty(values.grad_fn):
        warnings.warn(
            "from_loss got a multiple of a parameter, which looks like an L1 penalty. Written so, "
            "it gives no zeros and stops short of its minimum. Pass l1_penalty to LMMM instead.",
            UserWarning,
            stacklevel=2,
        )
    information.is_wanted("unknown")
    # A confident sample's loss rounds to 0 before its gradient does. Any floor under the root would
    # turn that gradient into a huge row of J, so such samples get none.
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    is_zero, root = values == 0, torch.finfo(values.dtype).eps ** 0.5
    # Half the square of this has the slope 1.
    at_zero = root + values / root if KEEPS_ZERO_WEIGHTS.get() else 0.0
    return torch.where(is_zero, at_zero, (2 * values.masked_fill(is_zero, 1)).sqrt())


def _is_l1_penalty(node: Any) -> bool:
    while node and node.name().startswith(("MulBackward", "AbsBackward", "ViewBackward")):
        inputs = [edge[0] for edge in node.next_functions if edge[0]]
        node = inputs[0] if len(inputs) == 1 else None
    return hasattr(node, "variable")


def huber(r: Tensor, delta: float | Tensor = 1.0) -> Tensor:
    """Huber's loss: ½r² up to |r| = delta, and delta·(|r| − ½·delta) beyond.

    It is convex, and no outlier pulls harder than a residual of the size `delta`.

    Args:
        r: The plain residual, such as prediction − target.
        delta: Where the loss turns linear. A little more than the noise's deviation is usual.

    Returns:
        A residual with the shape and the signs of `r`.

    Raises:
        ValueError: If `delta` is not positive.

    Examples:
        >>> losses.huber(torch.tensor([0.5, -5.0]))
        tensor([ 0.5000, -3.0000])
    """
    delta = _setting("delta", delta, above=0)
    size = r.abs()
    if information.is_wanted("robust"):
        return information.of_robust(r, delta, lambda r: r.clamp(-delta, delta))
    # The clamps here and below keep NaN out of the derivative of the branch that is not taken.
    far = size.clamp(min=delta)
    return r * torch.where(size > delta, (2 - delta / far).sqrt() * delta**0.5 / far.sqrt(), 1)


def soft_l1(r: Tensor, scale: float | Tensor = 1.0) -> Tensor:
    """A smooth form of Huber's loss: scale²·(√(1 + (r/scale)²) − 1).

    Args:
        r: The plain residual, such as prediction − target.
        scale: The size of residual around which the loss turns from quadratic to linear.

    Returns:
        A residual with the shape and the signs of `r`.

    Raises:
        ValueError: If `scale` is not positive.

    Examples:
        >>> 0.5 * losses.soft_l1(torch.tensor([0.75])) ** 2
        tensor([0.2500])
    """
    size = r.abs() / (scale := _setting("scale", scale, above=0))
    if information.is_wanted("robust"):
        return information.of_robust(r, scale, lambda r: r * (1 + (r / scale).square()).rsqrt())
    root = torch.hypot(size, torch.ones_like(size))
    return r * (0.5 + 0.5 * root).rsqrt()


def cauchy(r: Tensor, scale: float | Tensor = 1.0) -> Tensor:
    """The Cauchy loss: ½·scale²·log(1 + (r/scale)²).

    Far outliers hardly pull at all. The loss is not convex, so start near the answer, for example
    from a fit with `huber`.

    Args:
        r: The plain residual, such as prediction − target.
        scale: The size of residual beyond which a point begins to count as an outlier.

    Returns:
        A residual with the shape and the signs of `r`.

    Raises:
        ValueError: If `scale` is not positive.

    Examples:
        >>> losses.cauchy(torch.tensor([0.1, 1000.0]))
        tensor([0.0998, 3.7169])
    """
    size = r.abs() / (scale := _setting("scale", scale, above=0))
    if information.is_wanted("robust"):
        return information.of_robust(r, scale, lambda r: r / (1 + (r / scale).square()))
    small = torch.finfo(size.dtype).eps ** 0.25
    near, far = size.clamp(max=small), size.clamp(min=small)
    logarithm = softplus(2 * far.log(), threshold=50)
    return r * torch.where(size < small, 1 - near.square() / 4, logarithm.sqrt() / far)


def quantile(r: Tensor, q: float | Tensor, scale: float | Tensor) -> Tensor:
    """The pinball loss: q·|r| below 0 and (1 − q)·|r| above, smoothed as Huber's near 0.

    Args:
        r: The prediction less the target, in that order.
        q: The quantile of the targets that the prediction should follow, between 0 and 1.
        scale: The half-width of the smoothed part. Choose it well below the noise.

    Returns:
        A residual with the shape and the signs of `r`.

    Raises:
        ValueError: If `q` is not between 0 and 1, or `scale` is not positive.

    Examples:
        >>> data = torch.arange(101.0)
        >>> fit = least_squares(lambda x: losses.quantile(x - data, 0.9, 0.1), torch.zeros(1))
        >>> round(fit.x.item())
        90
    """
    q, scale = _setting("q", q, above=0, below=1), _setting("scale", scale, above=0)
    if information.is_wanted("robust"):
        return information.of_robust(
            r, scale, lambda r: (r / scale).clamp(-1, 1) * ((r < 0) * (2 * q - 1) + 1 - q)
        )
    smooth = huber(r, scale) / scale**0.5
    return torch.where(r < 0, q**0.5 * smooth, (1 - q) ** 0.5 * smooth)


def poisson(rate: Tensor, counts: Tensor) -> Tensor:
    """The Poisson loss for counts: rate − counts + counts·log(counts / rate).

    That is half the deviance, and the negative log-likelihood up to a constant.

    Args:
        rate: The expected counts, not their logarithm. Keep it positive, with a bound or an `exp`,
            as a negative rate gives NaN.
        counts: The observed counts, in the shape of `rate`. They need not be whole numbers.

    Returns:
        The deviance residuals, in the shape of `rate`.

    Raises:
        ValueError: If the shapes differ, or a count is negative.

    Examples:
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> fit = least_squares(lambda x: losses.poisson(x.exp().expand(3), counts), torch.zeros(1))
        >>> fit.x.exp().round(decimals=3)
        tensor([3.])
    """
    _check_shape("counts", counts, "rate", rate)
    _check_range("counts", counts, math.inf)
    if information.is_wanted("likelihood"):
        return information.of_likelihood(information.of_counts(rate, counts))
    limits, is_seen = torch.finfo(rate.dtype), counts != 0
    seen = counts.to(rate.dtype).where(is_seen, 1)
    ratio = rate.where(is_seen, 1) / seen
    # ½r² = seen·(d − log(1 + d)) with d = ratio − 1, which cancels where the fit is good.
    is_close = (ratio - 1).abs() < limits.eps ** (1 / (_SERIES_TERMS + 1))
    near, far = (ratio - 1).where(is_close, 0), ratio.where(~is_close, 2)
    series = torch.zeros_like(near)
    for power in reversed(range(_SERIES_TERMS)):
        series = 2 / (power + 2) - near * series
    distant = (far - 1).sign() * (2 * (far - 1 - far.log())).sqrt()
    unseen = rate.where(~is_seen, 1) + 0.5 * limits.tiny**0.5
    if has_graph(counts):  # This adds 0, with the derivative that a tiny count would have.
        unseen = unseen + counts.where(~is_seen, 0) * (math.log(limits.tiny) - unseen.log())
    unseen = (2 * unseen).sqrt()
    return torch.where(
        is_seen, seen.sqrt() * (near * series.sqrt()).where(is_close, distant), unseen
    )


def binary_cross_entropy(
    logits: Tensor, target: Tensor, weight: Tensor | None = None, pos_weight: Tensor | None = None
) -> Tensor:
    """The loss of torch's `binary_cross_entropy_with_logits`, with `reduction="sum"`.

    Args:
        logits: The model's outputs before any sigmoid.
        target: Labels or probabilities from 0 to 1, in the shape of `logits`.
        weight: A weight for each entry, which broadcasts to `logits`.
        pos_weight: A further weight on the positive class, which also broadcasts.

    Returns:
        A residual in the shape of `logits`, with a last dimension of 2 if the target is soft,
            requires a gradient, or differs within a batch of fits.

    Raises:
        ValueError: If the shapes do not match, or a target or a weight is out of range.

    Examples:
        >>> r = losses.binary_cross_entropy(torch.zeros(1), torch.ones(1))
        >>> 0.5 * r.square().sum()  # log 2
        tensor(0.6931)
    """
    _check_shape("target", target, "logits", logits)
    _check_range("target", target := target.to(logits.dtype), 1)
    positive, negative = target, 1 - target
    if pos_weight is not None:
        positive = positive * _spread("pos_weight", pos_weight, logits)
    if weight is not None:
        weight = _spread("weight", weight, logits)
        positive, negative = weight * positive, weight * negative
    is_soft = is_batchedtensor(target) or target.requires_grad or (target * (1 - target)).any()
    if information.is_wanted("likelihood"):
        rows = information.of_likelihood(information.of_two_classes(logits, positive, negative))
        return torch.stack([rows, 0 * rows.detach()], -1) if is_soft else rows
    if not is_soft:
        return (positive + negative).sqrt() * _root(_log_softplus(logits * (1 - 2 * target)))
    shares = torch.stack([positive, negative], -1)
    return shares.sqrt() * _root(_log_softplus(torch.stack([-logits, logits], -1)))


def cross_entropy(
    logits: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    ignore_index: int = -100,
    label_smoothing: float | Tensor = 0.0,
) -> Tensor:
    """The loss of torch's `cross_entropy`, with `reduction="sum"`.

    Args:
        logits: The model's outputs before any softmax, with the classes in dimension 1.
        target: Class indices, or probabilities in the shape of `logits`.
        weight: A weight for each class.
        ignore_index: Samples with this class index count for nothing.
        label_smoothing: The share of each target that is spread evenly over all classes.

    Returns:
        A residual in the shape of `logits`.

    Raises:
        ValueError: If the shapes do not match, or a class or a weight is out of range.

    Examples:
        >>> r = losses.cross_entropy(torch.zeros(1, 10), torch.tensor([3]))
        >>> 0.5 * r.square().sum()  # log 10
        tensor(2.3026)
    """
    smoothing = _setting("label_smoothing", label_smoothing, at_least=0, at_most=1)
    is_smoothed = isinstance(smoothing, Tensor) or smoothing > 0
    dim = min(1, logits.ndim - 1)
    target = target if target.is_floating_point() else target.long()  # A narrow one would wrap.
    is_soft = _check_target(logits, target, dim, ignore_index)
    classes, shares = logits.shape[dim], target
    if weight is not None:
        if weight.shape != (classes,):
            raise ValueError(f"weight must have shape ({classes},), got {tuple(weight.shape)}.")
        _check_range("weight", weight, math.inf)
    if not is_soft:
        labels = target.unsqueeze(dim)
        index, is_ignored = labels.clamp(0, classes - 1), labels == ignore_index
        counts = torch.where(index == labels, 1, math.nan).masked_fill(is_ignored, 0)
        if not (is_smoothed or information.is_wanted("likelihood")):
            residual = _among_wrong_classes(logits, index, counts, dim)
            return residual if weight is None else residual * weight[index].to(residual).sqrt()
        shares = torch.zeros_like(logits).scatter(dim, index, counts.to(logits.dtype))
        shares = (1 - smoothing) * shares + counts.to(shares) * smoothing / classes
    elif is_smoothed:
        shares = (1 - smoothing) * shares + smoothing / classes
    if weight is not None:
        shares = shares * weight.view(classes, *[1] * (logits.ndim - dim - 1))
    if information.is_wanted("likelihood"):
        return information.of_likelihood(
            information.of_classes(logits, shares.to(logits.dtype), dim)
        )
    return shares.to(logits.dtype).sqrt() * _root(_log_losses(logits, dim))


def _among_wrong_classes(logits: Tensor, index: Tensor, counts: Tensor, dim: int) -> Tensor:
    """A sample's loss L is shared in proportion to their probabilities, which sum to 1 − exp(−L).

    That shows J more of the curvature than one residual would. L / (1 − exp(−L)) tends to 1, so the
    result keeps its digits where L is lost in rounding.
    """
    logs = logits.log_softmax(dim, dtype=torch.promote_types(logits.dtype, torch.float32))
    limits = torch.finfo(logs.dtype)
    right = logs.gather(dim, index).clamp(limits.min / 4, -limits.eps)
    offset = 0.5 * ((right / right.expm1()).log() + (2 * counts.to(logs.dtype)).log())
    return offset.add(logs.scatter(dim, index, -math.inf), alpha=0.5).exp_()


def _log_losses(logits: Tensor, dim: int) -> Tensor:
    """log(−log p) for each class. Only for the likeliest one can −log p be lost in rounding."""
    # A finite minimum, as a logit of −∞ (a masked class) would put NaN into the derivative.
    likeliest, lowest = logits.argmax(dim, keepdim=True), torch.finfo(logits.dtype).min / 4
    logits = logits.clamp(min=lowest)
    margins = (logits - logits.gather(dim, likeliest)).scatter(dim, likeliest, lowest)
    odds = margins.logsumexp(dim, keepdim=True)
    return (softplus(odds) - margins).log().scatter(dim, likeliest, _log_softplus(odds))


def _log_softplus(z: Tensor) -> Tensor:
    cut = math.log(torch.finfo(z.dtype).eps)
    return torch.where(z < cut, z, softplus(z.clamp(min=cut), threshold=50).log())


def _root(log_loss: Tensor) -> Tensor:
    """√(2·loss), with a finite derivative however small the loss is."""
    return (0.5 * (math.log(2) + log_loss)).exp()


def _setting(name: str, value: float | Tensor, **limits: Any) -> Any:
    """A checked number. A tensor stays one, so that it can differ by entry and get a gradient."""
    if not isinstance(value, Tensor):
        return number(name, value, **limits)
    if not is_batchedtensor(value):
        for extreme in value.detach().aminmax():
            number(name, extreme, **limits)
    return value.reshape(()) if value.numel() == 1 else value


def _may_look(values: Tensor) -> bool:
    """`vmap` forbids it, and a stochastic step puts it off. A wrong value then gives NaN."""
    return not (is_batchedtensor(values) or UNCHECKED.get())


def _check_shape(name: str, tensor: Tensor, other_name: str, other: Tensor) -> None:
    if tensor.shape != other.shape:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)} and {other_name} {tuple(other.shape)}. "
            "Give both one shape."
        )


def _spread(name: str, weights: Tensor, logits: Tensor) -> Tensor:
    """Checked weights, in the shape and dtype of the logits."""
    if not isinstance(weights, Tensor):
        raise TypeError(f"{name} must be a tensor, got {weights!r}. Wrap it in torch.tensor.")
    _check_range(name, weights, math.inf)
    try:
        return weights.to(logits.dtype).expand(logits.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, which does not broadcast to the logits' "
            f"shape {tuple(logits.shape)}. Reshape it."
        ) from None


def _check_range(name: str, values: Tensor, most: float) -> None:
    if _may_look(values) and (wrong := ~((values >= 0) & (values <= most))).any():
        allowed = "0 or more" if most == math.inf else f"between 0 and {most:g}"
        raise ValueError(f"{name} holds {float(values[wrong][0]):g}, and must be {allowed}.")


def _check_target(logits: Tensor, target: Tensor, dim: int, ignore_index: int) -> bool:
    """Says whether the target holds probabilities."""
    wanted, is_soft = logits.shape[:dim] + logits.shape[dim + 1 :], target.is_floating_point()
    if dim < 0 or target.shape != (logits.shape if is_soft else wanted):
        raise ValueError(
            f"For logits of shape {tuple(logits.shape)}, target must hold integer class indices of "
            f"shape {tuple(wanted)}, or probabilities of the logits' shape; got {target.dtype} of "
            f"shape {tuple(target.shape)}."
        )
    if is_soft:
        _check_range("target", target, math.inf)
    if is_soft or not _may_look(target):
        return is_soft
    if (wrong := ((target < 0) | (target >= logits.shape[dim])) & (target != ignore_index)).any():
        raise ValueError(
            f"target holds the class {int(target[wrong][0])}, but the logits have classes 0 to "
            f"{logits.shape[dim] - 1}. To ignore samples, give them the class {ignore_index}."
        )
    return False
