"""The method on many small fits in boxes or simplices, each with its own damping, test and end.

In each round, every fit in the pool makes one trial. Those that end leave, and new ones join.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm import tqdm

from ...core.numerics import nudges
from ...lm import convergence
from ...lm.damping import Attempt, damping_limits
from ...lm.scaling import by_sizes, first_sizes, is_far
from ...lm.tuning import TUNED
from ..family import Family
from .models import (
    CONVERGED,
    GOING,
    MAX_STEPS,
    NOT_FINITE,
    STALLED,
    Answers,
    Models,
    Points,
    linearize,
)
from .stacks import PerFit, coordinates, picked, times, which

# One trial for each of many fits, bent as in `lm/trials.py` where it falls short.


@dataclass(frozen=True)
class Steps(PerFit):
    """The exact minimisers of the damped models, which therefore meet Condition 1."""

    scale: Tensor
    damping: Tensor
    u: Tensor
    predicted_reduction: Tensor
    x: Tensor

    @staticmethod
    def of(models: Models, scale: Tensor, damping: Tensor) -> "Steps":
        problem = models.damped(scale, damping)
        u = problem.minimizer()
        return Steps(
            scale, damping, u, problem.predicted_reduction(u), models.point_at(u, scale, problem)
        )


def tried(
    family: Family, models: Models, basis: Tensor, steps: Steps, may_bend: Tensor
) -> tuple[Tensor, Tensor]:
    """Each fit's lowest of its trial and the corrections, and the change of the loss there."""
    change, difference = models.compare(family.residuals(models.fits), steps.x)
    x, u, places = steps.x.clone(), steps.u, torch.arange(len(change), device=change.device)
    for _ in range(TUNED.batch_corrections):
        is_short = change[places] > -TUNED.batch_gain_ratio * steps.predicted_reduction
        if not len(left := which(may_bend & is_short)):
            break
        models, steps, u, places = models[left], steps[left], picked(u, left), places[left]
        basis, problem = picked(basis, left), models.damped(steps.scale, steps.damping)
        pulled = coordinates(basis, models.triangle, picked(difference, left))
        error = pulled - times(problem.triangle, u)
        u = replace(problem, residual=problem.residual + error).minimizer_beside(steps.u)
        bent = models.point_at(u, steps.scale, problem)
        new, difference = models.compare(family.residuals(models.fits), bent)
        shift, length = (u - steps.u).square().sum(0), steps.u.square().sum(0)
        is_near = shift <= TUNED.longest_correction**2 * length
        better = which(may_bend := is_near & (new < change[places]))
        x[:, places[better]], change[places[better]] = bent[:, better], new[better]
    return x, change


MAX_PARAMETERS = 1_000  # Of a fit. A round costs their cube, and takes a second from here on.
_GRAPH_ENTRIES = 2**26  # Of intermediate results, in the products for all columns.


@dataclass(frozen=True)
class _Pool(Points):
    steps: Tensor
    rejections: Tensor  # Since the last step.
    damping: Tensor
    sizes: Tensor
    largest_norm: Tensor  # 0 before a fit's first round.
    reduction_below_noise: Tensor  # That of the last step, if rounding hid it.
    by_columns: Tensor  # Whether they are the scale, as they are after a stall.
    is_probing: Tensor  # Whether it is trying ever more damping, from none, after a stall.


