"""What to tell the user about a closure or a loop, once a step has shown it to be due."""

import math
import sys
import traceback
import warnings

from ..lm.model.blocks import Trial
from ..lm.model.linearization import Linearization

_NOTABLE_RISE = 1.01  # Of the loss.
_NOISES = 100  # Sums in another order can differ by so many noise levels.


def after_lm_step(warned: set[str], at: Linearization, trial: Trial | None, is_slow: bool) -> None:
    """`warned` holds the topics that have had their one warning."""
    if trial and "buffers" not in warned and _warn_of_feedback(at, trial):
        warned.add("buffers")
    if trial and is_slow and "slow" not in warned and _warn_of_slow_path(at):
        warned.add("slow")
    if not trial and "state" not in warned and at.counts.evaluations > 1:
        tolerance = math.sqrt(at.eps) * at.norm + _NOISES * at.noise_level.residual * at.unit
        if warn_of_state(at.norm, at.try_point(at.point).norm, tolerance):
            warned.add("state")


def refuse_dropped_batches() -> None:
    """Accelerate's wrapper passes on only the last `step` of each accumulation."""
    for frame, _ in traceback.walk_stack(None) if "accelerate" in sys.modules else ():
        if frame.f_globals.get("__name__") == "accelerate.optimizer":
            if (count := frame.f_locals["self"].gradient_state.num_steps) > 1:
                raise ValueError(
                    f"With gradient_accumulation_steps={count}, Accelerate drops {count - 1} of "
                    f"each {count} closures unseen. Call accelerator.backward(loss) and then "
                    "step(). Or collect the batches' closures, and pass them to step as a list."
                )
            return


def warn_of_state(first_norm: float, later_norm: float, tolerance: float) -> bool:
    """Warn, and say so, if two calls at one point gave different values of ‖F‖."""
    if not abs(later_norm - first_norm) > tolerance:
        return False
    warnings.warn(
        "No step was accepted, and two calls of the closure gave different residuals at the same "
        f"parameters: losses of {0.5 * first_norm**2:.6g} and {0.5 * later_norm**2:.6g}. It "
        "probably carries state from call to call, such as the hidden state of an RNN. A step "
        "calls it several times, so let it only read that state, and store the new one after step.",
        RuntimeWarning,
        stacklevel=2,
    )
    return True


def warn_of_false_gradient() -> None:
    warnings.warn(
        "No step was accepted: the loss rises in a direction in which its gradient says that it "
        "falls. So the gradient is not the residual's derivative, as with a target that is "
        "detached within the closure, or a reversed gradient, and many steps will be lost. Call "
        "loss.backward() and then step() without a closure, which tests nothing. Or compute the "
        "target before the step.",
        RuntimeWarning,
        stacklevel=2,
    )


def _warn_of_slow_path(linearization: Linearization) -> bool:
    """For an iterative step: warn, and say so, if it is a PINN's."""
    if not (linearization.differentiates and linearization.is_network):
        return False
    columns = linearization.structure(False).costly_columns
    if constraints := linearization.feasible.constraints:
        cause = f"{constraints[0].name} is held in {constraints[0].projection!r}"
        remedy = "Use Box or NonNegative, or build that constraint into the model"
    elif columns == math.inf:
        cause = "its samples interact, as under BatchNorm or in a finite-difference stencil"
        remedy = "Let each row depend on few points, or use a smaller network"
    else:
        cause = f"{columns:,.0f} of its parameters cost a backward pass each"
        remedy = "Build it from nn.Linear, without convolutions, embeddings or normalisations"
    warnings.warn(
        "The closure differentiates a network, as a PINN does, but it gets an iterative solver, "
        f"which gains far fewer digits than the dense one, because {cause}. {remedy}.",
        RuntimeWarning,
        stacklevel=2,
    )
    return True


def _warn_of_feedback(linearization: Linearization, trial: Trial) -> bool:
    """Warn, and say so, if the loss at an accepted point rises once the buffers have advanced."""
    if not linearization.may_read_back:
        return False
    blocks = linearization.blocks
    blocks.calls.keep_effects()
    parts = linearization.ranks.gather(lambda: [blocks.next_norm(trial.point)], 1)
    parts += linearization.penalties_at(trial.point)
    norm = math.hypot(*(part[0] for part in parts))
    if not norm > math.sqrt(_NOTABLE_RISE) * trial.norm:
        return False
    warnings.warn(
        "The closure changes a buffer that its residual depends on. A step reached a loss of "
        f"{0.5 * trial.norm * trial.norm:.4g} with the old values, which is "
        f"{0.5 * norm * norm:.4g} with the new ones, so the loss can rise between steps. In place "
        "of spectral_norm, give the plain weight the projection SpectralBall(1.0). Update other "
        "such state outside the closure.",
        RuntimeWarning,
        stacklevel=2,
    )
    return True
