"""The convergence check: whether a point at which no step is accepted is a solution."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..core.numerics import Real, larger, magnitudes, noise, norm, nudges, ratio, smaller
from ..core.tuning import SHARED
from .model.blocks import Trial
from .model.linearization import Linearization, Need
from .model.quadratic import QuadraticModel, Step
from .scaling import column_norms, pooled
from .solvers.conjugate_gradient import ThoroughConjugateGradient
from .solvers.direct import Direct
from .solvers.projected_gradient import ThoroughAccelerated
from .solvers.solver import History, PreviousStep, Settings, Solver
from .trials import corrected, without_plateau_moves
from .tuning import TUNED


@dataclass(frozen=True)
class Check:
    reason: str | None = None  # Why the point is no solution.
    lower: Trial | None = None  # A visibly lower point, if that is why.


def check_convergence(linearization: Linearization, is_dense: bool, is_thorough: bool) -> Check:
    """Unless it `is_thorough`, it can only show that the point is no solution."""
    nearly_all = TUNED.explained_share * linearization.loss
    is_exact = not linearization.norm or linearization.noise_level.explained_by_few >= nearly_all
    if not is_exact and (reason := _gradient_check(linearization, is_dense)):
        return Check(reason)
    is_exact = is_exact or linearization.is_all_rounding
    if is_thorough and (name := linearization.feasible.left_behind(linearization.point)):
        return Check(f"the set of {name} has moved. It must not depend on trained parameters")
    if is_thorough and _lacks_digits(linearization):
        return Check(
            "the data are in float64, and a far lower loss needs more digits than the float32 "
            "parameters have. Make those float64 too"
        )
    if is_exact or not is_thorough:
        return Check()
    if (check := _undamped_check(linearization, is_dense)).reason:
        return check
    return Check(_kink_check(linearization) or _collapse_check(linearization))


def _lacks_digits(at: Linearization) -> bool:
    """With a wider residual, J shows directions that the parameters are too coarse to follow."""
    is_small = at.layout.size <= SHARED.few_parameters and at.fits_dense and at.norm
    is_small = is_small and not at.feasible.lassos
    if not (is_small and at.ranks.any(lambda: at.blocks.calls.is_wider)) or at.is_network:
        return False
    output = math.sqrt(at.curvature(at.point / at.norm, Need.NO).value)  # Over ‖F‖.
    if TUNED.exact_ulps[1] * at.eps * output >= 1:
        return False
    model = QuadraticModel(at, pooled(column_norms(at, True), at, []), True)
    solver = Direct(model, Settings(is_careful=True, drops_noise=False), _fresh(1))
    reduction = solver.solve(TUNED.least_gradient**2).predicted_reduction
    return reduction > min(TUNED.beyond_chance / model.rows, 0.5) * model.loss


def _gradient_check(linearization: Linearization, is_dense: bool) -> str | None:
    """With J's columns scaled to length 1, a gradient step must predict no reduction."""
    by_entry = is_dense or linearization.has_unlike_scales
    columns, sets = column_norms(linearization, by_entry), linearization.feasible.constraints
    spans = linearization.layout.spans if linearization.is_network else []
    spans = spans + [entry.span for entry in sets if not by_entry]
    scale, unguarded = (pooled(columns, linearization, spans, wary) for wary in (True, False))
    allowed = _allowance(linearization, TUNED.predicted_noises)
    if linearization.is_all_rounding:
        return _plateau_check(linearization, columns, allowed)
    step = _GradientStep(linearization, scale, by_entry)
    if not (
        step.reduction <= allowed or is_minimum_by_curvature(step.change_at, step.slope, allowed)
    ):
        return (
            f"the gradient still predicts a reduction by {step.reduction / linearization.loss:.2g} "
            f"of the loss, and rounding explains only {allowed / linearization.loss:.2g}. The "
            "residual may have a kink, a jump, a plateau or a wrong derivative here, or need "
            "float64"
        )
    # A faint column may be noise, or belong to an entry that is merely tiny. A trial tells which.
    if not torch.equal(scale, unguarded):
        step = _GradientStep(linearization, unguarded, by_entry)
        changes = (step.change_at(share * step.length) for share in (1, 0.1, 0.01))
        if step.reduction > allowed and any(change < -allowed for change in changes):
            return "the loss still falls along entries that are tiny. Start them at 0, or larger"

    return _plateau_check(linearization, columns, allowed)


