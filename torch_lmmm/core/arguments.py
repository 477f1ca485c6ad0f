"""The checks that every plain argument goes through."""

import math
from contextvars import ContextVar
from numbers import Real

from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor

# Set where looking at a tensor's values would be the only wait for the device. A wrong value must
# then give NaN, upon which the step calls the closure again without this.
UNCHECKED = ContextVar("UNCHECKED", default=False)
# Set while a fit's gradient is built, which needs the derivative by a weight even where that is 0.
KEEPS_ZERO_WEIGHTS = ContextVar("KEEPS_ZERO_WEIGHTS", default=False)


def has_graph(value: object) -> bool:
    """Whether it is a real tensor that requires a gradient, which under `vmap` none says."""
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        return False
    return has_graph(get_unwrapped(value)) if is_batchedtensor(value) else value.requires_grad


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    whole: bool = False,
    infinite: bool = False,
) -> float:
    """Return `value` as a float, or raise an error that names it and says what is allowed."""
    given = value

    def message() -> str:
        limits = {"above": above, "at least": at_least, "at most": at_most, "below": below}
        wanted = [f"{word} {limit:g}" for word, limit in limits.items() if limit is not None]
        kind = "whole number" if whole else "number" if infinite else "finite number"
        return f"{name} must be a {kind} {' and '.join(wanted)}".rstrip() + f", got {given!r}."

    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message())
    result = float(value)
    if (
        math.isnan(result)
        or (math.isinf(result) and not infinite)
        or (whole and math.isfinite(result) and not result.is_integer())
        or (above is not None and result <= above)
        or (at_least is not None and result < at_least)
        or (at_most is not None and result > at_most)
        or (below is not None and result >= below)
    ):
        raise ValueError(message())
    return result


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value
