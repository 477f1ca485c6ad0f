"""Parameter groups: what they may hold, and the feasible set that they make."""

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


def check_projection(projection: object, parameters: Sequence[Tensor], index: int) -> None:
    if isinstance(projection, type) or not (projection is None or callable(projection)):
        raise TypeError(
            f"The projection of group {index} must be a set such as NonNegative(), a function "
            f"from tensor to tensor, or None; got {projection!r}."
        )
    if projection is not None and as_set(projection)._joined is None:
        for parameter in parameters:
            if parameter.requires_grad:
                check_applies(as_set(projection), parameter, index)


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
                names = group.get("param_names")
                labels.append(
                    repr(names[position]) if names else f"tensor {position} of group {index}"
                )
                parameters.append(parameter)
                trainable.append(len(seen))
            elif parameter.numel():
                frozen.append(parameter)
            seen[id(parameter)] = None
        members.append(range(start, len(parameters)))
    layout = Layout(parameters, labels)
    return FeasibleSet(layout, list(zip(members, projections, strict=True))), trainable, frozen
