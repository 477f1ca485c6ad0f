"""The problem that a step gets, and the check that all ranks have the same one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..closure.residual import Closure
from ..core.ranks import Ranks
from ..projections.feasible import FeasibleSet
from .variables import Run

_SAME_ON_ALL_RANKS = [
    ("which tensors are trainable", "Freeze the same ones on each."),
    ("the parameters' shapes or dtypes", "Build the same model and groups on each."),
    ("LMMM's options, lr or penalties", "Pass the same ones on each."),
    ("the number of steps taken", "Load the optimizer's checkpoint on each."),
]


@dataclass(frozen=True)
class Problem:
    """The closures and the parameter groups as they are now."""

    closures: Sequence[Closure]
    feasible: FeasibleSet
    trainable: list[int]
    frozen: list[Tensor]
    penalty: Tensor | None  # Each entry's c in ½c·x².
    runs: list[Run]
    is_lagrangian: bool = False  # Then its loss changes with the multipliers, on the same samples.

    @property
    def rates(self) -> list[float]:
        """Each trainable tensor's `lr`."""
        return [member.rate for run in self.runs for member in run.members]

    @property
    def weight_decay(self) -> float:
        """The largest one."""
        return max(member.weight_decay for run in self.runs for member in run.members)


class Agreement:
    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._frozen_versions: list[tuple[int, int]] = []

    def on(
        self, read: Callable[[], Problem], device: torch.device, options: object, steps: int
    ) -> Problem:
        """Read the problem. What is wrong or different on one rank is raised on all."""
        ranks, problems = self._ranks, []
        if ranks.count == 1:
            return read()

        def essentials() -> list[object]:
            problems.append(problem := read())
            tensors = problem.feasible.layout.parameters + problem.frozen
            penalty = None if problem.penalty is None else float(problem.penalty.sum())
            kinds = [(tuple(t.shape), t.dtype) for t in tensors]
            rates = list(dict.fromkeys(problem.rates)), problem.weight_decay
            return [
                problem.trainable,
                kinds,
                (options, penalty, problem.feasible.lassos, rates),
                steps,
            ]

        ranks.device = device
        ranks.require_equal(essentials, _SAME_ON_ALL_RANKS)
        # Frozen tensors can be large, so they are sent only when they are first seen or changed.
        frozen = problems[0].frozen
        versions = [(id(tensor), tensor._version) for tensor in frozen]
        if frozen and ranks.any(lambda: versions != self._frozen_versions):
            ranks.overwrite_from_first(frozen)
        self._frozen_versions = versions
        return problems[0]
