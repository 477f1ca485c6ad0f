"""The stochastic step under constraints, for the tensors of one set at a time.

The step is −rate·u, where u minimises ½uᵀKu − dᵀu over the feasible steps. The problem changes
little from batch to batch, so one iteration of ADMM in each step, from the last step's u and
multipliers, keeps up with it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model import admm
from ..projections.feasible import FeasibleSet
from ..tuning import TUNED


@dataclass(frozen=True)
class Region:
    """The tensors under one set."""

    members: range
    span: slice
    project: Callable[[Tensor], Tensor]


def regions(feasible: FeasibleSet) -> list[Region]:
    def bounded(index: int) -> Region:
        span = feasible.layout.spans[index]
        lower, upper = (bound[span] for bound in feasible.bounds or ())
        return Region(range(index, index + 1), span, lambda entries: entries.clamp_(lower, upper))

    others = [Region(c.members, c.span, c.project) for c in feasible.constraints]
    return [*map(bounded, sorted(feasible.bounded)), *others]


def next_direction(
    last: dict[str, Tensor] | None,
    pull: Tensor,
    solve: Callable[[Tensor], Tensor],
    region: Region,
    point: Tensor,
    rate: Tensor,
) -> dict[str, Tensor]:
    """The next "direction" u and "multipliers", for d = `pull`. `solve` is (K + ρ)⁻¹."""
    if last is None or last["direction"].shape != pull.shape:
        last = dict.fromkeys(("direction", "multipliers"), torch.zeros_like(pull))
    direction, multipliers = admm.iterate(
        last["direction"],
        last["multipliers"],
        lambda v: solve(pull.add(v, alpha=TUNED.admm_penalty)),
        lambda u: (point - region.project(point.addcmul(u, -rate))).div_(rate),
    )
    return {"direction": direction, "multipliers": multipliers}
