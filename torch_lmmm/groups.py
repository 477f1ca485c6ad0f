"""Parameter groups: what they may hold, and the feasible set that they make."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .layout import Layout
from .options import unknown_key
from .projections.base import Projection, as_set
from .projections.feasible import FeasibleSet, check_applies

_KEYS = ["params", "projection", "name", "param_names"]


def check_keys(group: Mapping[str, Any], index: int) -> None:
    for key, value in group.items():
        if key not in _KEYS:
            raise ValueError(unknown_key(f"key in group {index}:", key, value, _KEYS))
    if "params" not in group:
        raise ValueError(f"Group {index} has no 'params'. List its tensors under that key.")


def check_projection(projection: object, group: Mapping[str, Any], index: int) -> None:
    if isinstance(projection, type) or not (projection is None or callable(projection)):
        raise TypeError(
            f"The projection of group {index} must be a set such as NonNegative(), a function "
            f"from tensor to tensor, or None; got {projection!r}."
        )
    if projection is not None and as_set(projection)._joined is None:
        for position, parameter in enumerate(group.get("params", ())):
            if parameter.requires_grad:
                check_applies(as_set(projection), parameter, _label(group, index, position))


def _label(group: Mapping[str, Any], index: int, position: int) -> str:
    names = group.get("param_names")
    return repr(names[position]) if names else f"tensor {position} of group {index}"


def _check_constant(projection: Projection, index: int, layout: Layout) -> None:
    """A set is fixed during a step, so it can neither follow a parameter nor be trained."""
    for part in as_set(projection)._parts:
        for name, value in vars(part).items():
            if isinstance(value, Tensor) and (label := layout.owner(value)):
                raise ValueError(
                    f"In group {index}, {name} of {type(part).__name__} is {label}, which is being "
                    "trained. To keep one parameter below another, put both in one group with "
                    "Joint(Polyhedron(...)). For a fixed value, pass .detach().clone()."
                )
        if part._untrained:
            warnings.warn(
                f"In group {index}, {part._untrained[0]} of {type(part).__name__} requires grad, "
                "but a set's data are constants and get no gradient. If that is meant, pass "
                ".detach(). To train a bound, tie it to its tensor with Joint(Polyhedron(...)).",
                UserWarning,
                stacklevel=2,
            )


def feasible_set(
    groups: Sequence[Mapping[str, Any]], projections: Sequence[Projection | None]
) -> tuple[FeasibleSet, list[int], list[Tensor]]:
    """The set over the trainable parameters, their numbers among all, and the other parameters."""
    parameters: list[Tensor] = []
    labels, trainable, frozen, members = [], [], [], []
    seen: dict[int, None] = {}
    for index, group in enumerate(groups):
        start = len(parameters)
        for position, parameter in enumerate(group["params"]):
            if id(parameter) in seen:
                continue
            if parameter.requires_grad and parameter.numel():
                labels.append(_label(group, index, position))
                parameters.append(parameter)
                trainable.append(len(seen))
            elif parameter.numel():
                frozen.append(parameter)
            seen[id(parameter)] = None
        members.append(range(start, len(parameters)))
    layout = Layout(parameters, labels)
    for index, projection in enumerate(projections):
        if projection is not None:
            _check_constant(projection, index, layout)
    return FeasibleSet(layout, list(zip(members, projections, strict=True))), trainable, frozen
