"""The optimizer's entry in a state dict: plain data that `torch.load` accepts by default."""

import io
import sys
import types
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from . import records
from .lm.step import State as LmState
from .options import STOCHASTIC, Options
from .run.choice import LM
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


# Opens what earlier releases stored.

_RENAMED_IN_FORMAT_3 = {
    "blurred_steps": "steps_below_noise",
    "endgame": "stall_counter",
    "gain_share": "relative_reduction",
    "jitter": "norm_noise",
    "least_gain": "least_reduction",
    "retried": "restarted",
}


def memory_from_format_3(state: Mapping[str, Any]) -> dict[str, Any]:
    """It held all kinds of step in one record, with the counts of a choice that is gone.

    Its stochastic step averaged probes of J, which the present one has no use for. Such a run keeps
    its place in the decay, and warms up anew while it learns its metric.
    """
    averages = state.get("averages")
    age = state["age"] if averages else 0
    kind = STOCHASTIC if averages else LM if state["steps"] else None
    evidence = {"kind": kind, "norm": state["norm"]}
    names = () if averages else LmState.__dataclass_fields__.keys() & state.keys()
    return {
        "trainable": state["trainable"],
        "steps": state["steps"],
        "evidence": evidence | {"needs_look": kind == LM, "stochastic_steps": age},
        "lm_state": plain(LmState(), Tensor.clone) | {name: state[name] for name in names},
        "factorisation": state.get("factorisation"),
        "stochastic_state": {"cohorts": [], "head_start": age},
        "tested": {"unit": averages and averages["unit"]},
    }


def memory_from_format_2(state: Mapping[str, Any]) -> dict[str, Any]:
    """Format 3 differs only in the names of some entries."""
    return {
        _RENAMED_IN_FORMAT_3.get(name, name): (
            memory_from_format_2(value) if isinstance(value, Mapping) else value
        )
        for name, value in state.items()
    }


def memory_from_format_1(state: Mapping[str, Any]) -> dict[str, Any]:
    """In format 2. Only "new_batch" is left out, which each step works out anew."""

    def entries(*names: str, **renamed: str) -> dict[str, Any]:
        return {name: state[name] for name in names} | {k: state[v] for k, v in renamed.items()}

    kept = entries("trainable", "steps", "solver", "age", "norm", "curvature")
    kept |= entries("damping_factor", "least_damping", retried="second_attempt")
    return kept | {
        "previous": entries("damping_share", "gain_share", move="previous_step"),
        "scaling": entries("scale", "sizes", "largest_norm"),
        "endgame": entries(least_gain="floor_gain", idle_steps="stagnant"),
        "solver_memory": state["factors"] and state["factors"] | entries(rows="factor_rows"),
    }


def pickle_from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """The pickled attributes of an optimizer that held its internals as objects."""
    old = state.pop("_method")
    entry = {"format_version": 1, "options": old.options.as_dict(), "state": vars(old.state)}
    return state | {"lmmm": (entry, old.options.solver, old.last_step, None)}


def _stand_in_for_pickled_classes() -> None:
    """Pickles of format 1 name classes that are gone. Their attributes are all that is needed."""
    gone = {"linearization.ranks": "Ranks", "linearization.router": "Router"}
    for path, name in (gone | {"state": "State", "method": "Method"}).items():
        module = types.ModuleType(f"{__package__}.{path}")
        setattr(module, name, types.SimpleNamespace)
        sys.modules[module.__name__] = module
    vars(records)["Status"] = str  # It was an enum of strings.


_stand_in_for_pickled_classes()