def _plateau_check(at: Linearization, columns: Tensor, allowed: float) -> str | None:
    if not (is_flat := are_flat(at.point, columns, at.norm, at.eps)).any():
        return None

    def change_at(move: Tensor) -> float:
        return at.try_point(at.feasible.retract(at.point + move), is_probe=True).change

    if not lies_on_plateau(at.point, is_flat, change_at, allowed, at.eps):
        return None
    return (
        f"the loss falls along entries of {at.layout.name(is_flat)} whose derivative is "
        "zero. If this is a plateau, a saddle or a maximum, start elsewhere, and each width at its "
        "right size. Otherwise look for detach(), .item() or NumPy in the closure"
    )


def _undamped_check(linearization: Linearization, is_dense: bool) -> Check:
    """The gradient alone proves little if J is ill-conditioned."""
    allowed = _allowance(linearization, TUNED.proven_noises)
    finding = linearization.loss <= allowed or examine(linearization, is_dense, allowed)
    if isinstance(finding, Trial):
        share = -finding.change / linearization.loss
        return Check(f"an undamped step lowers the loss by a share of {share:.2g}", finding)
    # Projections round too, and stop an iteration short of F = 0. In float64 that is no doubt.
    is_double = linearization.eps < torch.finfo(torch.float32).eps
    explained = linearization.noise_level.explained_by_many / linearization.loss
    if finding or (is_double and explained >= TUNED.explained_share):
        return Check()
    return Check(
        "the problem is too ill-conditioned to rule out a lower loss close by. Use float64, give "
        "the entries of each set like units, or pass a tol"
    )


def _kink_check(at: Linearization) -> str | None:
    lower, upper = at.feasible.bounds or (-math.inf, math.inf)
    is_free = (lower < at.point) & (at.point < upper) & (at.point != 0)
    move = at.feasible.retract(at.point + nudges(at.point, at.eps**0.5) * is_free) - at.point
    rise = 0.5 * float(at.curvature(move / at.unit, Need.NO).value)

    def change_at(share: float) -> float:
        return at.try_point(at.feasible.retract(at.point + share * move), is_probe=True).change

    is_visible = rise > TUNED.overstatement * _allowance(at, TUNED.proven_noises)
    if not (is_visible and lies_on_kink(change_at, rise, at.noise_level.loss, at.loss)):
        return None
    return (
        "the point lies on a kink of the loss, where a lower loss close by cannot be ruled out. "
        "For absolute errors, use losses.quantile or losses.huber, and with those float64"
    )


def _collapse_check(at: Linearization) -> str | None:
    if not (at.layout.size <= TUNED.narrow_fit and at.fits_dense):
        return None
    own_parts, columns = at.dense.triangle.diagonal()[:-1].abs(), at.dense.column_norms
    if not has_loose_entry(at.point, columns, own_parts, at.norm, at.eps):
        return None

    def difference_at(move: Tensor) -> Tensor:
        point = at.feasible.retract(at.point + move.to(at.point))
        return at.dense.change(at.try_point(point, keep_residual=True, is_probe=True))

    allowed = _allowance(at, TUNED.predicted_noises)
    found = are_collapsed(at.point, at.dense.residual(), difference_at, allowed, at.eps)
    if not found.any():
        return None
    return (
        f"entries of {at.layout.name(found)} act on too few rows to be determined, and a lower "
        "loss cannot be ruled out. If a peak, a step or a decay has become narrower than the "
        "samples' spacing, start it wider, or bound its width"
    )


