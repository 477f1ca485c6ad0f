"""The paper's Condition 1: a step lowers the model as much as a projected gradient step does."""

from ..model.quadratic import Step
from ..solvers.base import Solver
from ..tuning import TUNED


def ensure_condition_1(
    solver: Solver, step: Step, damping: float, most: float
) -> tuple[Step, float]:
    """A step that gains what a projected gradient step of length 1/η promises, and that η.

    This costs no product unless the step falls short, and η rises only while it is too small.
    """
    model, curvature = solver.model, solver.curvature
    for _ in range(
        0
        if solver.meets_condition_1 and step.predicted_reduction > 0
        else TUNED.max_curvature_raises
    ):
        eta = curvature + damping
        if 2 * eta * step.predicted_reduction >= model.norms[0] * model.norms[0]:
            break  # No projection can promise more than the free step does.
        move, slope, length_square = model.gradient_step(eta)
        promised = -slope - 0.5 * eta * length_square
        if step.predicted_reduction >= promised or not promised > 0:
            break
        fallback = solver.evaluate(move, damping)
        step = step if step.predicted_reduction >= fallback.predicted_reduction else fallback
        if step.predicted_reduction >= promised or not length_square:
            break
        bend = -2 * (fallback.predicted_reduction + slope) / length_square
        curvature = min(max(2 * eta, bend) - damping, most)
    return step, curvature