class Batch:
    def __init__(self, family: Family, starts: Points, max_steps: float, tol: float | None) -> None:
        self._family, self._starts, self._max_steps, self._tol = family, starts, max_steps, tol
        start, self.rows, self.eps = family.start, 0, torch.finfo(family.start.dtype).eps
        (size, count), self._answers = start.shape, Answers.empty(start)
        self._capacity, self._is_wider, self.may_mix_noises = 1, False, False
        if count:
            fit = family.sound_fit
            graph = family.audited(self._entering(fit, fit + 1).x[:, 0])
            self.rows, self.eps = len(graph.residual), graph.trace.eps
            self._is_wider = graph.residual.itemsize > start.itemsize
            self.may_mix_noises = graph.trace.may_mix_noises
            by_matrix = TUNED.pool_bytes // (start.itemsize * (size + 1) * max(self.rows, 2 * size))
            by_graph = _GRAPH_ENTRIES // (size * max(1, graph.trace.entries))
            self._capacity = max(1, min(by_matrix, by_graph))

    def run(self, progress: bool) -> Answers:
        count, entered, pool = self._family.count, 0, self._entering(0, 0)
        with tqdm(total=count, unit="fit", disable=not progress) as bar:
            while entered < count or len(pool.fits):
                if entered < count and 2 * len(pool.fits) <= self._capacity:
                    stop = min(count, entered + self._capacity - len(pool.fits))
                    pool, entered = pool.joined(self._entering(entered, stop)), stop
                before, pool = len(pool.fits), self._round(pool)
                bar.update(before - len(pool.fits))
        return self._answers

    def _entering(self, first: int, stop: int) -> _Pool:
        at = self._starts[torch.arange(first, stop, device=self._starts.x.device)]
        fits, x, zeros = at.fits, at.retracted(at.x), at.x.new_zeros(stop - first)
        return _Pool(
            *(fits, x, at.lower, at.upper, at.sums),
            steps=torch.zeros_like(fits),
            rejections=zeros,
            damping=zeros + TUNED.batch_first_damping,
            sizes=torch.zeros_like(x),
            largest_norm=zeros,
            reduction_below_noise=zeros + math.inf,
            by_columns=zeros > 0,
            is_probing=zeros > 0,
        )

    def _round(self, pool: _Pool) -> _Pool:
        """Damp, solve, evaluate, and accept or raise. Returns the fits that go on."""
        models, basis = linearize(self._family, pool, self.eps)
        self._size_new_fits(pool, models)
        largest_norm = pool.largest_norm.maximum(models.norm)
        scale, sizes = by_sizes(models.effects, pool.x, largest_norm, pool.sizes)
        steps = Steps.of(models, models.lengths.where(pool.by_columns, scale), pool.damping)
        is_below_noise = steps.predicted_reduction <= models.noise
        is_stalled = self._has_stalled(pool, models, steps)
        status = self._judge(pool, models, is_stalled)
        # The step that shows a fit to have converged is there anyway, and yields another digit.
        is_last = (status == CONVERGED) & is_below_noise & ~pool.is_probing & (self._tol is None)
        may_move = ((status == GOING) & ~is_stalled) | (is_last & (pool.steps < self._max_steps))

        x, change = tried(self._family, models, basis, steps, may_move & ~is_below_noise)
        owed = self._owed(pool, models, steps, x)
        passes = may_move & (change <= -owed) & (x != pool.x).any(0)
        shrinkage = (1 + 2 * change).clamp(min=self.eps**2).sqrt().where(passes, 1)  # Of ‖F‖.

        rejections = (pool.rejections + 1).masked_fill(passes | is_stalled, 0)
        model_error = (change + steps.predicted_reduction.maximum(owed)).masked_fill(
            is_below_noise & passes, -math.inf
        )
        damping = _next_damping(steps, model_error, rejections, shrinkage, models.noise)
        pool = replace(
            pool,
            x=x.where(passes, pool.x),
            steps=pool.steps + passes,
            rejections=rejections,
            damping=damping.masked_fill(is_stalled, lightest_damping(self.eps)),
            sizes=sizes.where(passes, pool.sizes),
            largest_norm=largest_norm,
            reduction_below_noise=steps.predicted_reduction.where(is_below_noise, math.inf).where(
                passes, pool.reduction_below_noise
            ),
            by_columns=pool.by_columns | is_stalled,
            is_probing=is_stalled | (pool.is_probing & ~passes),
        )
        # A last step is too short to change J, so that of its start serves.
        self._answers.record(
            replace(models, x=pool.x, norm=shrinkage * models.norm), status, pool.steps
        )
        return pool[which(status == GOING)]

    def _size_new_fits(self, pool: _Pool, models: Models) -> None:
        if len(pool.sums) or not (is_new := pool.largest_norm == 0).any():
            return
        if len(fits := which(is_new & is_far(models.x, models.norm / models.columns).any(0))):
            at, residuals = models[fits], self._family.residuals(pool.fits[fits])
            pool.sizes[:, fits] = first_sizes(
                at.x,
                at.norm / at.columns,
                at.gradient,
                at.retracted,
                lambda x: at.compare(residuals, x)[0],
            )

    def _owed(self, pool: _Pool, models: Models, steps: Steps, x: Tensor) -> Tensor:
        """By how much the loss must fall at x."""
        owed = torch.where(
            steps.predicted_reduction <= models.noise,
            -models.noise,
            TUNED.batch_gain_ratio * steps.predicted_reduction,
        )
        # A probe takes any visible fall. It can go so far that its own rounding is the larger.
        return models.noise.maximum(models.noise_of(x, self.eps)).where(pool.is_probing, owed)

    def _has_stalled(self, pool: _Pool, models: Models, steps: Steps) -> Tensor:
        """Steps below the noise go on while their reduction falls, as they yield more digits."""
        ulps = self.eps ** (TUNED.batch_digits - 1) if self._tol is None else 1
        is_short = steps.predicted_reduction <= ulps**2 * models.explained
        is_idle = is_short | (
            steps.predicted_reduction >= TUNED.falling_reduction * pool.reduction_below_noise
        )
        is_spent = torch.where(
            pool.is_probing,
            steps.predicted_reduction <= visible_reduction(models),
            is_idle & (steps.predicted_reduction <= models.noise),
        )
        return is_spent | (steps.x == pool.x).all(0) | (pool.rejections >= TUNED.max_rejections)

    def _judge(self, pool: _Pool, models: Models, is_stalled: Tensor) -> Tensor:
        """Each fit's status: a later finding overrules an earlier one.

        A fit that stalls with a reduction in sight goes on, to probe for it.
        """
        family, eps = self._family, self.eps
        status = torch.where(pool.steps >= self._max_steps, MAX_STEPS, GOING)
        is_finite = models.is_finite & pool.x.isfinite().all(0)
        is_done = models.norm == 0 if self._tol is None else models.stationarity <= self._tol
        is_stalled = is_stalled & is_finite & ~is_done
        if len(places := which(is_stalled & ~pool.is_probing)):
            status[places] = status[places].where(predicts_more(models[places], eps), CONVERGED)
        if len(places := which(is_stalled & pool.is_probing)):
            is_stuck = slopes_down(family, models[places], eps)
            status[places] = torch.where(is_stuck, STALLED, CONVERGED)
        if self._tol is not None:  # Then nothing but meeting it counts.
            status.masked_fill_(status == CONVERGED, STALLED)
        if len(places := which(status == CONVERGED)):
            status[places[lies_on_kink(family, models[places], eps)]] = STALLED
        status.masked_fill_(is_done, CONVERGED)
        is_flat = convergence.are_flat(models.x, models.columns, models.norm, eps)
        if len(places := which((status == CONVERGED) & is_flat.any(0) & (models.norm > 0))):
            status[places[lies_on_plateau(family, models[places], eps)]] = STALLED
        may_collapse = (status == CONVERGED) & (models.norm > 0)
        if family.size <= TUNED.narrow_fit and may_collapse.any():
            may_collapse &= has_loose_entry(models, eps)
            if len(places := which(may_collapse)):
                status[places[has_collapsed(family, models[places], eps)]] = STALLED
        if self._is_wider:
            status.masked_fill_((status == CONVERGED) & lacks_digits(models, eps), STALLED)
        return status.masked_fill(~is_finite, NOT_FINITE)


