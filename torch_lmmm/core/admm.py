"""K-FAC steps under constraints, by the alternating direction method of multipliers (ADMM).

Clamping the free step K⁻¹g would undo much of what K did. ADMM needs only solves with K + ρ, for
a penalty ρ, and the set's Euclidean projection.
"""

from collections.abc import Callable

from torch import Tensor

from .tuning import SHARED


def iterate(
    feasible: Tensor,
    multipliers: Tensor,
    minimise: Callable[[Tensor], Tensor],
    project: Callable[[Tensor], Tensor],
    times: int = 1,
) -> tuple[Tensor, Tensor]:
    """A better feasible u, and its multipliers over ρ.

    `minimise(v)` is the free minimiser of the model plus ½ρ‖u − v‖².
    """
    for _ in range(times):
        shifted = feasible.lerp(minimise(feasible - multipliers), SHARED.admm_relaxation).add_(
            multipliers
        )
        feasible = project(shifted)
        multipliers = shifted.sub_(feasible)
    return feasible, multipliers
