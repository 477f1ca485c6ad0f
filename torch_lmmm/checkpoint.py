"""The optimizer's entry in a state dict: plain data that `torch.load` accepts by default."""

import io
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .legacy import memory_from_format_1, memory_from_format_2, memory_from_format_3
from .options import Options
from .run.memory import Memory, plain

KEY = "lmmm"
FORMAT_VERSION = 4


def pack(
    memory: Memory, options: Options, groups: Sequence[Mapping[str, Any]], constrained: list[int]
) -> dict[str, Any]:
    """`constrained` lists the groups that have a projection."""
    return {
        "format_version": FORMAT_VERSION,
        "shapes": _shapes(groups),
        "constrained": constrained,
        "options": options.as_dict(),
        "state": plain(memory, Tensor.clone),
    }


def insert(entry: dict[str, Any], state_dict: dict[str, Any]) -> None:
    state_dict[KEY] = entry
    # torch's distributed checkpoints keep only the groups and the state, and load only the keys
    # that a fresh optimizer has. So they get a copy in one piece, which others need not pay for.
    if "torch.distributed.checkpoint.state_dict" in sys.modules:
        torch.save(entry, file := io.BytesIO())
        state_dict["param_groups"][0][KEY] = file.getvalue()


def extracted(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """The state dict with the optimizer's entry at the top alone."""
    groups = [dict(group) for group in state_dict.get("param_groups", ())]
    copy = groups[0].pop(KEY, None) if groups else None
    if copy is None or KEY in state_dict:
        return {**state_dict, "param_groups": groups}
    entry = torch.load(io.BytesIO(copy), "cpu", weights_only=True)
    return {**state_dict, "param_groups": groups, KEY: entry}


def unpack(
    state_dict: Mapping[str, Any], options: Options, groups: Sequence[Mapping[str, Any]]
) -> tuple[Memory, Options]:
    """The memory and options in a checkpoint. Raises if it does not fit these groups."""
    entry = state_dict.get(KEY)
    if not isinstance(entry, Mapping) or "format_version" not in entry:
        raise ValueError(
            f"This state dict was not saved by LMMM: its keys are {list(state_dict)}. Load the "
            "model's weights alone, and start LMMM afresh."
        )
    memory, loaded = read(entry, options.solver)
    shapes = [[list(shape) for shape in group] for group in entry.get("shapes", ())]
    if shapes != _shapes(groups):
        raise ValueError(
            f"The checkpoint is for parameter groups with shapes {shapes}, but this optimizer has "
            f"{_shapes(groups)}. Build it with the same parameters, in the same order."
        )
    saved = entry["options"]["solver"]
    if (saved == "custom") != (options.solver_name == "custom"):
        raise ValueError(
            f"The checkpoint was saved with solver {saved!r}, but this optimizer has "
            f"{options.solver_name!r}. A solver object is not saved: pass the same one to LMMM."
        )
    _check_vectors(memory, [parameter for group in groups for parameter in group["params"]])
    return memory, loaded


def read(entry: Mapping[str, Any], solver: Any) -> tuple[Memory, Options]:
    """The inverse of `pack`, for any format so far. `solver` stands in for a solver object."""
    version = entry["format_version"]
    if version not in (1, 2, 3, FORMAT_VERSION):
        raise ValueError(
            f"The checkpoint has format version {version!r}, and this torch-lmmm reads versions up "
            f"to {FORMAT_VERSION}. Upgrade torch-lmmm."
        )
    try:
        state = memory_from_format_1(entry["state"]) if version == 1 else entry["state"]
        state = memory_from_format_2(state) if version <= 2 else state
        state = memory_from_format_3(state) if version <= 3 else state
        options = dict(entry["options"])
        options["solver"] = solver if options["solver"] == "custom" else options["solver"]
        return Memory.from_plain(plain(dict(state), Tensor.clone)), Options(**options)
    except (KeyError, TypeError) as error:
        raise ValueError(f"The checkpoint is damaged ({error!r}). Use another one.") from error


def warn_of_lost_projections(state_dict: Mapping[str, Any], constrained: list[int]) -> None:
    if lost := sorted(set(state_dict[KEY].get("constrained", ())) - set(constrained)):
        warnings.warn(
            f"When this checkpoint was saved, the groups {lost} had a projection; here they have "
            "none. Projections are not saved: to keep them, build the optimizer with them.",
            UserWarning,
            stacklevel=2,
        )


def _check_vectors(memory: Memory, parameters: list[Tensor]) -> None:
    sizes = [p.numel() * (1 + p.is_complex()) for p in {id(p): p for p in parameters}.values()]
    size = sum(size for index, size in enumerate(sizes) if index in memory.trainable)
    state, last = memory.lm_state, memory.evidence
    vectors = {"scale": state.scaling.scale, "sizes": state.scaling.sizes, "last point": last.end}
    for name, vector in (vectors | {"previous step": state.previous.move}).items():
        if vector is not None and not (isinstance(vector, Tensor) and vector.shape == (size,)):
            raise ValueError(
                f"The checkpoint's {name} does not have the {size} entries of the parameters. It "
                "is damaged, or for parameters of another kind: use another one."
            )


def _shapes(groups: Sequence[Mapping[str, Any]]) -> list[list[list[int]]]:
    return [[list(parameter.shape) for parameter in group["params"]] for group in groups]