def _next_damping(
    steps: Steps, model_error: Tensor, rejections: Tensor, shrinkage: Tensor, noise: Tensor
) -> Tensor:
    """By the dense solver's rule, with λ = M‖F‖. Fits with no rejections have just passed."""
    attempt = Attempt(
        steps.damping, steps.predicted_reduction, steps.u.square().sum(0), model_error
    )
    rule = TUNED.dense_damping
    # If the undamped model has predicted the fall this well, F is linear so far.
    missed = (model_error + 0.5 * steps.damping * attempt.length_square).abs()
    is_linear = missed.maximum(noise) <= TUNED.linear_step * steps.predicted_reduction
    decrease = torch.full_like(noise, rule.decrease).masked_fill(is_linear, TUNED.linear_step)
    lowered = shrinkage * attempt.lowered(decrease, rule.margin)
    damping = lowered.where(rejections == 0, attempt.raised(rejections, rule.margin))
    return damping.clamp(*damping_limits(damping.dtype))


# The convergence check on many stalled fits at once, by the criteria of a single one.


def lightest_damping(eps: float) -> float:
    return (TUNED.column_ulps * eps) ** 2


def visible_reduction(models: Models) -> Tensor:
    """The least that is worth a search. Steps stop sooner than a single fit's, so it is strict."""
    return TUNED.proven_noises * models.noise + models.explained


