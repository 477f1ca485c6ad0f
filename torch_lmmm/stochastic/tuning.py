"""The stochastic step's tuned constants, each with its reason.

They were chosen on the benchmark's tuned loops and jobs, with seeds below 10.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # ---- The trust region ----
    # Of a tensor's first size. A share of its present size would let it grow exponentially.
    radius: float = 0.08
    vector_size: float = 0.1  # Of any vector, which makes its radius an Adam's rate of 0.008.
    large_vector: float = 0.01  # Or this share of its entries, or float32 loses its first step.
    # A matrix counts as at least this over the root of its longer side, as in torch's usual start.
    least_size: float = 0.58
    zero_size: float = 0.01  # Of a matrix that starts at 0. With more, LoRA fits noisy batches.
    growth: float = 0.5  # The radius follows this power of the tensor's growth. 1 would explode.
    counts_rows: bool = True  # Whether rows that no gradient reaches are left out of the length.
    decay_steps: int = 60  # Step n is 1/√(1 + n/this) as long, and a scheduler multiplies that.
    slope_weight: float = 0.3  # Of the latest batch in the gain ratio.
    # Above this gain ratio the radius grows fast, and below the next it shrinks slowly. The best
    # rates overshoot, with ratios from −0.05 to −10, so steering it to 0 would be wrong.
    short_ratio: float = 0.3
    long_ratio: float = -1.0
    fast_change: float = 0.3  # Of the radius's logarithm in a step, for each unit of the ratio.
    slow_change: float = 0.02
    stretch_range: tuple[float, float] = 0.03, 1e4  # Of all those changes together.
    first_level: float = 0.01  # Where the warm-up starts. A trained model bears so much.
    warm_up_rate: float = 0.5  # The most that the level's logarithm rises in a step.

    # ---- Running means ----
    new_weight: float = 0.1  # Of the latest batch in the momentum and the factors, as in Adam.
    momentum_ramp: int = 20  # In steps. Early gradients soon go stale, so new ones weigh more.
    slow_weight: float = 0.01  # The same in a gradient's usual norm, and in a vector's squares.
    max_jump: float = 10.0  # Over the usual norm. One outlier must not drown the other batches.
    noise_pull: float = 0.25  # What Nesterov's momentum keeps of the norm of pure noise.

    # ---- The metric ----
    # In steps. Renewing the factors at each step gains next to nothing, except in the first ones.
    young_steps: int = 8
    observation_period: int = 4
    decomposition_period: int = 32
    full_side: int = 128  # A longer side keeps only so many eigenvectors, and a flat tail.
    rank: int = 32
    # Of a factor's mean eigenvalue. A full factor has measured its weak directions, and a tail is
    # only a guess at them.
    full_ridge: float = 1e-4
    tail_ridge: float = 0.01

    # ---- ADMM ----
    longest_direction: float = 1.5  # Over the radius, while the scale catches up.
    scale_change: float = 4.0  # The scale follows the root of at most this, so multipliers hold.
    # Of the usual gradient. Where the set stops all movement, the scale would sink without end, and
    # the projection would lose its digits.
    least_scale: float = 1e-3
    stray_direction: float = 10.0  # Over the radius. Such a move comes from an infeasible point.

    # ---- The test, with a residual ----
    stochastic_trials: int = 6  # Each is at most half as long as the last.
    # What a step removes of its own batch's loss is mostly noise, which it adds to that of others.
    # So steps slow down while they remove more than this share, times their decay.
    own_share: float = 0.18
    pace_change: float = 0.02  # The most that the logarithm of their pace moves in a step.
    least_pace: float = 0.03


TUNED = Tuning()
