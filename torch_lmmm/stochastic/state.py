"""What the stochastic step carries from one batch to the next, and which tensor it belongs to.

Tensors of one shape move as a `Stack`. Those that began to train in the same step, on the same
device and in the same dtype, are a `Cohort`, and share a warm-up and an age.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.numerics import converted
from .metric import BlockDiagonal, Diagonal, Kronecker, Shape, Side, norms
from .stack import Stack
from .trust_region import TrustRegion
from .tuning import TUNED


class Penalty(NamedTuple):
    """One with kinks, which the gradient leaves out."""

    # In place of `project`, the proximal map of a length times the penalty.
    shrink: Callable[[Tensor, Tensor, Tensor], Tensor]
    slope: Tensor


class Variable(NamedTuple):
    """A real tensor in float32 or float64, which the step overwrites."""

    place: int
    shapes: list[list[int]]
    value: Tensor
    gradient: Tensor | None
    rate: float
    weight_decay: float
    project: Callable[[Tensor, Tensor], Tensor] | None  # A target, or failing that the start.
    rounding: float  # The share of its norm by which `project` may move a feasible point.
    penalty: Penalty | None = None


@dataclass(frozen=True)
class Cohort:
    stacks: list[Stack]
    region: TrustRegion
    age: int
    head_start: int  # Steps that count for the decay alone.


@dataclass(frozen=True)
class State:
    cohorts: list[Cohort] = field(default_factory=list)
    head_start: int = 0  # For the next tensors to join.

    def held(self) -> set[int]:
        """The places of the tensors that have taken steps under a set."""
        stacks = (stack for cohort in self.cohorts for stack in cohort.stacks)
        return {p for stack in stacks if stack.multipliers is not None for p in stack.places}

    @staticmethod
    def from_plain(data: Mapping[str, Any]) -> "State":
        state = _from_plain(data)
        if not isinstance(state, State):
            raise TypeError("the stochastic step's state has other entries")
        return state


Members = list[list[Variable | None]]  # Of each stack. None is one that is not trained at present.


def assign(state: State, variables: Sequence[Variable]) -> list[tuple[Cohort, Members | None]]:
    """Each variable goes to the stack that it had, and the others start new cohorts.

    A cohort without members is kept, as a loop may freeze its tensors in turn.
    """
    waiting = {variable.place: variable for variable in variables}
    pairs: list[tuple[Cohort, Members | None]] = []
    for cohort in state.cohorts:
        found = [[_fitting(waiting.get(p), s) for p in s.places] for s in cohort.stacks]
        if (first := next((v for row in found for v in row if v), None)) is None:
            pairs.append((cohort, None))
            continue
        if _home(cohort.region.radius) != (home := _home(first.value)):
            cohort = converted(cohort, first.value)
        members = [
            [waiting.pop(v.place) if v and _home(v.value) == home else None for v in row]
            for row in found
        ]
        pairs.append((cohort, members))
    homes: dict[object, dict[object, list[Variable]]] = {}
    for v in waiting.values():
        kind = v.place if v.shapes[1:] else (tuple(v.shapes[0]), v.project is None)
        homes.setdefault(_home(v.value), {}).setdefault(kind, []).append(v)
    for rows in (list(kinds.values()) for kinds in homes.values()):
        pairs.append((_first_cohort(rows, state.head_start), [[*row] for row in rows]))
    return pairs


def _home(tensor: Tensor) -> tuple[torch.device, torch.dtype]:
    return tensor.device, tensor.dtype


def _fitting(variable: Variable | None, stack: Stack) -> Variable | None:
    is_held = stack.multipliers is not None
    fits = (
        variable and variable.shapes == stack.shapes and (variable.project is not None) == is_held
    )
    return variable if fits else None


def _first_cohort(rows: list[list[Variable]], head_start: int) -> Cohort:
    stacks, rms, sizes, entries = [], [], [], []
    for row in rows:
        shapes: Sequence[Shape] = row[0].shapes
        columns = shapes[0][-1] if len(shapes) == 1 else row[0].value.numel()
        weights = torch.stack([variable.value.reshape(-1, columns) for variable in row])
        stack = Stack.first([v.place for v in row], shapes, weights, row[0].project is not None)
        stacks.append(stack)
        rms.append(norms(weights) / stack.root)
        entries.append(torch.full_like(rms[-1], stack.root**2))
        if side := max((max(shape) for shape in shapes if len(shape) > 1), default=0):
            size = rms[-1].clamp(min=TUNED.least_size / side**0.5)
            sizes.append(size.where(rms[-1] > 0, TUNED.zero_size))
        else:
            sizes.append((TUNED.large_vector * rms[-1]).clamp(min=TUNED.vector_size))
    return Cohort(stacks, TrustRegion.first(*map(torch.cat, (rms, sizes, entries))), 0, head_start)


_BY_FIELDS = {
    frozenset(entry.name for entry in fields(kind)): kind
    for kind in (State, Cohort, TrustRegion, Stack, Kronecker, Diagonal, BlockDiagonal, Side)
}


def _from_plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _BY_FIELDS[frozenset(value)](**{k: _from_plain(v) for k, v in value.items()})
    return list(map(_from_plain, value)) if isinstance(value, list) else value
