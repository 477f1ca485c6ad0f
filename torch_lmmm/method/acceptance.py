"""What a step must do: lower the model enough (Condition 1), and lower the loss as much."""

from ..model.quadratic import Step
from ..solvers.base import Solver
from ..tuning import TUNED
from .below_noise import Rounding
from .damping_formulas import Attempt


def passes(
    attempt: Attempt[float], rounding: Rounding, is_below_noise: bool, rejections: int
) -> bool:
    model_error = attempt.model_error / (TUNED.noise_slack if is_below_noise else 1)
    return model_error <= 0 or rounding.hides(model_error, rejections)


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
