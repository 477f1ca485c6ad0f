"""The optimizer's entry in a state dict: plain data that `torch.load` accepts by default."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .options import Options
from .state import FIELDS, State

KEY = "lmmm"
FORMAT_VERSION = 1


def pack(
    state: State, options: Options, groups: Sequence[Mapping[str, Any]], constrained: list[int]
) -> dict[str, Any]:
    """`constrained` lists the groups that have a projection."""
    return {
        "format_version": FORMAT_VERSION,
        "shapes": _shapes(groups),
        "constrained": constrained,
        "options": options.as_dict(),
        "state": state.as_dict(),
    }


def unpack(
    state_dict: Mapping[str, Any], options: Options, groups: Sequence[Mapping[str, Any]]
) -> tuple[State, Options]:
    """The state and options in a checkpoint. Raises if it does not fit these groups."""
    entry = state_dict.get(KEY)
    if not isinstance(entry, Mapping) or "format_version" not in entry:
        raise ValueError(
            f"This state dict was not saved by LMMM: its keys are {list(state_dict)}. Load the "
            "model's weights alone, and start LMMM afresh."
        )
    if entry["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {entry['format_version']!r}, and this torch-lmmm "
            f"reads version {FORMAT_VERSION}. Upgrade torch-lmmm."
        )
    try:
        shapes = [[list(shape) for shape in group] for group in entry["shapes"]]
        state = State(**State(**{name: entry["state"][name] for name in FIELDS}).as_dict())
        saved = dict(entry["options"])
        was_custom = saved["solver"] == "custom"
        loaded = Options(**saved | ({"solver": options.solver} if was_custom else {}))
    except (KeyError, TypeError) as error:
        raise ValueError(f"The checkpoint is damaged ({error!r}). Use another one.") from error
    if shapes != _shapes(groups):
        raise ValueError(
            f"The checkpoint is for parameter groups with shapes {shapes}, but this optimizer has "
            f"{_shapes(groups)}. Build it with the same parameters, in the same order."
        )
    if was_custom != (options.solver_name == "custom"):
        raise ValueError(
            f"The checkpoint was saved with solver {saved['solver']!r}, but this optimizer has "
            f"{options.solver_name!r}. A solver object is not saved: pass the same one to LMMM."
        )
    _check_vectors(state, [parameter for group in groups for parameter in group["params"]])
    return state, loaded


def warn_of_lost_projections(state_dict: Mapping[str, Any], constrained: list[int]) -> None:
    if lost := sorted(set(state_dict[KEY].get("constrained", ())) - set(constrained)):
        warnings.warn(
            f"When this checkpoint was saved, the groups {lost} had a projection; here they have "
            "none. Projections are not saved: to keep them, build the optimizer with them.",
            UserWarning,
            stacklevel=2,
        )


def _check_vectors(state: State, parameters: list[Tensor]) -> None:
    sizes = [p.numel() * (1 + p.is_complex()) for p in {id(p): p for p in parameters}.values()]
    size = sum(size for index, size in enumerate(sizes) if index in state.trainable)
    for name in ("scale", "sizes", "previous_step"):
        vector = getattr(state, name)
        if vector is not None and not (isinstance(vector, Tensor) and vector.shape == (size,)):
            raise ValueError(
                f"The checkpoint's {name} does not have the {size} entries of the parameters. It "
                "is damaged, or for parameters of another kind: use another one."
            )


def _shapes(groups: Sequence[Mapping[str, Any]]) -> list[list[list[int]]]:
    return [[list(parameter.shape) for parameter in group["params"]] for group in groups]