class _GradientStep:
    """The projected gradient, the slope down it, and the model's best step along it."""

    def __init__(self, linearization: Linearization, scale: Tensor, by_entry: bool) -> None:
        model = QuadraticModel(linearization, scale, by_entry)
        self._linearization, self._steps = linearization, model.steps
        self._move = move = model.steps.outer_projection(-model.gradient)
        terms = [-model.slope(move), model.curvature(move, Need.NO).value]
        self.slope, bend = torch.stack(terms).tolist()
        self.length = min(max(self.slope / bend, 0.0), 1.0) if bend > 0 else 1.0
        self.reduction = self.length * (self.slope - 0.5 * self.length * bend)

    def change_at(self, length: float) -> float:
        move = (length * self._move).nan_to_num(0, 0, 0)
        return self._linearization.try_point(self._steps.point_at(move)).change


def _allowance(linearization: Linearization, noises: float) -> float:
    loss, eps, noise = linearization.loss, linearization.eps, linearization.noise_level
    if not noise.loss:
        return 10 * eps * loss
    # A set's boundary is rounded too, and all its entries may err to the same side.
    terms = (linearization.gradient * (linearization.point / linearization.unit)).abs()
    on_sets = sum(float(terms[entry.span].sum()) for entry in linearization.feasible.constraints)
    level = noise.loss + linearization.layout.eps * on_sets / noises
    return allowance(noises, level, noise.explained, loss, eps)


# Solves the undamped model at a stall, to find a lower point or to rule one out.

Finding = Trial | bool  # A lower point, or else whether there is surely none.

_SINGLE_EPS = torch.finfo(torch.float32).eps
_LENGTHS = [10.0**power for power in range(0, 13, 2)]  # Of the gradient steps that test a set.


def examine(linearization: Linearization, is_dense: bool, allowance: float) -> Finding:
    """A fall of the loss counts if it exceeds `allowance`."""
    feasible, size = linearization.feasible, linearization.layout.size
    ways: list[Callable[[Linearization, float], Finding]] = []
    if feasible.has_orthants if feasible.lassos else feasible.has_faces:
        ways.append(partial(_by_iteration, ThoroughConjugateGradient))
    if not feasible.has_orthants:
        ways.append(partial(_by_iteration, ThoroughAccelerated))
    is_flat = feasible.is_box or feasible.is_linear
    if (
        linearization.fits_dense
        and (is_flat or size <= SHARED.few_parameters)
        and not feasible.lassos
    ):
        is_first = is_dense or size <= SHARED.few_parameters
        ways.insert(0 if is_first else len(ways), _by_factorisation)
    return next(filter(None, (way(linearization, allowance) for way in ways)), False)


def _by_factorisation(linearization: Linearization, allowance: float) -> Finding:
    scale = pooled(column_norms(linearization, True), linearization, [])
    model = QuadraticModel(linearization, scale, True)

    def climb(drops_noise: bool, least: float) -> Finding:
        solver = Direct(model, Settings(is_careful=True, drops_noise=drops_noise), _fresh(1))
        lightness = 1.0 if drops_noise else TUNED.faint_direction**2
        return _climb(
            linearization, solver, least, lambda *_: solver.most_reduction <= 2 * least, lightness
        )

    if (finding := climb(True, allowance)) is not True:
        return finding
    # Any direction at all removes about 1/rows of the loss. One that is weaker than the rounding
    # of J leads far off, and is worth that only if it removes much more.
    lower = climb(False, max(allowance, min(TUNED.beyond_chance / model.rows, 0.5) * model.loss))
    return lower if isinstance(lower, Trial) else True


