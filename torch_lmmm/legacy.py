"""Opens what earlier releases stored."""

import sys
import types
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from . import method, records
from .method.state import State as LmState
from .options import STOCHASTIC
from .run.choice import LM
from .run.memory import plain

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
    gone = {"state": "State", "linearization.ranks": "Ranks", "linearization.router": "Router"}
    for path, name in gone.items():
        module = types.ModuleType(f"{__package__}.{path}")
        setattr(module, name, types.SimpleNamespace)
        sys.modules[module.__name__] = module
    vars(method)["Method"] = types.SimpleNamespace
    vars(records)["Status"] = str  # It was an enum of strings.


_stand_in_for_pickled_classes()
