"""The LM step's tuned constants, each with its reason or its source. Batches of fits share them.

Those that name no source were chosen on `scripts/benchmark.py`, with seeds below 10. Its flag
`--without` switches a rule off through this record. Limits of size and margins of rounding are not
tuned, and stand beside their code.
"""

from dataclasses import dataclass
from typing import NamedTuple


class DampingRule(NamedTuple):
    first: float  # λ of the very first trial, over the curvature along the gradient.
    decrease: float  # The most that M shrinks after a success.
    margin: float  # Kept above what the last trial needed, so that the next one passes.
    follows_model_error: bool = True  # Otherwise a rejection raises λ by the least growth.


@dataclass(frozen=True)
class Tuning:
    # ---- The damping ----
    # The more a solve costs beside a trial, the more a rejection hurts, and the warier these are.
    gradient_damping: DampingRule = DampingRule(first=1.0, decrease=0.3, margin=1.5)
    subspace_damping: DampingRule = DampingRule(first=0.01, decrease=0.6, margin=1.5)
    dense_damping: DampingRule = DampingRule(first=0.01, decrease=0.1, margin=1.1)
    # Under constraints, the damping that is needed varies more from step to step.
    constrained_subspace_damping: DampingRule = DampingRule(first=0.01, decrease=0.45, margin=2.0)
    # On a network the corrections converge or they do not, so the model error is no guide.
    dense_network_damping: DampingRule = DampingRule(0.01, 0.6, 1.0, follows_model_error=False)
    max_rejections: int = 30  # The damping has risen by more than 1e67 by then.
    max_fixed_rejections: int = 200  # For a fixed `damping_increase`, such as 2.
    # Rejection k raises λ at least 2^⌈k/2⌉-fold, and shrinks the step about 3^k-fold at most.
    # Larger bases need fewer trials after a bad guess, and overshoot more after a near miss.
    least_growth: float = 2.0
    most_growth: float = 3.0
    most_overshoot: float = 1e9  # A larger model error over the reduction is no guide.
    negligible_damping: float = 1e-8  # With a smaller share in a step, λ is not worth lowering.
    max_curvature_raises: int = 30  # Each at least doubles η, and costs a product.

    # ---- Scaling the variables ----
    scale_probes: int = 3  # Each costs a product, and sharpens the columns' norms.
    # As powers of two: a column so far from the typical one is in other units, and is brought
    # within the leeway of it.
    gross_scale: float = 8.0
    scale_leeway: float = 2.0
    stray_columns: float = 0.02  # This share of columns can be weak by chance.
    size_memory: float = 0.9  # Sizes fall slowly, so that a parameter can cross zero.
    # Scaling a weaker one, over the typical one, lets dead units swing.
    faintest_column: float = 0.3
    unlike_columns: int = 16  # Beyond this ratio, one scale cannot serve a whole set.
    far_start: int = 10  # An entry that must grow by less is there in a few steps anyway.
    faint_effect: float = 1e-6  # Of the largest. Such a term is on another entry's plateau.
    linear_error: float = 0.01  # The relative model error up to which F counts as linear.
    plateau_growth: int = 100  # Of an entry in one step. Less would check more steps in vain.

    # ---- Noise, and steps below it ----
    noise_margin: float = 2.0  # A sum of rounding errors may exceed its root mean square so much.
    repeat_margin: int = 10  # Over the one difference between two calls that is measured.
    doubtful_change: int = 30  # Within so many times the known noise, that is measured again.
    noise_period: int = 64  # In steps. A measurement costs a forward pass and two products.
    suspicious_rejections: int = 4  # From here on, the noise is measured in any case.
    noise_slack: int = 3  # Accepted losses have rounded low, so the next one needs slack.
    falling_reduction: float = 0.9  # Of the least so far. Nearer to 1 runs longer.
    visible_progress: float = 0.003  # Such a fall of ‖F‖ is progress, whatever one step's noise.
    # A damping that keeps a step below the noise is divided by this, at most so many times.
    damping_cut: int = 100
    damping_cuts: int = 8
    idle_steps: int = 3  # Steps without progress. Each costs time at every solution.
    negligible_change: float = 1e-12  # Of each parameter. NIST certifies 11 digits.

    # ---- The convergence check ----
    # A reduction counts beyond so many noise levels: if a trial has shown it, and if the gradient
    # only predicts it.
    proven_noises: int = 2
    predicted_noises: int = 30
    # The noise level misses large constants within the closure. So up to so many times that level,
    # a reduction by less than the slight share times √ε of the loss does not count.
    unseen_noises: float = 1e4
    slight_share: float = 0.1
    explained_share: float = 0.98  # In a few rows, the noise level is low by chance.
    # Of the parameters, that may account for an exact fit's residual: in any case, and in float64
    # where projections keep an iteration short of F = 0.
    exact_ulps: tuple[int, int] = 4, 100
    max_doublings: int = 40  # Of η, to meet the paper's inequality (67).
    shortest_probe_ulps: int = 1000  # A shorter gradient step would measure the projection's noise.
    # Of entries without a derivative: how far they move to look for the end of their plateau.
    plateau_shares: tuple[float, ...] = (0.3, 3, 30, 300)
    # A collapsed term's edge is where it moves a new row by this share of a typical one.
    edge_height: float = 0.01
    clear_effect: int = 100  # Times the least that shows, in the rows that it has collapsed onto.
    edge_bisections: int = 20  # To find it. Beside a huge amplitude it is steep.
    slight_change: float = 0.01  # Of the loss. An F that oscillates over the move changes more.
    overstatement: int = 30  # Of the curvature. A robust loss's model has a few times too much.
    check_probes: int = 12  # Noise in the columns' norms would itself spoil the conditioning.
    check_iterations: int = 2000  # Beyond them, the run counts as stalled or is factorised.
    faint_direction: float = 0.01  # Of J's rounding. So weak a direction can still be real.
    beyond_chance: int = 20  # Times the share of the loss that any direction would remove.
    check_damping_growth: int = 8  # Each solve is damped by so many times the last curvature.
    gradient_ulps: int = 4  # Of ‖F‖: the rounding of JᵀF, with columns of length 1.
    least_gradient: float = 1e-12  # Of ‖F‖. Less would serve only condition numbers beyond 10¹⁰.
    lost_step_ulps: int = 30  # Of the parameters. Projected steps that are so short get lost.

    # ---- Choosing a solver. Costs are in floating-point operations ----
    small_network: int = 1_500  # Up to so many parameters, an affordable exact step pays.
    affordable_flops: int = 2**32  # About 0.1 s on one core.
    slow_projection_flops: int = 2**34  # The same, if a projection is a quadratic program.
    constrained_solves: int = 3  # Factorisations in a typical trial under constraints.
    # The products of an iterative step that gains as much as an exact one: with K-FAC, and where
    # the closure also uses the weights in ways that K-FAC does not see.
    preconditioned_products: int = 50
    unpreconditioned_products: int = 1000
    # Progress is slow if a step removes less than this share of the loss, unless its reduction fell
    # to the converging share of the last one's.
    slow_reduction: float = 0.15
    converging_share: float = 0.3
    # Slow progress ends once it has cost so many exact steps, or so many times more if many columns
    # cost a product each, as exact steps then seldom finish the job.
    wasted_steps: int = 10
    costly_column_factor: int = 20
    # A step that removes less than the short share of the loss, although the damping has next to no
    # share in it, is held back by its solver. Such steps end once they cost so many exact ones.
    short_reduction: float = 0.5
    undamped_share: float = 0.05
    inexact_steps: float = 0.5
    subspace_products: int = 100  # The most that a step in a subspace may cost, against K-FAC.
    switching_margin: float = 4.0  # A short last batch must not switch the solver.

    # ---- Iterative solvers ----
    max_inner_iterations: int = 100  # The paper's T (Section 7.2).
    curvature_increase: float = 2.0  # The paper's α_in.
    curvature_decrease: float = 0.9  # The paper's β_in.
    cg_tolerance: float = 0.25  # Of Nash and Sofer's rule. Less solves more exactly.
    gradient_tolerance: float = 0.3  # Of the first gradient mapping, in projected gradient.
    remainder_weight: int = 3  # Less solves more exactly where F can all but vanish.
    tol_share: float = 0.5  # Of `tol`, to which a solver need go. More risks a further step.
    idle_iterations: int = 20  # After so many that gain nothing, rounding has won.
    face_overshoot: float = 0.3  # CG leaves a face once this share of its path lies beyond it.
    face_check_period: int = 3  # Iterations between two looks at that share.
    # Of that path. Each costs a product.
    search_lengths: tuple[float, ...] = (1.0, 1 / 4, 1 / 16, 1 / 64)
    undone_share: float = 0.5  # If the projection undoes so much, the face was the wrong one.
    warm_start_below: float = 0.1  # Steps are alike only below this relative reduction.
    nearly_whole_length: float = 0.6  # From here, going on to the boundary is as good.

    # ---- The K-FAC preconditioner and its subspace ----
    # Beyond these, A has a flat tail and G is diagonal, which caps the memory of a layer at
    # (columns × 128 + 256²) numbers.
    input_rank: int = 128
    full_outputs: int = 256
    sketch_from: int = 192  # With fewer columns, a sketch saves nothing.
    young_steps: int = 8  # In so many first steps, the factors change too fast to be reused.
    refresh_period: int = 4  # Fresher factors save iterations, and cost decompositions.
    # The same two for a first layer's A, which only the data change.
    data_young_steps: int = 3
    data_refresh_period: int = 32
    diagonal_memory: float = 0.7  # It averages the probes' noise away, and lags.
    # Eigenvalues of A are raised by this share of their mean. Without it, steps pour into inputs
    # that few samples excite, where the model holds least.
    input_ridge: float = 0.3
    constrained_ridge: float = 2.0  # A flatter metric makes ADMM's few iterations go further.
    product_ridge: float = 0.03  # In a product of two factors, the blocks are all but exact.
    # Without constraints, the damping's metric is (1 + G / its mean) ⊗ (floor + A), so that neither
    # the strongest output nor the mean input takes over. Under constraints it is 1 + A.
    damps_outputs: bool = True
    input_floor: float = 0.2
    # Behind a normalisation, only the output layer can make the outputs larger, and it is linear.
    # It gets most of a step's work if it looks this much cheaper to move.
    output_layer_damping: float = 0.003
    # The usual threshold of trust regions (Nocedal and Wright, Algorithm 4.1). Past a normalisation
    # the model error levels off, and only a step that may miss most of its prediction gets that
    # far.
    relaxed_gain_ratio: float = 0.25
    penalty_ramp: int = 40  # Steps. A non-negative autoencoder's plateau lasts about 20.
    admm_iterations: int = 6  # Each costs a solve with K.
    max_directions: int = 8  # Each holds three vectors of the parameters' size.
    min_directions: int = 4  # With fewer, the work done once per step would dominate.
    reuse_range: int = 100  # Up to so many times its damping, a subspace holds a good step.
    momentum_reach: float = 2.0  # A hull cannot extrapolate, so it gets the last step stretched.
    # Outside these relative reductions, CG goes on from the subspace: to converge superlinearly,
    # and to meet bounds exactly.
    refine_above: float = 0.9
    refine_below: float = 1e-5

    # ---- The dense solver ----
    qr_parameters: int = 1_500  # Up to so many, QR is worth its threefold cost.
    # The same for a network, until its damping has been lost in the rounding of JᵀJ for so many
    # steps.
    qr_network_parameters: int = 100
    steps_before_qr: int = 60
    kink_iterations: int = 10  # Each factorises one piece of a model with hinged rows.
    max_corrections: int = 10  # Each costs a forward pass, and no derivative.
    # Corrections go on while the last one was worth this share of the reduction, and until so many
    # have failed in a row. Both are tighter once the trial passes, as no rejection is then at
    # stake.
    correct_to_pass: tuple[float, int] = 0.002, 2
    correct_to_polish: tuple[float, int] = 0.01, 1
    longest_correction: float = 0.5  # Of the step. A longer one tends to lead into another valley.
    anderson_depth: int = 5  # Older corrections lie too far off for a linear combination.
    scales_starved_units: bool = True  # Whether a constrained network's columns are evened out.
    interior_above: float = 1e-4  # Below this relative reduction, limits are met exactly.
    barrier_share: float = 0.3  # Of the last reduction. More keeps further inside.
    barrier_cuts: int = 6  # Of a barrier that outweighs the step, before an exact step.
    barrier_cut: int = 4  # Divides the barrier. Larger cuts need more iterations each.
    barrier_iterations: int = 8  # For one barrier. Each costs a factorisation.
    centred_length: float = 0.9  # Of a Newton step. Nearer to 1 only centres more exactly.
    to_boundary: float = 0.99  # The usual fraction-to-the-boundary rule.
    kept_slack: float = 0.1  # The share of each slack that a correction must leave.
    cutting_rounds: int = 60  # Each costs a projection and a few faces.
    cutting_gap: float = 0.01  # Cutting ends within this share of the best reduction.
    idle_cut: float = 1e-6  # A round that closes less of the gap has met the projection's noise.
    normal_ulps: int = 16  # A projection that moves an entry by less shows no normal.

    # ---- Its subspace ----
    least_columns: int = 600  # With fewer, the early steps get worse faster than they get cheaper.
    # Over the effective dimension, which is the number of directions that the damping leaves free.
    oversampling: float = 3.0
    # JᵀJ may cost the more of these, which is a few times the rest of a step.
    widest_flops: int = 2**34
    widest_products: int = 40

    # ---- LM steps on minibatches ----
    # The floor under the damping comes to rest where its share in a step is this, plus the
    # overshoot over the feedback. The overshoot is ½ for a step that fitted pure noise. A lower
    # share gains a little on ample data, and overfits on a few thousand samples.
    floor_share: float = 0.22
    floor_feedback: float = 1.6
    floor_rate: float = 0.1  # Per batch. A higher one follows each batch's noise too.
    # A step that removes less of its batch's loss has overfitted nothing, so it pulls the floor
    # down. On a plateau it is all noise, yet only less damping leads off the plateau.
    harmless_reduction: float = 0.015
    plateau_pull: float = 2.0
    floor_reach: float = 0.1  # Of the damping in use. A lower floor takes long to come back.
    rate_halvings: int = 4  # Of a step that raises the loss at the groups' `lr`.
    relax_batches_below: float = 0.15  # Where steps gain more, relaxed ones only generalise worse.

    # ---- Batches of fits ----
    pool_bytes: int = 28 * 2**20  # Of J. With fewer, Python's overhead shows; with more, paging.
    batch_first_damping: float = 1e-3  # A light start saves one round in ten.
    # A rejection costs a Jacobian. With ½, steps reach other valleys.
    batch_gain_ratio: float = 0.75
    batch_corrections: int = 3  # Each is a round of its own for a few fits.
    # A step below the noise that leaves this share of the digits of x alone is the last. The other
    # digits would take half as many rounds again.
    batch_digits: float = 2 / 3
    narrow_fit: int = 10  # With more parameters, LAPACK beats operations across the fits.
    # A step whose reduction the undamped model misses by at most this share cuts the damping to it.
    linear_step: float = 1e-5
    pivoting_sweeps: int = 8  # Most fits need a few. Those that need more tend to cycle.
    column_ulps: int = 4  # A damping or a column's own part that is smaller is rounding.


TUNED = Tuning()