def _allowance(models: Models, eps: float) -> Tensor:
    return convergence.allowance(TUNED.predicted_noises, models.noise, models.explained, 0.5, eps)


def _probe_allowance(models: Models, eps: float) -> Tensor:
    return _allowance(models, eps) + TUNED.column_ulps * eps  # `compare` rounds even constant rows.


def predicts_more(models: Models, eps: float) -> Tensor:
    """Whether the undamped model has a visible reduction left."""
    allowed = visible_reduction(models)
    result = 0.5 * models.pulled.square().sum(0) > allowed  # That is without bounds.
    if len(suspects := which(result)):
        models = models[suspects]
        problem = models.damped(models.lengths, torch.full_like(models.norm, lightest_damping(eps)))
        result[suspects] = ~(problem.predicted_reduction(problem.minimizer()) <= allowed[suspects])
    return result


def slopes_down(family: Family, models: Models, eps: float) -> Tensor:
    """For fits whose trials all failed: whether a short step still predicts a reduction."""
    allowed = _allowance(models, eps)
    problem = models.damped(models.lengths, torch.ones_like(models.norm))
    u, residuals = problem.minimizer(), family.residuals(models.fits)

    def change_at(length: Tensor) -> Tensor:
        return models.compare(residuals, models.point_at(length * u, models.lengths, problem))[0]

    slope = -(times(problem.triangle, u) * problem.residual).sum(0)
    is_minimum = convergence.is_minimum_by_curvature(change_at, slope, allowed)
    return ~((problem.predicted_reduction(u) <= allowed) | is_minimum)


def lies_on_kink(family: Family, models: Models, eps: float) -> Tensor:
    is_free = (models.lower < models.x) & (models.x < models.upper) & (models.x != 0)
    move = models.retracted(models.x + nudges(models.x, eps**0.5) * is_free) - models.x
    rise = 0.5 * times(models.triangle, move * models.columns / models.norm).square().sum(0)
    result = rise > TUNED.overstatement * _allowance(models, eps)
    if len(suspects := which(result)):
        at, residuals = models[suspects], family.residuals(models.fits[suspects])

        def change_at(share: float) -> Tensor:
            return at.compare(residuals, at.retracted(at.x + share * move[:, suspects]))[0]

        result[suspects] = convergence.lies_on_kink(change_at, rise[suspects], at.noise, 0.5)
    return result


def lacks_digits(at: Models, eps: float) -> Tensor:
    """For data in a wider dtype: whether a direction is lost in rounding, with a residual left."""
    is_free = (at.lower < at.x) & (at.x < at.upper) & (at.columns > 0)
    is_lost = is_free & (at.triangle.diagonal().T.abs() <= TUNED.exact_ulps[1] * eps)
    output = times(at.triangle, at.x * at.columns / at.norm).square().sum(0).sqrt()
    return is_lost.any(0) & (TUNED.exact_ulps[1] * eps * output < 1) & (not len(at.sums))


def has_loose_entry(models: Models, eps: float) -> Tensor:
    own_parts = models.triangle.diagonal().T.abs() * models.columns
    return convergence.has_loose_entry(models.x, models.columns, own_parts, models.norm, eps)


def has_collapsed(family: Family, at: Models, eps: float) -> Tensor:
    residuals, allowed = family.residuals(at.fits), _probe_allowance(at, eps)

    def difference_at(move: Tensor) -> Tensor:
        return at.compare(residuals, at.retracted(at.x + move))[1]

    return convergence.are_collapsed(at.x, at.residual, difference_at, allowed, eps).any(0)


def lies_on_plateau(family: Family, at: Models, eps: float) -> Tensor:
    residuals = family.residuals(at.fits)
    is_flat = convergence.are_flat(at.x, at.columns, at.norm, eps)

    def change_at(move: Tensor) -> Tensor:
        return at.compare(residuals, at.retracted(at.x + move))[0]

    return convergence.lies_on_plateau(at.x, is_flat, change_at, _probe_allowance(at, eps), eps)
