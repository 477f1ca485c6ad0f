"""The tuned constants that no one kind of step owns, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # ---- Rounding ----
    norm_ulps: int = 4  # What rounding usually does to ‖F‖, in its last digits.
    same_ulps: int = 64  # Without a measured noise level, a ‖F‖ so close is of the same data.

    # ---- Sizes, and costs in floating-point operations ----
    few_columns: int = 64  # So many columns of J may cost a product each, in any problem.
    few_parameters: int = 256  # So many are cheap to factorise, whatever the closure does.
    product_overhead: float = 4e6  # Python's and autograd's, about 0.1 ms.
    flops_per_entry: int = 100  # Of J. Writing it and reading it are bound by memory.
    least_product: int = 2**15  # Entries. A smaller product of two factors is bound by overhead.

    # ---- Building blocks ----
    normalised_spread: float = 0.1  # Of the rows' lengths, that a normalisation's ε may leave.
    admm_relaxation: float = 1.6  # Boyd et al. (2011) suggest 1.5 to 1.8.
    anderson_ridge: float = 1e-10  # Keeps the weights finite if the changes are all but parallel.

    # ---- The projection onto an intersection ----
    splitting_depth: int = 8  # Of Anderson's acceleration. Twice as many save few sweeps.
    # In so many sweeps, the penalty changes at most so many times. Each change empties the history.
    penalty_period: int = 10
    penalty_reach: float = 10.0
    # In so many first sweeps, mixing may widen the gap so many times. A thin set needs that.
    overshoot_sweeps: int = 100
    gap_overshoot: float = 100.0
    warm_share: float = 1.0  # Of its distance to the set, by which a target may have moved.
    # Linear sets get as many sweeps as their exact projection costs, at this share of its rows
    # squared times its entries for each set.
    sweep_flops: int = 2**16
    least_sweeps: int = 30  # Fewer seldom reach the last digit.

    # ---- Choosing the kind of step ----
    # Two sketches of a residual, of length 1, are of the same samples if they are so close.
    same_samples: float = 0.75
    carried_gain: float = 0.5  # The share of its gain that an LM trial must keep on new samples.
    # That trial may cost as much as so many more than the steps so far. At the very start, even a
    # dear step carries over, and LM steps would then crowd out better ones.
    trial_allowance: int = 8
    most_overfit: float = 0.5  # Of log ‖F‖. Without noise, a step can fit its own batch exactly.

    # ---- Constraints on outputs ----
    # At first, the rows and so many more would together weigh as much as F. Stiff rows crawl.
    soft_rows: int = 100
    second_stiffness: float = 100.0  # After an escape from a point that was not feasible.
    stiffest: float = 0.1  # Over the root of eps. The multipliers then keep two digits.
    # If a step gains less than this share of what the multipliers would, rows are too soft.
    idle_gain: float = 0.3
    solved: float = 0.1  # Before they are stiffened, the stationarity must fall to this share.
    leniency: float = 1.02  # That share grows so with each step, as on a kink it never falls.
    stiffening: float = 4.0  # With 2, small fits take a third more steps.
    same_excess: float = 1e-3  # Of its scale. A constraint that has moved further is a new one.
    stuck_steps: int = 10  # With the stiffest rows, before the violation alone is looked at.
    proving_steps: int = 200  # The most that this look takes.
    restoring_steps: int = 50  # The most that lower the violation after a limit has ended the run.
    # In those, a change of F has this weight, or entries that no constraint holds could fly off.
    leash: float = 1e-3
    margin: float = 0.2  # Of the worst violation. They aim so far inside, and so end sooner.
    reserved_steps: int = 6  # They get the time of so many, but at most this share of `max_time`.
    reserved_share: float = 0.3

    # ---- A shortcut that changes no result ----
    cached_mask: int = 2**14  # Entries, from which the places of a mask are worth keeping.


SHARED = Tuning()
