"""The factorisation step's tuned constants, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    sweeps: int = 6  # A step then costs about what an LM step does.
    factor_gain_ratio: float = 0.01  # Against the plain update. Any fixed share meets Condition 1.
    max_momentum: float = 0.9  # Nesterov's usual value.
    factor_trials: int = 12  # All but the first at least double the curvature.
    # Limits to the factor on a row's curvature: after a success, a failure, and its first trial.
    after_success: tuple[float, float] = 0.5, 10.0
    after_failure: tuple[float, float] = 1.0, 10.0
    after_first_trial: tuple[float, float] = 0.1, 1e3
    pole_curvature: float = 1e3  # Over the model's. Such a row has met a logarithm's pole.
    exact_curvature: float = 0.1  # If no row's is off by more, the step stops measuring them.
    imbalance: float = 1.5  # A lesser rescaling of a component is not worth an evaluation.
    gram_ridge: float = 1e-4  # Without it, a component that dies takes its partner to ∞.
    factor_admm_iterations: int = 4  # From the last multipliers, more gain nothing.
    faint_row: float = 1e-3  # Of a typical row's curvature term. Less is mostly rounding.
    freed_bytes: int = 2**25 - 2**16  # The largest block from which glibc learns to keep memory.


TUNED = Tuning()
