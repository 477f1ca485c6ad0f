"""One outer iteration: the paper's Algorithm 2, with Remark 1 and a rule for the rounding floor."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from .damping import Attempt, after_rejection, after_success, damping_share
from .linearization.blocks import Trial
from .linearization.objective import Linearization
from .numerics import norm
from .options import Options
from .solvers.model import QuadraticModel, Step
from .solvers.selection import make_solver
from .state import State

_MAX_REJECTIONS = 30  # The tuned rule has raised the damping by more than 1e70 by then.
_MAX_FIXED_REJECTIONS = 200  # For a fixed `damping_increase`, such as the paper's 2.
_MAX_RELAXATIONS = 8
_MAX_CURVATURE_RAISES = 30
_PATIENCE = 3  # Steps at the rounding floor that may pass without progress.


@dataclass
class Outcome:
    """`trial` is the accepted point. If there is none, `message` says why."""

    damping: float = 0.0
    trial: Trial | None = None
    message: str = ""
    rejections: int = 0
    inner_iterations: int = 0


class OuterIteration:
    """Looks for a point that passes f(x) ≤ m(x). It changes `state`, but not the parameters."""

    def __init__(self, model: QuadraticModel, options: Options, state: State) -> None:
        self._model = model
        self._here: Linearization = model.here
        self._options = options
        self._state = state
        self._solver = make_solver(model, options, state)
        self._outcome = Outcome()

    def run(self) -> Outcome:
        model, outcome, options = self._model, self._outcome, self._options
        damping, step = self._first_step()
        limit = _MAX_FIXED_REJECTIONS if options.damping_increase else _MAX_REJECTIONS
        while True:
            point = model.point_at(step.direction)
            if not step.gain > 0 or torch.equal(point, self._here.point):
                return self._give_up("the best step is too small to change the parameters")
            at_floor = self._is_rounding(step.gain)
            if at_floor and self._state.stagnant >= _PATIENCE:
                return self._give_up("what a step could gain is below the rounding of the loss")
            trial = self._here.try_point(point) if point.isfinite().all() else None
            attempt = Attempt(damping, step, trial.change + step.gain if trial else math.nan)
            if trial and (attempt.excess <= 0 or self._is_rounding(attempt.excess)):
                return self._accept(trial, attempt, at_floor)
            outcome.rejections += 1
            if outcome.rejections >= limit or damping >= self._max_damping:
                return self._give_up(f"{outcome.rejections} trials failed the acceptance test")
            damping = self._limited(after_rejection(attempt, outcome.rejections, self._solver))
            step = self._solve(damping)

    def _first_step(self) -> tuple[float, Step]:
        """Solve with the damping carried over, or with less if that alone stifles the step."""
        state, options = self._state, self._options
        factor = state.damping_factor or options.initial_damping_factor
        first = self._solver.first_damping * (state.curvature or 1.0)
        damping = self._limited(factor * self._here.norm if factor else first)
        step = self._solve(damping)
        for _ in range(0 if options.published else _MAX_RELAXATIONS):
            lower = self._limited(damping / 100)
            if (
                lower == damping
                or damping_share(damping, step) < 0.5
                or not self._is_rounding(step.gain)
                or 0 < step.gain < 0.9 * state.floor_gain < math.inf
            ):
                break
            damping, step = lower, self._solve(lower)
        return damping, step

    def _solve(self, damping: float) -> Step:
        self._outcome.damping = damping
        step = self._solver.solve(damping)
        self._outcome.inner_iterations += step.iterations
        if self._solver.meets_condition_1 and step.gain > 0:
            return step
        return self._at_least_gradient_step(step, damping)

    def _at_least_gradient_step(self, step: Step, damping: float) -> Step:
        """Condition 1: a step gains what a projected gradient step of length 1/η promises.

        This costs no product unless the step falls short, and η rises only while it is too small.
        """
        model, state = self._model, self._state
        for _ in range(_MAX_CURVATURE_RAISES):
            eta = (state.curvature or 1.0) + damping
            move = model.project(model.gradient / -eta)
            slope, length_square = torch.stack([model.gradient.dot(move), move.dot(move)]).tolist()
            promised = -slope - 0.5 * eta * length_square
            if step.gain >= promised or not promised > 0:
                break
            fallback = self._solver.evaluate(move, damping)
            step = step if step.gain >= fallback.gain else fallback
            if step.gain >= promised or not length_square:
                break
            bend = -2 * (fallback.gain + slope) / length_square
            state.curvature = min(max(2 * eta, bend) - damping, self._max_damping)
        return step

    def _accept(self, trial: Trial, attempt: Attempt, at_floor: bool) -> Outcome:
        state, gain = self._state, attempt.step.gain
        if not at_floor:
            state.floor_gain, state.stagnant = math.inf, 0
        elif gain < 0.9 * state.floor_gain and not self._outcome.rejections:
            state.floor_gain, state.stagnant = gain, 0
        else:
            state.stagnant += 1
        if not self._options.published and attempt.excess > 0:
            attempt = replace(attempt, excess=0.0)
        damping = after_success(attempt, self._solver)
        factor = max(damping / self._here.norm, self._options.min_damping_factor or 0.0)
        state.damping_factor = factor if 0 < factor < math.inf else None
        state.previous_step = trial.point - self._here.point
        state.damping_share = damping_share(attempt.damping, attempt.step)
        state.gain_share = -trial.change / self._model.loss
        self._outcome.trial = trial
        return self._outcome

    def _give_up(self, reason: str) -> Outcome:
        self._outcome.message = f"No step was accepted: {reason}."
        return self._outcome

    def _limited(self, damping: float) -> float:
        least = (self._options.min_damping_factor or 0.0) * self._here.norm
        if self._state.new_batch:
            least = max(least, self._state.least_damping)
        tiny = torch.finfo(self._model.gradient.dtype).tiny
        return min(max(damping, least, tiny**0.75), self._max_damping)

    @cached_property
    def _max_damping(self) -> float:
        return torch.finfo(self._model.gradient.dtype).max ** 0.45

    def _is_rounding(self, amount: float) -> bool:
        """Whether a change of the loss is within its rounding. Measured only if it might be."""
        suspect = amount <= self._noise_bound or self._outcome.rejections >= 4
        return suspect and amount <= self._here.rounding_noise

    @cached_property
    def _noise_bound(self) -> float:
        model, residual = self._model, math.sqrt(2 * self._model.loss)
        reach = math.sqrt(self._state.curvature or 1.0) * norm(
            model.from_parameters(self._here.point)
        )
        return 4 * self._here.eps * residual * (residual + reach)