def _by_iteration(kind: type[Solver], linearization: Linearization, allowance: float) -> Finding:
    feasible = linearization.feasible
    measured = column_norms(linearization, False, TUNED.check_probes)
    columns, spans = pooled(measured, linearization, []), [c.span for c in feasible.constraints]
    scale = pooled(columns, linearization, spans)
    for span in spans:  # A set can shrink an entry to next to nothing, and its column is no noise.
        columns[span] = pooled(measured, linearization, [], wary=False)[span]
    model = QuadraticModel(linearization, scale, wide=True)
    model = model.on_orthant() if kind is ThoroughConjugateGradient else model
    lengths = (columns / scale).to(model.gradient)  # Of the columns, in the model's variables.
    enough = max(TUNED.gradient_ulps * model.eps, TUNED.least_gradient) * model.residual_norm
    settings = Settings(
        TUNED.check_iterations, tolerance=1e-30, enough=0.25 * enough * float(lengths.min())
    )
    solver = kind(model, settings, _fresh(model.gradient_curvature()))

    # Under one scale for a whole set, a slight damping is a heavy one for its short columns.
    lightness = min(TUNED.unlike_columns * float(lengths.min()), 1.0) ** 2

    def is_solved(step: Step, damping: float) -> bool:
        return _is_minimiser(model, step.direction, lightness * damping, lengths, enough, allowance)

    finding = _climb(linearization, solver, allowance, is_solved, lightness)
    if finding is False and feasible.lassos:
        # It has a slope even where J is flat, which only the loss's own curvature ends.
        heaviness = _omitted_curvature(linearization, model, allowance) / _lightest(model)
        return heaviness > 1 and _climb(linearization, solver, allowance, is_solved, heaviness)
    return finding


def _omitted_curvature(at: Linearization, model: QuadraticModel, allowance: float) -> float:
    """What Gauss-Newton leaves out along a slight move that changes no sign, if it is visible."""
    wanted = at.eps**0.25 * at.point * noise(at.point, seed=17)
    ends = [at.feasible.retract(at.point + move) for move in (wanted, -wanted)]
    moves = [model.steps.from_parameters(end - at.point).to(model.gradient) for end in ends]
    errors = [
        at.try_point(end, is_probe=True).change + model.evaluate(u, u, 0, 0).predicted_reduction
        for end, u in zip(ends, moves, strict=True)
    ]
    return abs(sum(errors)) / norm(moves[0]) ** 2 if allowance < abs(sum(errors)) < math.inf else 0


def _lightest(model: QuadraticModel) -> float:
    return min(model.eps, _SINGLE_EPS) ** 2


def _fresh(curvature: float) -> History:
    return History(curvature, PreviousStep(), 0, 0, {})


def _climb(
    linearization: Linearization,
    solver: Solver,
    allowance: float,
    is_solved: Callable[[Step, float], bool],
    lightness: float,
) -> Finding:
    """Try ever shorter steps, for as long as they promise a visible reduction.

    A promise that no trial keeps came from noise in J, or from curvature that the model omits.
    """
    damping = lightness * _lightest(solver.model)
    while (step := solver.solve(damping)).predicted_reduction > allowance:
        if not step.length_square:  # The reduction is the projection's rounding.
            break
        if (point := solver.model.steps.point_at(step.direction)).isfinite().all():
            trial = linearization.try_point(point, keep_residual=solver.max_corrections > 0)
            trial = corrected(linearization, solver, step, damping, trial)
            if trial.change < -allowance / 2:
                trial = without_plateau_moves(linearization, trial)
            if trial.change < -allowance / 2:
                return trial
        damping = TUNED.check_damping_growth * max(
            damping, 2 * step.predicted_reduction / step.length_square
        )
        if not damping < 1 / solver.model.eps:
            return False
    return is_solved(step, damping)


