"""What a step must do: gain enough in the model (Condition 1), and keep the model's promise."""

from ..model.quadratic import Step
from ..solvers.base import Solver
from .damping_formulas import Attempt
from .rounding import Rounding

_MAX_CURVATURE_RAISES = 30  # Each at least doubles η, and costs a product.
# Accepted points are those whose loss rounded low. Without slack, one of them would be the last.
_ENDGAME_SLACK = 3


def passes(attempt: Attempt[float], rounding: Rounding, is_hidden: bool, rejections: int) -> bool:
    excess = attempt.excess / (_ENDGAME_SLACK if is_hidden else 1)
    return excess <= 0 or rounding.hides(excess, rejections)


def ensure_condition_1(
    solver: Solver, step: Step, damping: float, most: float
) -> tuple[Step, float]:
    """A step that gains what a projected gradient step of length 1/η promises, and that η.

    This costs no product unless the step falls short, and η rises only while it is too small.
    """
    model, curvature = solver.model, solver.curvature
    for _ in range(0 if solver.meets_condition_1 and step.gain > 0 else _MAX_CURVATURE_RAISES):
        eta = curvature + damping
        if 2 * eta * step.gain >= model.norms[0] * model.norms[0]:
            break  # No projection can promise more than the free step does.
        move, slope, length_square = model.gradient_step(eta)
        promised = -slope - 0.5 * eta * length_square
        if step.gain >= promised or not promised > 0:
            break
        fallback = solver.evaluate(move, damping)
        step = step if step.gain >= fallback.gain else fallback
        if step.gain >= promised or not length_square:
            break
        bend = -2 * (fallback.gain + slope) / length_square
        curvature = min(max(2 * eta, bend) - damping, most)
    return step, curvature
