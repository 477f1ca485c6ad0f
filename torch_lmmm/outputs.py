"""Constraints on what a closure computes, which it returns beside its residuals."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor


@dataclass(frozen=True)
class OutputConstraint:
    name: str
    excess: Tensor  # It must be 0, or at most 0.
    limit: Tensor

    @property
    def is_equality(self) -> bool:
        return self.name == "equal_to"


def leaves_of(output: object) -> Iterator[object]:
    """The tensors and constraints that a closure has returned, and anything else."""
    if not isinstance(output, Mapping | list | tuple):
        yield output
        return
    for part in output.values() if isinstance(output, Mapping) else output:
        yield from leaves_of(part)


def at_most(value: Tensor, limit: float | Tensor) -> OutputConstraint:
    """Ask that each entry of `value` be at most `limit`. Return this beside the residuals.

    `LMMM.minimize` and a single `least_squares` take such constraints. Unlike a set, they hold
    only at the end of a run, and `violation` says how well.

    Args:
        value: Any real tensor that the closure computes from the parameters, in any units.
        limit: A number, or a tensor that may depend on the parameters too. An infinite entry
            sets no limit.

    Returns:
        The constraint.

    Raises:
        ValueError: If neither shape broadcasts to the other, or `value` is a maximum. Pass its
            entries instead.

    Examples:
        >>> x = torch.tensor([3.0, 3.0], dtype=torch.float64, requires_grad=True)
        >>> result = LMMM([x]).minimize(lambda: (x - 3, at_most(x.prod(), 4)))
        >>> x.detach().float(), result.multipliers[0].float()
        (tensor([2., 2.]), tensor(0.5000))
    """
    return _constraint("at_most", value, limit, 1)


def at_least(value: Tensor, limit: float | Tensor) -> OutputConstraint:
    """Ask that each entry of `value` be at least `limit`, in the same way as `at_most`.

    Args:
        value: As for `at_most`.
        limit: As for `at_most`.

    Returns:
        The constraint.

    Examples:
        >>> fit = least_squares(lambda x: (x, at_least(x.exp(), 2)), torch.ones(1))
        >>> fit.x.round(decimals=3)
        tensor([0.6930])
    """
    return _constraint("at_least", value, limit, -1)


def equal_to(value: Tensor, target: float | Tensor) -> OutputConstraint:
    """Ask that each entry of `value` equal `target`, in the same way as `at_most`.

    Args:
        value: As for `at_most`.
        target: A finite number, or a tensor.

    Returns:
        The constraint.

    Examples:
        >>> near = torch.tensor([3.0, 4.0], dtype=torch.float64)
        >>> fit = least_squares(lambda x: (x - near, equal_to(x.norm(), 1)), near)
        >>> fit.x.float()
        tensor([0.6000, 0.8000])
    """
    return _constraint("equal_to", value, target, 1)


def _constraint(name: str, value: Tensor, limit: float | Tensor, sign: int) -> OutputConstraint:
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        raise TypeError(
            f"{name} takes a real tensor that is computed from the parameters, and then its limit, "
            f"but got {getattr(value, 'dtype', type(value))} first."
        )
    if isinstance(limit, Real):
        limit = torch.full((), float(limit), dtype=value.dtype, device=value.device)
    if not isinstance(limit, Tensor) or limit.is_complex():
        raise TypeError(f"The limit of {name} must be a real number or tensor, got {limit!r}.")
    if not value.numel():
        raise ValueError(
            f"{name} got an empty value, of shape {tuple(value.shape)}. Check the dim of a diff, "
            "or leave the constraint out."
        )
    node = value.grad_fn.name().lower() if value.grad_fn else ""
    if (
        name != "equal_to"
        and node.startswith(("max", "amax") if sign > 0 else ("min", "amin"))
        and "pool" not in node
    ):
        raise ValueError(
            f"{name} got the extreme of several values, on whose kinks a run would get stuck. Pass "
            f"the values themselves, as in {name}(u, limit), which means the same."
        )
    sizes = list(zip(reversed(value.shape), reversed(limit.shape), strict=False))
    fits_value = limit.ndim <= value.ndim and all(theirs in (1, own) for own, theirs in sizes)
    fits_limit = value.ndim <= limit.ndim and all(own in (1, theirs) for own, theirs in sizes)
    if not (fits_value or fits_limit):
        raise ValueError(
            f"{name} got the shapes {tuple(value.shape)} and {tuple(limit.shape)}. Give both one "
            "shape, or expand them if every pair is meant."
        )
    excess = value - limit if sign > 0 else limit - value
    if name != "equal_to":
        excess = excess.masked_fill(limit == sign * math.inf, -1)
    return OutputConstraint(name, excess, limit.detach().nan_to_num(0, 0, 0).expand(excess.shape))