def _is_minimiser(
    model: QuadraticModel,
    u: Tensor,
    damping: float,
    lengths: Tensor,
    enough: float,
    allowance: float,
) -> bool:
    """Whether no feasible step is better than u, for some J within rounding of the true one.

    A projected gradient step splits the model's gradient into a normal of the set, against which
    no feasible step gains more than `slack`, and a rest, which must be mere rounding.
    """
    gradient = model.gradient + model.curvature(u).product() + damping * u
    eps, size = torch.finfo(u.dtype).eps, torch.zeros_like(u)
    for constraint in model.set.constraints:
        size[constraint.span] = model.steps.origin[constraint.span].abs()
    # The product has its rounding, and so has the projection, of which only so much is excused.
    projection_noise = min(
        TUNED.lost_step_ulps * eps * norm(size / lengths), _SINGLE_EPS * model.residual_norm
    )
    enough += TUNED.gradient_ulps * (model.eps * norm(u * lengths) + projection_noise)
    for length in _LENGTHS:
        move = model.steps.proximal(u - length * gradient, length) - u
        rest = (move.abs() + eps * size) / (length * lengths)
        slack = float((gradient + move / length).dot(-move) - model.steps.lasso_change(u, move))
        if norm(rest) <= enough and slack <= allowance:
            return True
    return False


# The criteria of the convergence check, for one problem in floats or for many in tensors.
#
# None depends on units. `change_at` gives the change of the loss at the end of a move.


def allowance(noises: float, noise: Real, explained: Real, loss: float, eps: float) -> Real:
    """The reduction that rounding can account for, with a margin of so many noise levels."""
    unseen = smaller(TUNED.unseen_noises * noise, TUNED.slight_share * math.sqrt(eps) * loss)
    return larger(larger(noises * noise + explained, unseen), eps**2 * loss)


def is_minimum_by_curvature(change_at: Callable[[Real], Real], slope: Real, allowed: Real) -> Any:
    """Whether curvature that Gauss-Newton omits makes this a minimum, as for r = x² + 1 at 0.

    The move is a multiple of a descent direction with this slope. A kink or a wrong derivative
    makes the loss rise in proportion to it, and curvature makes it rise faster.
    """
    length = ratio(allowed, slope, 0.0)
    near, far = change_at(0.5 * length), change_at(length)
    return (0.5 * allowed <= near) & (3 * near <= far) & (far < math.inf)


def lies_on_kink(change_at: Callable[[float], Real], rise: Real, noise: Real, loss: float) -> Any:
    """Whether the loss grows with a slight move, but far less than the model's `rise`.

    The root of an absolute error near 0 has so steep a row that the model holds it fixed. The model
    then predicts no reduction, whether or not there is one. A smooth F that levels off over the
    move does not grow with it.
    """
    near, far = (0.5 * (change_at(share) + change_at(-share)) for share in (0.5, 1.0))
    is_slight = (TUNED.overstatement * far < rise) & (far < TUNED.slight_change * loss)
    return is_slight & (far > 1.5 * near + noise)


def are_flat(x: Tensor, columns: Tensor, norm: Real, eps: float) -> Tensor:
    """The entries that can double, or leave 0, with no effect on F that J would show."""
    return columns * magnitudes(x) <= eps * norm


def lies_on_plateau(
    x: Tensor, is_flat: Tensor, change_at: Callable[[Tensor], Real], allowed: Real, eps: float
) -> Any:
    """Whether the loss falls along the flat entries, together or else one by one."""
    masks, falls = [is_flat], cast(Any, False)
    if 1 < len(x) <= TUNED.narrow_fit and is_flat.all(0).any():  # Nothing else leads anywhere.
        masks += [is_flat.all(0) & entry for entry in _each_entry(x)]
    for mask, move in itertools.product(masks, _probes(x, eps)):
        falls = falls | (change_at(move * mask) < -allowed)
    return falls


def has_loose_entry(
    x: Tensor, columns: Tensor, own_parts: Tensor, norm: Real, eps: float
) -> Tensor:
    """Whether a column is all but flat, or has all but no part that the earlier ones lack."""
    return (are_flat(x, columns, norm, eps**0.5) | (own_parts <= eps**0.5 * columns)).any(0)


