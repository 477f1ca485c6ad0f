"""Solves the undamped model at a stall, to find a lower point or to rule one out."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..model.quadratic import QuadraticModel, Step
from ..numerics import norm
from ..solvers.base import History, PreviousStep, Settings, Solver
from ..solvers.conjugate_gradient import ThoroughConjugateGradient
from ..solvers.direct import Direct
from ..solvers.projected_gradient import ThoroughAccelerated
from ..tuning import TUNED
from .corrections import corrected
from .plateaus import without_plateau_moves
from .scaling import column_norms, pooled

Finding = Trial | bool  # A lower point, or else whether there is surely none.

_SINGLE_EPS = torch.finfo(torch.float32).eps
_LENGTHS = [10.0**power for power in range(0, 13, 2)]  # Of the gradient steps that test a set.


def examine(linearization: Linearization, is_dense: bool, allowance: float) -> Finding:
    """A fall of the loss counts if it exceeds `allowance`."""
    feasible, size = linearization.feasible, linearization.layout.size
    ways: list[Callable[[Linearization, float], Finding]] = []
    if feasible.has_faces:
        ways.append(partial(_by_iteration, ThoroughConjugateGradient))
    if not feasible.is_box:
        ways.append(partial(_by_iteration, ThoroughAccelerated))
    is_flat = feasible.is_box or feasible.is_linear
    if linearization.fits_dense and (is_flat or size <= TUNED.few_parameters):
        is_first = is_dense or size <= TUNED.few_parameters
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

    return _climb(linearization, solver, allowance, is_solved, lightness)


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
    damping = lightness * min(solver.model.eps, _SINGLE_EPS) ** 2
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
        move = model.steps.project(u - length * gradient) - u
        rest = (move.abs() + eps * size) / (length * lengths)
        slack = float((gradient + move / length).dot(-move))
        if norm(rest) <= enough and slack <= allowance:
            return True
    return False
