"""The optimizer's options, checked once."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any, ParamSpec, TypeVar

from .core.arguments import number

P = ParamSpec("P")
T = TypeVar("T")

STOCHASTIC = "stochastic"
FACTORISATION = "factorisation"
# Section 7.2 of the paper.
PUBLISHED = {
    "initial_damping_factor": 1.0,
    "damping_increase": 2.0,
    "damping_decrease": 0.9,
    "min_damping_factor": 1e-10,
    "max_inner_iterations": 100,
    "inner_tolerance": 1.0,
}

_RANGES: dict[str, dict[str, Any]] = {
    "initial_damping_factor": {"above": 0},
    "damping_increase": {"above": 1},
    "damping_decrease": {"above": 0, "at_most": 1},
    "min_damping_factor": {"at_least": 0},
    "max_inner_iterations": {"at_least": 1, "whole": True, "infinite": True},
    "inner_tolerance": {"above": 0},
}


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the solver. `published` switches off all that the paper lacks."""

    solver: Any = "auto"
    published: bool = False
    initial_damping_factor: float | None = None
    damping_increase: float | None = None
    damping_decrease: float | None = None
    min_damping_factor: float | None = None
    max_inner_iterations: float | None = None
    inner_tolerance: float | None = None
    minibatches: bool | None = None

    def __post_init__(self) -> None:
        for name, limits in _RANGES.items():
            value = getattr(self, name)
            value = PUBLISHED[name] if value is None and self.published else value
            if value is not None:
                object.__setattr__(self, name, number(name, value, **limits))
        if self.minibatches not in (None, False, not self.published):
            allowed = "False or None for LMMM.paper" if self.published else "True, False or None"
            raise ValueError(f"minibatches must be {allowed}, got {self.minibatches!r}.")
        if self.minibatches is not None:
            object.__setattr__(self, "minibatches", bool(self.minibatches))
        names = (
            ["apg", "pg"] if self.published else ["auto", STOCHASTIC, "direct", "cg", "apg", "pg"]
        )
        is_custom = callable(getattr(self.solver, "solve", None))
        if isinstance(self.solver, type) or not (is_custom or self.solver in names):
            raise ValueError(
                f"solver must be one of {', '.join(map(repr, names))} or an instance with a "
                f"solve(subproblem) method, got {self.solver!r}."
            )
        if self.solver == STOCHASTIC and self.minibatches is False:
            raise ValueError(
                "solver='stochastic' is for new samples at each step, which minibatches=False "
                "denies. Remove one of them."
            )
        if (self.min_damping_factor or 0) > (self.initial_damping_factor or math.inf):
            raise ValueError(
                f"min_damping_factor={self.min_damping_factor} must not exceed "
                f"initial_damping_factor={self.initial_damping_factor}."
            )

    @property
    def solver_name(self) -> str:
        return str(self.solver) if isinstance(self.solver, str) else "custom"

    @property
    def takes_gradients(self) -> bool:
        """Whether steps may be stochastic ones, and so need no residual."""
        return self.solver_name in ("auto", STOCHASTIC) and self.minibatches is not False

    def as_dict(self) -> dict[str, Any]:
        """Plain data: a solver object appears as "custom"."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return values | {"solver": self.solver_name}


def explains_unknown_options(constructor: Callable[P, T]) -> Callable[P, T]:
    """Python's own error would not say what takes the place of an option of Adam's."""
    parameters = inspect.signature(constructor).parameters
    known = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(constructor)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name, value in kwargs.items():
            if name not in parameters:
                raise TypeError(unknown_key("option", name, value, known))
        return constructor(*args, **kwargs)

    return checked


def unknown_key(kind: str, name: object, value: object, known: list[str]) -> str:
    if name == "lr":
        remedy = "The published method has no learning rate; remove it."
    elif name == "weight_decay":
        remedy = "The published method cannot apply it. Use l2_penalty=c, which adds ½c‖w‖²."
    elif close := get_close_matches(str(name), known, 1):
        remedy = f"Did you mean {close[0]!r}?"
    else:
        remedy = f"Use one of: {', '.join(known)}."
    return f"Unknown {kind} {name}={value!r}. {remedy}"