def are_collapsed(
    x: Tensor,
    residual: Tensor,
    difference_at: Callable[[Tensor], Tensor],
    allowed: Real,
    eps: float,
) -> Tensor:
    """The entries that act on fewer rows than x has entries, and would help the next in reach.

    The whole loss need not fall there, as another entry may have grown huge to make up for them.
    """
    typical = residual.square().mean(0).sqrt()
    probes, result = _probes(x, eps), torch.zeros_like(x, dtype=torch.bool)
    for entry in _each_entry(x):
        effects = difference_at(probes[0] * entry).abs() / (eps**0.75 * typical)
        # A faint column shows in its largest rows only, and is no more confined for that.
        is_own = ~((effects <= 1) | (effects.amax(0) <= TUNED.clear_effect))
        is_confined = is_own.sum(0) < len(x)
        for move in probes[-4:] if is_confined.any() else ():
            inside, outside = 0 * typical, 0 * typical + 1  # Shares of the move, around the edge.
            for halving in range(TUNED.edge_bisections):
                share = (inside + outside) / 2 if halving else outside
                others = difference_at(share * move * entry).masked_fill(is_own, 0)
                change = (others * (residual + 0.5 * others)).sum(0)
                result |= entry & is_confined & (change < -allowed)
                is_inside = others.abs().amax(0) <= TUNED.edge_height * typical
                inside, outside = share.where(is_inside, inside), outside.where(is_inside, share)
                if ((inside == 1) | ~is_confined | result.any(0)).all():
                    break
    return result


def _probes(x: Tensor, eps: float) -> list[Tensor]:
    """Ever longer moves, each both ways.

    At the shortest, a fall of second order still shows. An entry may have shrunk to next to
    nothing, so the last takes no notice of its size.
    """
    moves = [nudges(x, share) for share in (eps ** (1 / 3), *TUNED.plateau_shares)]
    moves.append(nudges(0 * x, TUNED.plateau_shares[0]))
    return [sign * move for move in moves for sign in (1, -1)]


def _each_entry(x: Tensor) -> Tensor:
    masks = torch.eye(len(x), dtype=torch.bool, device=x.device)
    return masks.view(*masks.shape, *[1] * (x.ndim - 1))


# The norm of the gradient mapping, as `tol` needs it.


def stationarity(
    linearization: Linearization, model: QuadraticModel, curvature: float, tol: float | None
) -> float:
    """The norm of the gradient mapping, with an η that Lemma 3 accepts if it is within `tol`.

    The norm grows with η, so η starts as large as rounding allows. For a set that is not a box, it
    then rises until the gradient changes by at most η times the step (Appendix A.5).
    """
    slope = model.stationarity(curvature)
    if tol is None or slope > tol:
        return slope
    if model.set.is_box:
        # Here the limit η → ∞, which is the paper's Definition 1, can be computed exactly.
        return model.stationarity(math.inf)
    shortest = TUNED.shortest_probe_ulps * linearization.layout.eps * norm(model.steps.origin)
    widest = 1.0 if model.steps.scale is None else float(model.steps.scale.max())
    if shortest:
        curvature = max(
            curvature, min(tol / model.steps.unit / widest / shortest, curvature / model.eps**2)
        )
    for _ in range(TUNED.max_doublings):
        slope = model.stationarity(curvature)
        if slope > tol or _bounds_slope(linearization, model, curvature):
            return slope
        curvature *= 2
    return math.inf


def _bounds_slope(linearization: Linearization, model: QuadraticModel, curvature: float) -> bool:
    """Inequality (67) of the paper."""
    steps = model.steps
    point = steps.point_at(model.gradient_step(curvature)[0])
    moved = norm(steps.from_parameters(point - model.point))
    if moved <= linearization.layout.eps * norm(steps.origin):
        return True
    change = linearization.gradient_elsewhere(point) - linearization.gradient
    return norm(change if steps.scale is None else change / steps.scale) <= curvature * moved
